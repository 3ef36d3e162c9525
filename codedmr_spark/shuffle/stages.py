"""Describe a shuffle's map, and build the stages that carry out its placement."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

from pyspark import RDD

from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.jvm.direct import DirectPath
from codedmr_spark.jvm.pinning import ExecutorSlots, ManifestShuffle, Repeats
from codedmr_spark.jvm.rdds import Step, read_through
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import Unread
from codedmr_spark.shuffle.tasks.mapping import MapInput, MapTask, Replica
from codedmr_spark.shuffle.tasks.trials import Framer
from codedmr_spark.transport.messages import ShuffleSpec


class SourceInput(NamedTuple):
    """One input of a shuffle: the JVM's RDD, and the code that turns each of its splits into frames."""

    base: RDD[Any]
    code: Deferred[tuple[Step, Framer]]


class MapSource(NamedTuple):
    """What a shuffle's map runs, and how it may be repeated."""

    inputs: Sequence[SourceInput]
    guards: bool
    """The inputs' `code` may act outside the job."""
    repeats: Repeats
    staged: bool
    """Each turn of replicas waits for the first, which fills any cache with the one version that all will read."""
    in_jvm: bool = False
    """Its one input gives frames that the JVM has compressed."""
    is_plain: bool = False
    """That input runs only Spark's own code, and gives the same rows each time."""
    combines: bool = False
    """Records with one key are folded together, so a split's output grows more slowly than its input."""

    @property
    def splits(self) -> list[range]:
        """The numbers of each input's splits, among those of all inputs."""
        ends = accumulate((each.base.getNumPartitions() for each in self.inputs), initial=0)
        return [range(start, end) for start, end in pairwise(ends)]

    def tasks(self, base: RDD[Any], first: int, slots: ExecutorSlots, replicas: Sequence[Replica]) -> RDD[Any]:
        """A pinned task for each replica of one input's splits. Its function is given a `TaskInput`."""
        return read_through(slots.replicas(base, first, replicas, self.repeats), Unread)


def map_stages(
    spec: ShuffleSpec,
    slots: ExecutorSlots,
    locator: AgentLocator,
    source: MapSource,
    *,
    strict: bool,
    first_turn: int = 0,
    announces: bool = True,
) -> list[ManifestShuffle]:
    """Pin every replica from `first_turn` on to its server, and gather their manifests.

    Unless the source is staged there is one stage, in an order that lets the transfer start early. Spare replicas come
    last, so that they run only for splits that are late.
    """
    turns = range(first_turn, spec.assignment)
    needed = spec.redundancy - first_turn
    layout = [[range(turn, turn + 1)] for turn in turns] if source.staged else [[turns[:needed], turns[needed:]]]
    stages: list[ManifestShuffle] = []
    for waves in layout:
        pinned, tasks = [], []
        for wave, ((base, code), splits) in product(waves, zip(source.inputs, source.splits)):
            replicas = sorted(
                Replica(split - splits.start, server, turn)
                for split in splits
                for turn, server in enumerate(spec.placement.mappers[split])
                if turn in wave
            )
            if replicas:
                pinned.append(source.tasks(stages[0].before(base) if stages else base, splits.start, slots, replicas))
                map_input = MapInput(code, splits.start, locator.key, source.guards, not source.in_jvm)
                tasks.append(MapTask(locator, spec, map_input, replicas, not source.repeats.guarded, strict, announces))
        runs = [(task.map_input.first + each.split, each.turn) for task in tasks for each in task.replicas]
        is_direct = source.is_plain and not locator.key.encrypts and spec.assignment == spec.redundancy
        stages.append(
            ManifestShuffle(pinned, tasks, runs, partial(_direct, pinned[0], tasks[0]) if is_direct and tasks else None)
        )
    return stages


def _direct(frames: RDD[Any], task: MapTask, python: Any) -> Any:
    spec, locator = task.spec, task.locator
    path = DirectPath(spec.shuffle, locator.virtual, locator.config.timeout, locator.ledger)
    return path.map(python, frames, task.replicas, spec.placement.reducers, len(spec.roster), announces=task.announces)
