"""Read and change the private parts of a Python RDD: its pipeline, its partitioner and its defaults."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from traceback import walk_stack
from typing import Any, NamedTuple

from pyspark import RDD, SparkContext
from pyspark.rdd import Partitioner, PipelinedRDD
from pyspark.traceback_utils import SCCallSiteSync

Step = Callable[[int, Iterable[Any]], Iterable[Any]]


class Pipeline(NamedTuple):
    """An RDD as a JVM RDD and the Python function that runs on each of its splits."""

    base: RDD[Any]
    step: Step


def unchanged(_: int, records: Iterable[Any]) -> Iterable[Any]:
    """The step that does nothing."""
    return records


def take_apart(rdd: RDD[Any]) -> Pipeline:
    """Part an RDD into the JVM RDD beneath it and its Python steps, so that replicas can be made between the two."""
    if isinstance(rdd, PipelinedRDD) and rdd._is_pipelinable():
        return Pipeline(RDD(rdd._prev_jrdd, rdd.ctx, rdd._prev_jrdd_deserializer), rdd.func)
    return Pipeline(rdd, unchanged)


def read_through(rdd: RDD[Any], wrap: Callable[[Any], Any]) -> RDD[Any]:
    """The same JVM RDD, whose bytes Python reads with what `wrap` makes of its deserializer."""
    return RDD(rdd._jrdd, rdd.ctx, wrap(rdd._jrdd_deserializer))


def is_partitioned(rdd: RDD[Any], partitions: int, function: Callable[[Any], int]) -> bool:
    """Whether an RDD is partitioned so already."""
    return bool(rdd.partitioner == Partitioner(partitions, function))


def default_partitions(rdds: Sequence[RDD[Any]]) -> int:
    """How many partitions Spark gives a shuffle of these RDDs, unless it is told."""
    sc = rdds[0].ctx
    if sc._conf.contains("spark.default.parallelism"):
        return sc.defaultParallelism
    return sum(rdd.getNumPartitions() for rdd in rdds)


def worker_memory(rdd: RDD[Any]) -> int:
    """`spark.python.worker.memory` in bytes."""
    return int(rdd._memory_limit()) << 20


@contextmanager
def named(sc: SparkContext, name: str) -> Iterator[None]:
    """Give this name, in the Spark UI, to the stages that are built and the jobs that are run meanwhile."""
    properties = {key: sc.getLocalProperty(key) for key in ("callSite.short", "spark.job.description")}
    for key in properties:
        sc.setLocalProperty(key, name)
    try:
        yield
    finally:
        for key, value in properties.items():
            sc._jsc.setLocalProperty(key, value)


@contextmanager
def called_by_user(sc: SparkContext, method: str) -> Iterator[None]:
    """Name what is built meanwhile after the user's line, as PySpark would, and not after ours in between."""
    frames = (frame for frame, _ in walk_stack(None))
    ours = "pyspark", "codedmr_spark", "contextlib"
    site = SCCallSiteSync(sc)  # type: ignore[no-untyped-call]
    if user := next(
        (each for each in frames if each.f_globals.get("__name__", "").partition(".")[0] not in ours), None
    ):
        site._call_site = f"{method} at {user.f_code.co_filename}:{user.f_lineno}"
    with site:
        yield
