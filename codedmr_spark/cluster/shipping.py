"""Send this package to executors that lack it."""

import hashlib
import io
import os
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import import_module
from importlib.resources import files
from typing import Any

from pyspark import SparkContext, SparkFiles

_PACKAGE = "codedmr_spark"
_SHIPPED = (".py", ".java", ".properties")


def _sources(folder: Any, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _sources(entry, f"{path}/{entry.name}")
        elif entry.name.endswith(_SHIPPED):
            yield f"{path}/{entry.name}", entry.read_bytes()


@cache
def archive() -> bytes:
    """Zip the package's Python, Java and log settings. The same files give the same bytes, whatever their dates."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as zipped:
        for name, source in _sources(files(_PACKAGE), _PACKAGE):
            zipped.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def provide(sc: SparkContext, modules: Sequence[str], tasks: int) -> str | None:
    """Have some workers import these modules of ours, and ship them if need be. Returns why they cannot, if so."""

    # Pickled by value, this runs even where our package is missing, and can say so.
    def load(_: object) -> str | None:
        try:
            list(map(import_module, modules))
        except ImportError as error:
            return str(error)
        return None

    def problem() -> str | None:
        return next(filter(None, sc.parallelize(range(tasks), tasks).map(load).collect()), None)

    if (found := problem()) and f"No module named '{_PACKAGE}" in found:
        ship_package(sc)
        return problem()
    return found


def ship_package(sc: SparkContext) -> None:
    """Put the package on the path of every Python worker, unless this application has it already.

    The archive is written in Spark's own scratch folder, which lasts as long as the application.
    """
    name = f"{_PACKAGE}-{hashlib.sha256(archive()).hexdigest()[:12]}.zip"
    if not any(path.endswith(name) for path in sc.listFiles):
        path = os.path.join(tempfile.mkdtemp(dir=SparkFiles.getRootDirectory()), name)
        with open(path, "wb") as file:
            file.write(archive())
        sc.addPyFile(path)
