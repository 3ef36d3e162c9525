"""Send this package to executors that lack it."""

import hashlib
import io
import logging
import os
import pickle
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar

from py4j.protocol import Py4JJavaError
from pyspark import RDD, SparkContext, SparkFiles
from pyspark.errors import PySparkException

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver
from codedmr_spark.jvm.pinning import leaving_no_python
from codedmr_spark.jvm.rdds import named

_log = logging.getLogger(__name__)

T = TypeVar("T")

_PACKAGE = "codedmr_spark"
_WRITABLE = "_codedmr_writable"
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


def run_ours(tasks: RDD[Any], function: Callable[[int], T], *, keeps_workers: bool = True) -> list[T]:
    """What one of our functions gives for each task's number. The package is shipped if the workers lack it.

    Raises `LeftToSpark` if they cannot run it.
    """
    pickled = pickle.dumps(function)

    # Pickled by value, this runs even where our package is missing, and can say so.
    def run(index: int, records: Iterable[Any]) -> Iterator[Any]:
        list(records)  # Spark ends a worker that leaves input unread.
        try:
            yield pickle.loads(pickled)(index)
        except Exception as error:
            yield OSError(f"{type(error).__name__}: {error}")

    def attempt() -> tuple[list[T], str | None]:
        try:
            results = tasks.mapPartitionsWithIndex(run)
            answers = (results if keeps_workers else leaving_no_python(results)).collect()
        except (Py4JJavaError, PySparkException) as error:
            if driver.is_cancellation(error) or driver.is_stopped(tasks.context):
                raise
            return [], _last_words(error)
        return answers, next((str(answer) for answer in answers if isinstance(answer, OSError)), None)

    answers, problem = attempt()
    if problem and f"No module named '{_PACKAGE}" in problem:
        _log.info("Executors lack codedmr_spark, so it is being sent to them.")
        ship_package(tasks.context)
        answers, problem = attempt()
    if problem is not None:
        raise _cannot_run(problem)
    return answers


def _last_words(error: Exception) -> str:
    """The error that ends a worker's traceback, or else what the JVM raised."""
    raised = re.findall(r"^\w[\w.]*Error: .*", str(error), re.MULTILINE)
    return raised[-1] if raised else driver.cause_of(error).rpartition("): ")[2]


def check_working_folder(sc: SparkContext) -> None:
    """Raise `LeftToSpark` if executors can take no files. One that was added would fail all of the job's own tasks too.

    Only a pod can be so. One stands for all, and is asked once.
    """
    if str(sc.master).startswith("k8s") and _WRITABLE not in vars(sc):
        try:
            with named(sc, "codedmr: check the working folder"):
                vars(sc)[_WRITABLE] = sc.parallelize([0], 1).map(lambda _: os.access(".", os.W_OK)).collect() == [True]
        except (Py4JJavaError, PySparkException) as error:
            if driver.is_cancellation(error) or driver.is_stopped(sc):
                raise
            raise _cannot_run(_last_words(error)) from None
    if not vars(sc).get(_WRITABLE, True):
        raise LeftToSpark(*fallbacks.FOLDER_UNWRITABLE())


def _cannot_run(problem: str) -> LeftToSpark:
    return LeftToSpark(*fallbacks.AGENTS_UNAVAILABLE(problem=f"an executor cannot run our Python ({problem})"))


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
