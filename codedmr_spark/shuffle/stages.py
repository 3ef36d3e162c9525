"""Build the stages that carry out a placement: the replicas of the map, and the reducers."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

from pyspark import RDD

from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.jvm.pinning import ExecutorSlots, ManifestShuffle, Repeats
from codedmr_spark.jvm.rdds import read_through
from codedmr_spark.shuffle.tasks.guarding import Unread
from codedmr_spark.shuffle.tasks.mapping import MapInput, MapTask, Replica, Sampled
from codedmr_spark.shuffle.tasks.reducing import ReduceTask
from codedmr_spark.transport.messages import ShuffleSpec


class Source(NamedTuple):
    """One input of a shuffle: the JVM's RDD, and what a map task does with each of its splits."""

    base: RDD[Any]
    map_input: MapInput
    repeats: Repeats

    def tasks(self, slots: ExecutorSlots, replicas: Sequence[Replica]) -> RDD[Any]:
        """A pinned task for each replica, whose function is given a `TaskInput`."""
        return read_through(slots.replicas(self.base, self.map_input.first, replicas, self.repeats), Unread)

    @property
    def splits(self) -> range:
        """The numbers of its splits, among those of all inputs."""
        return range(self.map_input.first, self.map_input.first + self.base.getNumPartitions())


def map_stages(
    spec: ShuffleSpec,
    slots: ExecutorSlots,
    locator: AgentLocator,
    sources: Sequence[Source],
    sampled: Sampled,
    *,
    staged: bool,
    strict: bool,
    first_turn: int = 0,
    announces: bool = True,
) -> list[ManifestShuffle]:
    """Pin every replica from `first_turn` on to its server, and gather their manifests.

    There is one stage, in an order that lets the exchange start early. Spare replicas come last, so that they run only
    for splits that are late. If the map is `staged`, there is a stage for each turn instead. Later turns then wait
    for the first, which fills any cache with the one version that all will read.
    """
    turns = range(first_turn, spec.assignment)
    needed = spec.redundancy - first_turn
    layout = [[range(turn, turn + 1)] for turn in turns] if staged else [[turns[:needed], turns[needed:]]]
    stages: list[ManifestShuffle] = []
    for waves in layout:
        pinned, tasks = [], []
        for wave, source in product(waves, sources):
            replicas = sorted(
                Replica(split - source.map_input.first, server, turn)
                for split in source.splits
                for turn, server in enumerate(spec.placement.mappers[split])
                if turn in wave
            )
            if replicas:
                waiting = source._replace(base=stages[0].before(source.base)) if stages else source
                pinned.append(waiting.tasks(slots, replicas))
                pure = not source.repeats.guarded
                tasks.append(MapTask(locator, spec, source.map_input, replicas, sampled, pure, strict, announces))
        runs = [(task.map_input.first + each.split, each.turn) for task in tasks for each in task.replicas]
        stages.append(ManifestShuffle(pinned, tasks, runs))
    return stages


def reduce_stage(
    task: ReduceTask,
    slots: ExecutorSlots,
    manifests: Sequence[ManifestShuffle],
    partition_function: Callable[[Any], int] | None,
) -> RDD[bytes]:
    """Pin each partition's reducer to its server. The result has each partition's frames."""
    readers = slots.readers(manifests, task.spec.placement.reducers, partition_function)
    return readers.mapPartitionsWithIndex(task, preservesPartitioning=True)
