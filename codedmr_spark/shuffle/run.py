"""One shuffle on the driver, whichever front end asked for it.

    step         what it does                                               who calls it
    map_first    maps each split once, now, and sends nothing               SQL, which plans by the sizes
    replicate    places the shuffle, and builds its replicas' stages        all
    read         builds the stage that reads it                             all

Only `map_first`, a sample of input that has too few holders, and the `broadcast` transport run a job. All else runs
when the readers' job does.
"""

import logging
import time
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

from pyspark import RDD

from codedmr_spark.cluster.servers import Servers
from codedmr_spark.fallbacks import Fallback
from codedmr_spark.jvm import driver, rdds
from codedmr_spark.jvm.pinning import ManifestShuffle
from codedmr_spark.scheme.placement import Placement, first_mappers, place
from codedmr_spark.settings import TRANSPORTS, Settings
from codedmr_spark.shuffle import broadcast, placing, sampling
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.inputs import Located, locate
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.sampling import MapStats, Unsampled
from codedmr_spark.shuffle.stages import MapSource, map_stages
from codedmr_spark.shuffle.tasks.reducing import ReduceTask
from codedmr_spark.transport.coordinator.manifests import in_batches
from codedmr_spark.transport.encoding import decode_manifest
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Manifest, RecordReplicas, ShuffleSpec

_log = logging.getLogger(__name__)


