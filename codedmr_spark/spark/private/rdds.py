"""Build RDDs in the JVM: pinned replicas, the shuffle of manifests, and the partitioner of a result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

from pyspark import RDD, SparkContext
from pyspark.rdd import Partitioner, PipelinedRDD
from pyspark.serializers import NoOpSerializer

Step = Callable[[int, Iterable[Any]], Iterable[Any]]


class Pipeline(NamedTuple):
    """An RDD as a JVM RDD and the Python function that runs on each of its splits."""

    base: RDD[Any]
    step: Step


def _unchanged(_: int, records: Iterable[Any]) -> Iterable[Any]:
    return records


def take_apart(rdd: RDD[Any]) -> Pipeline:
    if isinstance(rdd, PipelinedRDD) and rdd._is_pipelinable():
        return Pipeline(RDD(rdd._prev_jrdd, rdd.ctx, rdd._prev_jrdd_deserializer), rdd.func)
    return Pipeline(rdd, _unchanged)


def _jvm(sc: SparkContext) -> Any:
    return sc._jvm


def _object(sc: SparkContext, name: str) -> Any:
    """A Scala object."""
    return getattr(getattr(sc._jvm, f"{name}$"), "MODULE$")


def _like(model: RDD[Any], jrdd: Any) -> RDD[Any]:
    return RDD(jrdd, model.ctx, model._jrdd_deserializer)


def _keep(sc: SparkContext, jrdd: Any, indices: Iterable[int]) -> Any:
    """Only these partitions, in rising order. The indices cross to the JVM as one bitmap."""
    jvm, indices = _jvm(sc), list(indices)
    bitmap = bytearray(max(indices) // 8 + 1)
    for index in indices:
        bitmap[index // 8] |= 1 << index % 8
    wanted = _object(sc, "scala.collection.immutable.BitSet").fromBitMaskNoCopy(
        jvm.java.util.BitSet.valueOf(bitmap).toLongArray()
    )
    return jvm.org.apache.spark.rdd.PartitionPruningRDD(jrdd.rdd(), wanted, jrdd.classTag()).toJavaRDD()


def _ones(sc: SparkContext, count: int) -> Any:
    """`count` partitions of one element each."""
    return sc._jsc.parallelize(_jvm(sc).java.util.Collections.nCopies(count, 0), count)


class ExecutorSlots:
    """One partition for each server, which Spark prefers to run on that server's executor."""

    def __init__(self, sc: SparkContext, locations: Sequence[str | None]) -> None:
        jvm = _jvm(sc)
        to_seq = jvm.PythonUtils.toSeq
        rows = [jvm.scala.Tuple2(bytearray(), to_seq([location] if location else [])) for location in locations]
        self._jrdd = sc._jsc.sc().makeRDD(to_seq(rows), _object(sc, "scala.reflect.ClassTag").AnyRef()).toJavaRDD()
        self._sc = sc
        self._count = len(locations)

    def replicas(self, base: RDD[Any], tasks: Iterable[tuple[int, int]]) -> RDD[Any]:
        """A partition for each `(split, server)`, which must be in rising order."""
        indices = (split * self._count + server for split, server in tasks)
        return _like(base, _keep(self._sc, base._jrdd.cartesian(self._jrdd).keys(), indices))

    def tasks(self, servers: Iterable[int]) -> RDD[Any]:
        """A partition on each of `servers`, which must be in rising order, for work that needs no input."""
        return RDD(_keep(self._sc, self._jrdd, servers), self._sc, NoOpSerializer())

    def readers(self, gathered: Sequence["ManifestShuffle"], servers: int, partitions: int) -> RDD[bytes]:
        """Partition q has all that was gathered, and is pinned to server q % `servers`."""
        everything = reduce(lambda a, b: a.union(b), (each.items for each in gathered))
        if len(gathered) > 1:
            everything = everything.coalesce(1, False)
        copies = _ones(self._sc, -(-partitions // servers)).cartesian(everything).values()
        return self.replicas(RDD(copies, self._sc, NoOpSerializer()), (divmod(q, servers) for q in range(partitions)))


class ManifestShuffle:
    """The bytes that some tasks yield, brought into one partition by a Spark shuffle."""

    def __init__(self, bases: Sequence[RDD[Any]], steps: Sequence[Step]) -> None:
        self._sc = sc = bases[0].ctx
        jvm, sides = _jvm(sc), []
        for base, step in zip(bases, steps):
            keyed = PipelinedRDD(base, _keyed(step))
            keyed._bypass_serializer = True
            sides.append(keyed._jrdd)
        pairs = jvm.PairwiseRDD(reduce(lambda a, b: a.union(b), sides).rdd()).asJavaPairRDD()
        shuffled = pairs.partitionBy(jvm.org.apache.spark.HashPartitioner(2))
        self.dependency = shuffled.rdd().dependencies().head()
        self._values = shuffled.values()
        self.items = _keep(sc, self._values, [0])

    def collect(self) -> list[bytes]:
        return RDD[bytes](self.items, self._sc, NoOpSerializer()).collect()

    def before(self, base: RDD[Any]) -> RDD[Any]:
        """`base`, to be computed only once these tasks are done. The second partition is empty, so nothing is read."""
        return _like(base, _keep(self._sc, self._values, [1]).glom().cartesian(base._jrdd).values())


def _keyed(step: Step) -> Step:
    def keyed(index: int, records: Iterable[Any]) -> Iterator[bytes]:
        for item in step(index, records):
            yield bytes(8)  # The key: a long, which is 0.
            yield item

    return keyed


def declare_partitioner(rdd: RDD[Any], partitions: int, function: Callable[[Any], int]) -> None:
    """Tell both Python and the JVM, or `union` would double the partitions and `join` would shuffle again."""
    jvm = _jvm(rdd.ctx)
    field = rdd._jrdd.rdd().getClass().getSuperclass().getDeclaredField("partitioner")
    field.setAccessible(True)
    field.set(rdd._jrdd.rdd(), jvm.scala.Some(jvm.PythonPartitioner(partitions, id(function))))
    rdd.partitioner = Partitioner(partitions, function)


def is_partitioned(rdd: RDD[Any], partitions: int, function: Callable[[Any], int]) -> bool:
    return bool(rdd.partitioner == Partitioner(partitions, function))


def default_partitions(rdds: Sequence[RDD[Any]]) -> int:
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
