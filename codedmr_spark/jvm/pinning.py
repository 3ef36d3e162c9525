"""Build the JVM's RDDs that pin tasks to executors, and that carry manifests from the map to the reducers."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pyspark import RDD, SparkContext
from pyspark.rdd import Partitioner, PipelinedRDD
from pyspark.serializers import NoOpSerializer

from codedmr_spark.jvm import janino
from codedmr_spark.jvm.objects import jvm_of, scala_object, set_field
from codedmr_spark.jvm.rdds import Step, take_apart

TASKS_UNIT = "jvm/java/Tasks"


def _like(model: RDD[Any], jrdd: Any) -> RDD[Any]:
    return RDD(jrdd, model.ctx, model._jrdd_deserializer)


def _keep(sc: SparkContext, jrdd: Any, indices: Iterable[int]) -> Any:
    """Only these partitions, in rising order. The indices cross to the JVM as one bitmap."""
    jvm, indices = jvm_of(sc), list(indices)
    bitmap = bytearray(max(indices) // 8 + 1)
    for index in indices:
        bitmap[index // 8] |= 1 << index % 8
    wanted = scala_object(sc, "scala.collection.immutable.BitSet").fromBitMaskNoCopy(
        jvm.java.util.BitSet.valueOf(bitmap).toLongArray()
    )
    return jvm.org.apache.spark.rdd.PartitionPruningRDD(jrdd.rdd(), wanted, jrdd.classTag()).toJavaRDD()


class Repeats(NamedTuple):
    """How the JVM treats tasks that Spark would not have run."""

    guarded: bool
    """Python code beneath them runs under the guard."""
    forgiven: bool
    """They fill no cache, and an error beneath them becomes their last record."""


def unguardable_code(rdd: RDD[Any]) -> str | None:
    """The name of a class that a further replica of this RDD would run, and that is not known to be harmless."""
    name: str | None = janino.load(rdd.ctx, TASKS_UNIT, ship=False).foreignCode(rdd._jrdd.rdd())
    return name


def spare_checkpoints(rdd: RDD[Any]) -> None:
    """Keep a job on this RDD from writing the checkpoints beneath it, which are for the user's own job to write."""
    set_field(rdd.ctx, rdd._jrdd.rdd(), "org.apache.spark.rdd.RDD", "doCheckpointCalled", True)


def leaving_no_python(rdd: RDD[Any]) -> RDD[Any]:
    """A Python RDD of few records, whose tasks each start a Python of their own, and end it."""
    return _like(rdd, janino.load(rdd.ctx, TASKS_UNIT).passing(rdd._jrdd.rdd()))


class Unlisted:
    """The RDDs beneath these whose files Spark has not listed yet."""

    def __init__(self, rdds: Sequence[RDD[Any]]) -> None:
        self._java = janino.load(rdds[0].ctx, TASKS_UNIT, ship=False)
        self._found = [node for rdd in rdds for node in self._java.unlisted(take_apart(rdd).base._jrdd.rdd())]

    def restore(self, wrappers: Iterable[RDD[Any]] = ()) -> None:
        """Have the next job list them afresh, and with them these RDDs that were built on them meanwhile."""
        if self._found:
            self._java.forgetListings([*self._found, *(rdd._jrdd.rdd() for rdd in wrappers)])