class ShuffleRun:
    """A shuffle that has its servers and its reducers. `spec` is its placement, once it has one."""

    spec: ShuffleSpec

    def __init__(
        self,
        app: Application,
        servers: Servers,
        settings: Settings,
        state: ShuffleState,
        source: MapSource,
        reducers: list[int],
        *,
        reads_result: bool,
        obstacle: Fallback | None = None,
    ) -> None:
        """`obstacle` is a reason that the caller knows why the map cannot be guarded."""
        self._app, self._servers, self._state, self._reducers = app, servers, state, reducers
        self._bases, self._reads_result = [each.base for each in source.inputs], reads_result
        if settings.needs_guard and source.repeats.guarded:
            obstacle = obstacle or placing.guard_obstacle(servers, self._bases)
            settings = placing.unrepeated(settings, state, obstacle) if obstacle else settings
        self.settings, self.located = settings, self._locate()
        self._meter = self.located.meter(app.sc)
        self._source = self._metered(source)
        self._stages: list[ManifestShuffle] = []
        self.firsts: list[Manifest] = []
        self.first_servers: list[int] = []
        """With `firsts`, what `map_first` made of each split, and where."""
        state.agents.update(servers.roster)

    def map_first(self, collect: Callable[[Any, str], list[bytes]], is_released: Callable[[], bool]) -> MapStats:
        """Map each split once. `collect` runs the job, and `is_released` says when the blocks may go."""
        app, state, name = self._app, self._state, self._name("map")
        self.spec = self._first_spec()
        self._add_stages(self._source._replace(staged=True), name, announces=False)
        app.cleaner.watch(state, self._stages, is_released)
        self.firsts = sorted(map(decode_manifest, collect(self._stages[0].items, name)))
        numbers, planned = {agent: k for k, agent in enumerate(self._servers.roster)}, self.spec.placement.mappers
        self.first_servers = [numbers.get(each.agent, planned[each.split][0]) for each in self.firsts]
        if any(origin.kind == "unfilled" for origin in self.located.origins):
            self.located = self._locate()
        self._place(replace(self.settings.mapped_once(), transport="tcp"), None)
        sizes = [sum(each.sizes) for each in self.firsts]
        state.draft.block_bytes = sum(sizes)
        return MapStats(sizes, [each.ended - each.started for each in self.firsts])

    def replicate(
        self,
        settings: Settings,
        stats: MapStats | None,
        *,
        source: MapSource | None = None,
        ahead_by: Container[str] = TRANSPORTS,
    ) -> None:
        """Place the shuffle at a fixed redundancy. Further replicas run `source`, if they differ from the first.

        Unless its transport is one of `ahead_by`, agents send nothing ahead, and readers fetch what they lack.
        """
        app, servers, state = self._app, self._servers, self._state
        if not stats and (short := placing.worth_a_sample(servers, settings, self.located.splits)):
            settings, stats = self._sampled(settings, short)
        self._place(settings, stats)
        spec, earlier = self.spec, len(self._stages)
        sends = spec.transport in ahead_by
        if self.firsts and sends:
            with tolerating(OSError, _log, f"shuffle {spec.shuffle}: its first replicas were not announced"):
                for batch in in_batches(self.firsts, len(spec.roster)):
                    app.cluster.client.call(spec.roster[0], RecordReplicas(spec.shuffle, batch), spec=spec)
        if not earlier:
            self._add_stages(self._source, self._name("map"))
            app.cleaner.watch(state, self._stages)
            state.manifests = int(self._stages[0].dependency.shuffleId())
        elif spec.assignment > 1:
            later = self._metered(source) if source else self._source
            self._add_stages(later, self._name("replicas"), first_turn=1, announces=sends)
            app.cleaner.watch_more(self._stages[0], self._stages[earlier:])
        if spec.transport == "broadcast":
            with driver.unless_job_fails():
                broadcast.exchange(app, servers, spec, state, self._stages)

    @property
    def bases(self) -> list[RDD[Any]]:
        """The JVM's RDDs that the map reads, which may wrap those of the source."""
        return [each.base for each in self._source.inputs]

    @property
    def reduce_task(self) -> ReduceTask:
        """The function of a task that reads one whole partition."""
        return ReduceTask(self._app.cluster.locator, self.spec, self.settings.strict, self._app.metrics)

    def read(
        self,
        servers: Sequence[int],
        task: Callable[[int, Iterable[bytes]], Iterable[bytes]],
        partition_function: Callable[[Any], int] | None = None,
    ) -> RDD[bytes]:
        """An RDD of frames, with a partition on each of `servers`, which `task` reads."""
        with rdds.named(self._app.sc, self._name("read" if self.firsts else "reduce")):
            readers = self._servers.slots.readers(self._stages, servers, partition_function)
            return readers.mapPartitionsWithIndex(task, preservesPartitioning=True)

    def _name(self, step: str) -> str:
        return f"codedmr: {step} of {self._state.draft.name}"

    def _locate(self) -> Located:
        return locate(self._app, self._servers, self._bases, reads_result=self._reads_result)

    def _metered(self, source: MapSource) -> MapSource:
        if not (meter := self._meter):
            return source
        origins = self.located.origins
        inputs = [
            each._replace(base=meter.metered(each.base, splits.start, origins[splits.start : splits.stop]))
            for each, splits in zip(source.inputs, source.splits)
        ]
        return source._replace(inputs=inputs)

    def _sampled(self, settings: Settings, splits: set[int]) -> tuple[Settings, MapStats | None]:
        started, sizes = time.monotonic(), [each.size for each in self.located.splits]
        try:
            rates = sampling.sample(self._source, sizes, self._state.draft.name, among=splits)
        except Unsampled as why:
            return placing.unrepeated(settings, self._state, why.obstacle) if why.obstacle else settings, None
        finally:
            self._state.sample_seconds = time.monotonic() - started
        return settings, sampling.extrapolate(self._source, sizes, rates)

    def _first_spec(self) -> ShuffleSpec:
        """One replica of each split, evenly spread, and where the design would have one if it is a resolvable one."""
        servers, inputs, topology = self._servers, self.located.splits, self._servers.topology
        firsts = first_mappers(topology, inputs)
        if not any(each.holders for each in inputs):
            # A task that reads splits where they were mapped is given neighbouring ones.
            firsts.sort(key=lambda server: (topology.zones[server], topology.hosts[server], server))
        if self.settings.redundancy != "auto":
            design = placing.design_for(self.settings, len(servers.roster), len(inputs))
            if design.name == "resolvable":
                firsts = [each[0] for each in place(design, topology, inputs, [], staged=True).mappers]
        number, placement = self._state.number, Placement([[server] for server in firsts], self._reducers)
        return ShuffleSpec(number, servers.roster, "combinatorial", 1, 1, placement, "tcp", servers.channel, topology)

    def _place(self, settings: Settings, stats: MapStats | None) -> None:
        state, located = self._state, self.located
        placer = placing.Placer(self._app, self._servers, settings, state, staged=self._source.staged)
        self.spec = placer.spec(located.splits, self._reducers, stats.sizes if stats else None, self.first_servers)
        state.input_traffic = located.traffic(self._servers, self.spec.placement, self._meter)
        for note in located.notes():
            state.note(note)

    def _add_stages(self, source: MapSource, name: str, *, first_turn: int = 0, announces: bool = True) -> None:
        arguments = self.spec, self._servers.slots, self._app.cluster.locator, source
        with rdds.named(self._app.sc, name):
            self._stages += map_stages(
                *arguments, strict=self.settings.strict, first_turn=first_turn, announces=announces
            )
