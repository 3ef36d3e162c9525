"""Learn how large and how slow a map is, by running its first wave: one split on each server, where its input is.

The sample runs under the guard, since Spark would not have run it. Its parcels are kept, so a further replica that
would have made them again has nothing left to do.
"""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.fallbacks import REPLICA_FAILED, Fallback
from codedmr_spark.jvm import worker
from codedmr_spark.jvm.driver import unless_job_fails
from codedmr_spark.jvm.lineage import has_accumulators
from codedmr_spark.jvm.rdds import named
from codedmr_spark.scheme.placement import first_mappers, partitions_by_server
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.stages import Source
from codedmr_spark.shuffle.tasks.guarding import ReplicaGivenUp, TaskInput
from codedmr_spark.shuffle.tasks.mapping import MapInput, Replica, Sampled, StoredReplica
from codedmr_spark.shuffle.tasks.storing import giving_up_spare
from codedmr_spark.transport.messages import Manifest, ParcelRef
from codedmr_spark.transport.storage.parcels import ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore


class Sample(NamedTuple):
    """One split's run. It is not `reusable` if it could stand for a first replica that has accumulators."""

    split: int
    output: StoredReplica
    seconds: float
    reusable: bool

    @property
    def size(self) -> int:
        """The bytes of its output."""
        return sum(parcel.size for parcel in self.output.parcels)


@dataclass
class MapSample:
    """The sample of one shuffle's map, which is taken at most once, and only if it is asked for."""

    app: Application
    servers: Servers
    state: ShuffleState
    sources: Sequence[Source]
    inputs: Sequence[SplitInput]
    reducers: Sequence[int]

    def __post_init__(self) -> None:
        self.mappers: dict[int, int] = {}
        """The server of each split that was sampled."""
        self.is_first_turn = False
        """Every split's first replica has run, and stands as the sample."""
        self.obstacle: Fallback | None = None
        """Why the sample showed that the map is not to be repeated."""
        self._runs: dict[int, Sample] = {}
        self._tried = False

    def take(self, splits: Collection[int]) -> bool:
        """Map the first wave of these splits, in each source. False if that failed, or met an obstacle."""
        if self._tried:
            return bool(self._runs)
        self._tried, started = True, time.monotonic()
        servers, wanted = self.servers, set(splits)
        mappers = first_mappers(servers.topology, self.inputs)
        shares = partitions_by_server(self.reducers, len(servers.roster))
        with unless_job_fails(), named(self.app.sc, f"codedmr: sample of {self.state.draft.name}"):
            runs: list[Sample | Fallback] = []
            for source in self.sources:
                wave = {mappers[split]: split for split in reversed(source.splits) if split in wanted}
                if tasks := sorted(Replica(split - source.map_input.first, k, 1) for k, split in wave.items()):
                    task = _SampleTask(self.app.cluster.locator, self.state.number, shares, source.map_input, tasks)
                    runs += source.tasks(servers.slots, tasks).mapPartitionsWithIndex(task).collect()
            given_up = [run for run in runs if isinstance(run, Fallback)]
            self.obstacle = next((each for each in given_up if each.code != REPLICA_FAILED.code), None)
            self._runs = {run.split: run for run in runs if isinstance(run, Sample) and not given_up}
            self.mappers = {split: mappers[split] for split in self._runs}
        self.state.sample_seconds = time.monotonic() - started
        return bool(self._runs)

    def adopt(self, manifests: Sequence[Manifest], mappers: Sequence[int]) -> None:
        """Take the first replica of every split as the sample. `mappers` has the server of each."""
        for each in manifests:
            output = StoredReplica(each.agent, list(map(ParcelRef, each.digests, each.sizes)), 0)
            self._runs[each.split] = Sample(each.split, output, each.ended - each.started, False)
        self.mappers, self.is_first_turn, self._tried = dict(enumerate(mappers)), True, True

    def outputs(self) -> list[float | None]:
        """The expected bytes of each split's output, or None in a source of which nothing was sampled."""
        return self._scaled({split: run.size for split, run in self._runs.items()})

    def seconds(self) -> list[float | None]:
        """The expected time of each split's map."""
        return self._scaled({split: run.seconds for split, run in self._runs.items()})

    def reusable(self) -> Sampled:
        """The parcels that replicas need not make again."""
        return {(run.split, run.output.agent): run.output for run in self._runs.values() if run.reusable}

    def _scaled(self, measured: dict[int, float]) -> list[float | None]:
        """Each source's splits are taken to be like its sampled ones, in proportion to their input if that is known."""
        expected: list[float | None] = []
        for source in self.sources:
            sizes = {split: self.inputs[split].size for split in source.splits}
            weights = {split: (size or 0) + 1 if None not in sizes.values() else 1 for split, size in sizes.items()}
            own = [split for split in measured if split in sizes]
            rate = sum(measured[split] for split in own) / sum(weights[split] for split in own) if own else None
            expected += [None if rate is None else rate * weight for weight in weights.values()]
        return expected


@dataclass(frozen=True)
class _SampleTask:
    locator: AgentLocator
    shuffle: int
    shares: Sequence[Sequence[int]]
    map_input: MapInput
    tasks: list[Replica]

    def __call__(self, index: int, source: Any) -> Iterator[Sample | Fallback]:
        try:
            yield self._run(self.tasks[index], source)
        except ReplicaGivenUp as given_up:
            yield given_up.fallback
        source.drain()
        worker.discard_accumulator_updates()

    def _run(self, replica: Replica, source: TaskInput) -> Sample:
        agent, started = self.locator.open(replica.server), time.monotonic()
        store, split = ShuffleStore(agent.store, self.shuffle), self.map_input.first + replica.split
        with giving_up_spare(store), closing(ReplicaWriter(store, split, self.shares, spare=True)) as writer:
            routing = self.map_input.repeat(self.shuffle, replica.split, source, writer)
            output = StoredReplica(agent.address, writer.finish(), routing)
        return Sample(split, output, time.monotonic() - started, self.map_input.guards or not has_accumulators())