class ExecutorSlots:
    """Pins tasks to servers. It has a partition for each, which Spark prefers to run on that executor."""

    def __init__(self, sc: SparkContext, locations: Sequence[str | None], broadcast_key: bytes | None = None) -> None:
        """Executors that run `tasks` open their inboxes for broadcasts, with that key."""
        self._broadcast_key = broadcast_key
        jvm = jvm_of(sc)
        pair, to_seq = jvm.scala.Tuple2, jvm.PythonUtils.toSeq
        rows = [pair(bytearray(), to_seq([location] if location else [])) for location in locations]
        anything = scala_object(sc, "scala.reflect.ClassTag").AnyRef()
        self._jrdd = sc._jsc.sc().makeRDD(to_seq(rows), anything).toJavaRDD()
        self.locations = [location or "" for location in locations]
        """Spark's name for each server's executor. That of a virtual server is empty."""
        self._sc = sc
        self._count = len(locations)

    def replicas(self, base: RDD[Any], first: int, tasks: Sequence[tuple[int, int, int]], repeats: Repeats) -> RDD[Any]:
        """A partition for each `(split, server, turn)`, which must be in rising order.

        Each task takes `first` plus its split for its partition's number. One whose turn is not 0 `repeats`.
        """
        sc, indices = self._sc, (split * self._count + server for split, server, _ in tasks)
        pinned = _keep(sc, base._jrdd.cartesian(self._jrdd).keys(), indices)
        numbers = array("i", (~(first + split) if turn else first + split for split, _, turn in tasks)).tobytes()
        includes = "\n".join(sc._python_includes or ())
        java = janino.load(sc, TASKS_UNIT).replicas(
            base._jrdd.rdd(), pinned.rdd(), numbers, repeats.forgiven, repeats.guarded, includes
        )
        return _like(base, java.toJavaRDD())

    def tasks(self, servers: Iterable[int]) -> RDD[Any]:
        """A partition on each of `servers`, which must be in rising order, for work that needs no input."""
        tasks = janino.load(self._sc, TASKS_UNIT).introduced(_keep(self._sc, self._jrdd, servers), self._broadcast_key)
        return RDD(tasks, self._sc, NoOpSerializer())

    def awaiting(self, block: str, milliseconds: int) -> Any:
        """The JVM's RDD of one task, which waits so long for its executor to have Spark's block of this name."""
        return janino.load(self._sc, TASKS_UNIT).awaiting(_keep(self._sc, self._jrdd, [0]), block, milliseconds)

    def readers(
        self,
        stages: Sequence["ManifestShuffle"],
        servers: Sequence[int],
        partition_function: Callable[[Any], int] | None = None,
    ) -> RDD[bytes]:
        """A partition on each of `servers`, in any order, that tells its task of the outputs of these stages.

        A partitioner is declared to both Python and the JVM. Without both, `union` and `join` would not use it.
        """
        sc, count = self._sc, len(servers)
        partitioner = partition_function and jvm_of(sc).PythonPartitioner(count, id(partition_function))
        items, dependencies = [each.items.rdd() for each in stages], [each.dependency for each in stages]
        locations = "\n".join(self.locations[server] for server in servers)
        replicas = [np.array(each.replicas, ">i4").tobytes() for each in stages]
        java = janino.load(sc, TASKS_UNIT).reducers(items, dependencies, replicas, locations, partitioner)
        readers = RDD[bytes](java.toJavaRDD(), sc, NoOpSerializer())
        readers.partitioner = Partitioner(count, partition_function) if partition_function else None
        return readers


class ManifestShuffle:
    """A map stage, whose tasks' manifests a Spark shuffle brings into one partition."""

    def __init__(
        self,
        bases: Sequence[RDD[Any]],
        steps: Sequence[Callable[[int, Any], Iterable[bytes]]],
        replicas: Sequence[tuple[int, int]],
        replace: Callable[[Any], Any] | None = None,
    ) -> None:
        """`replace` may give another RDD of the JVM's for that of each step."""
        self.replicas = replicas
        """The split and the turn of each task."""
        self._sc = sc = bases[0].ctx
        jvm, sides = jvm_of(sc), []
        for base, step in zip(bases, steps):
            keyed = PipelinedRDD(base, _keyed(step))
            keyed._bypass_serializer = True
            sides.append(replace(keyed._jrdd) if replace else keyed._jrdd)
        pairs = jvm.PairwiseRDD(reduce(lambda a, b: a.union(b), sides).rdd()).asJavaPairRDD()
        shuffled = pairs.partitionBy(jvm.org.apache.spark.HashPartitioner(2))
        self.dependency = shuffled.rdd().dependencies().head()
        if ".celeborn." in self.dependency.shuffleHandle().getClass().getName():
            _keep_on_executors(sc, self.dependency)
        self._values = shuffled.values()
        self.items = _keep(sc, self._values, [0])

    def collect(self) -> list[bytes]:
        """Run the stage, and bring its manifests to the driver."""
        return RDD[bytes](self.items, self._sc, NoOpSerializer()).collect()

    def before(self, base: RDD[Any]) -> RDD[Any]:
        """`base`, to be computed only once these tasks are done. The second partition is empty, so nothing is read."""
        return _like(base, _keep(self._sc, self._values, [1]).glom().cartesian(base._jrdd).values())


def _keep_on_executors(sc: SparkContext, dependency: Any) -> None:
    """Celeborn passes a shuffle with Spark's own handle on to Spark.

    It would otherwise keep a split's first manifest for good, also after the split has been lost and mapped again.
    """
    handle = jvm_of(sc).org.apache.spark.shuffle.BaseShuffleHandle(dependency.shuffleId(), dependency)
    set_field(sc, dependency, "org.apache.spark.ShuffleDependency", "shuffleHandle", handle)


def _keyed(step: Callable[[int, Any], Iterable[bytes]]) -> Step:
    def keyed(index: int, records: Iterable[Any]) -> Iterator[bytes]:
        for item in step(index, records):
            yield bytes(8)  # The key: a long, which is 0.
            yield item

    return keyed
