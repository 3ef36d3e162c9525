"""Small files and folders in Hadoop's file systems, from the driver."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark import SparkContext

from codedmr_spark.jvm.objects import jvm_of

_WRITE_BYTES = 4 << 20


def exists(sc: SparkContext, url: str) -> bool:
    """Whether there is a file or a folder at a URL."""
    files, path = _open(sc, url)
    return bool(files.exists(path))


def create(sc: SparkContext, url: str, data: bytes) -> None:
    """Write a file that must not exist yet, and any folders above it."""
    files, path = _open(sc, url)
    stream = files.create(path, False)
    try:
        for start in range(0, len(data), _WRITE_BYTES):
            stream.write(data[start : start + _WRITE_BYTES])
    finally:
        stream.close()


@contextmanager
def scratch_folder(sc: SparkContext, url: str) -> Iterator[str]:
    """The URL of a new folder within the one given. It is deleted when the block ends."""
    files, path = _open(sc, f"{url.rstrip('/')}/codedmr-{sc.applicationId}")
    files.mkdirs(path)
    try:
        yield str(path.toString())
    finally:
        files.delete(path, True)


def _open(sc: SparkContext, url: str) -> tuple[Any, Any]:
    path = jvm_of(sc).org.apache.hadoop.fs.Path(url)
    return path.getFileSystem(sc._jsc.hadoopConfiguration()), path
