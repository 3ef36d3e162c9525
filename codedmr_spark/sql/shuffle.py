"""The coded shuffle of one SQL exchange.

Each split is first mapped once, as Spark would map it, and nothing is sent. Spark plans the rest of the query by the
sizes. Only if it then reads the exchange by partition do the other replicas run, while agents send; a join that has
become a broadcast reads each split where it was mapped, and costs no more.
"""

import logging
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from py4j.protocol import Py4JError
from pyspark import RDD

from codedmr_spark import fallbacks
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.jvm import rdds
from codedmr_spark.jvm.pinning import Repeats
from codedmr_spark.jvm.rdds import Step
from codedmr_spark.scheme.placement import Placement, choose_reducers, first_mappers, place
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import broadcast
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.inputs import Located, locate
from codedmr_spark.shuffle.placing import Placer, design_for, guard_obstacle, unrepeated
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.sampling import MapSample
from codedmr_spark.shuffle.stages import Source, map_stages
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.mapping import Framer, MapInput
from codedmr_spark.shuffle.tasks.reducing import ReduceTask
from codedmr_spark.sql import choices
from codedmr_spark.sql.rule import Exchange, Slice
from codedmr_spark.sql.tasks import SliceRead, SliceTask, numbered
from codedmr_spark.transport.coordinator.manifests import in_batches
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Manifest, RecordReplicas, ShuffleSpec

_log = logging.getLogger(__name__)

READ_WHERE_MAPPED = "Adaptive execution had each split read where it was mapped, so there was nothing to send."


class ExchangeShuffle:
    """Carries one exchange's rows. Making one runs the first map, and raises whatever that job raises.

    If the map is not `plain`, it may have users' code, and may give other rows when it is run again.
    """

    def __init__(
        self,
        app: Application,
        exchange: Exchange,
        servers: Servers,
        settings: Settings,
        state: ShuffleState,
        *,
        plain: bool,
        jvm_code: str | None,
    ) -> None:
        """`jvm_code` names a function of the user's that the map calls in the JVM."""
        self._app, self._servers, self._state = app, servers, state
        self._plain, self._prefetched, self._moved = plain, False, False
        self._repeats = Repeats(guarded=not plain and not settings.pure, forgiven=True)
        frames = exchange.frames(first=True, routed=not plain)
        if settings.needs_guard and not plain:
            in_jvm = jvm_code and fallbacks.GUARD_UNAVAILABLE(problem=f"it calls {jvm_code} in the JVM")
            if obstacle := in_jvm or guard_obstacle(servers, [frames]):
                settings = unrepeated(settings, state, obstacle)
        self._settings = settings
        self._located = self._locate(frames)
        self._meter = self._located.meter(app.sc)
        # Each server has a range of partitions, since adaptive execution merges neighbours.
        reducers = sorted(choose_reducers(servers.topology, exchange.partitions))
        self._spec = self._first_spec(reducers)
        state.agents.update(servers.roster)
        with rdds.named(app.sc, f"codedmr: map of {state.draft.name}"):
            arguments = self._spec, servers.slots, app.cluster.locator, [self._source(frames)]
            self._stages = map_stages(*arguments, {}, staged=True, strict=settings.strict, announces=False)
        app.cleaner.watch(state, self._stages, exchange.release_check(on_failure=plain))
        manifests = exchange.collect(self._stages[0].items, f"codedmr: map of {state.draft.name}")
        self._first: list[Manifest] = sorted(map(pickle.loads, manifests))
        numbers, planned = {agent: server for server, agent in enumerate(servers.roster)}, self._spec.placement.mappers
        self._mappers = [numbers.get(each.agent, planned[each.split][0]) for each in self._first]
        if any(origin.kind == "unfilled" for origin in self._located.origins):
            self._located = self._locate(frames)
        self._sample = MapSample(app, servers, state, [self._source(frames)], self._located.splits, reducers)
        self._sample.adopt(self._first, self._mappers)
        self._place(replace(settings.mapped_once(), transport="tcp"))
        state.draft.block_bytes = sum(sum(each.sizes) for each in self._first)

    @property
    def locations(self) -> list[str]:
        """Spark's name for the server of each partition."""
        return [self._servers.slots.locations[server] for server in self._spec.placement.reducers]

    def read(self, exchange: Exchange, slices: Sequence[Slice]) -> RDD[bytes]:
        """The frames of each slice. The first read by partition decides how rows travel, for all later ones too."""
        app, state, reducers = self._app, self._state, self._spec.placement.reducers
        reads = [SliceRead(each.partitions, each.splits, self._server_for(each)) for each in slices]
        moves = any(each.anchor is not None or len(each.partitions) == 1 < len(reducers) for each in slices)
        if moves and not self._moved:
            elsewhere = choices.reads_elsewhere(reads, reducers, exchange.partition_bytes(), len(self._first))
            self._deliver(exchange, choices.delivery(self._settings, self._sample, elsewhere=elsewhere))
        elif not self._moved:
            state.draft.reason = READ_WHERE_MAPPED
        self._moved |= moves
        exchange.metric("redundancy")(self._spec.redundancy)
        state.on_reduced = _SentBytes(app, state, exchange.metric("sentBytes"), len(reads), state.on_reduced)
        common = ReduceTask(app.cluster.locator, self._spec, self._settings.strict, app.metrics)
        task = SliceTask(common, reads, self._prefetched, self._moved)
        with rdds.named(app.sc, f"codedmr: read of {state.draft.name}"):
            readers = self._servers.slots.readers(self._stages, [read.server for read in reads])
            return readers.mapPartitionsWithIndex(task)

    def _server_for(self, read: Slice) -> int:
        if read.anchor is not None:
            return self._spec.placement.reducers[read.anchor]
        held = Counter[int]()
        for split in read.splits:
            held[self._mappers[split]] += sum(self._first[split].sizes)
        return max(held, key=held.__getitem__, default=0)

    def _locate(self, frames: RDD[bytes]) -> Located:
        return locate(self._app, self._servers, [frames], reads_result=bool(self._app.history.results))

    def _source(self, frames: RDD[bytes]) -> Source:
        base = self._meter.metered(frames, 0, self._located.origins) if self._meter else frames
        code = Deferred[tuple[Step, Framer]]((rdds.unchanged, numbered))
        return Source(base, MapInput(code, 0, self._app.cluster.locator.key, False), self._repeats)

    def _first_spec(self, reducers: list[int]) -> ShuffleSpec:
        """One replica of each split, evenly spread, and where the design would have one if it is a resolvable one."""
        servers, inputs, settings = self._servers, self._located.splits, self._settings
        firsts = first_mappers(servers.topology, inputs)
        if servers.topology.is_flat and not any(each.holders for each in inputs):
            firsts.sort()  # A task that reads splits where they were mapped is given neighbouring ones.
        if settings.redundancy != "auto":
            design = design_for(settings, len(servers.roster), len(inputs))
            if design.name == "resolvable":
                firsts = [each[0] for each in place(design, servers.topology, inputs, [], staged=True).mappers]
        placement = Placement([[server] for server in firsts], reducers)
        return ShuffleSpec(
            self._state.number,
            servers.roster,
            "combinatorial",
            1,
            1,
            placement,
            "tcp",
            servers.channel,
            servers.topology,
        )

    def _place(self, settings: Settings) -> None:
        servers, state = self._servers, self._state
        placer = Placer(self._app, servers, settings, state, staged=not self._plain)
        self._spec = placer.spec(self._located.splits, self._spec.placement.reducers, self._sample)
        state.input_traffic = self._located.traffic(servers, self._spec.placement, self._meter)
        for note in self._located.notes():
            state.note(note)

    def _deliver(self, exchange: Exchange, delivery: choices.Delivery) -> None:
        """Place the other replicas. They run when the readers' job does."""
        app, servers, state = self._app, self._servers, self._state
        self._place(delivery.settings)
        spec, self._prefetched, state.draft.reason = self._spec, delivery.prefetched, delivery.reason
        if self._prefetched:
            with tolerating(OSError, _log, f"shuffle {spec.shuffle}: its first replicas were not announced"):
                for batch in in_batches(self._first, len(spec.roster)):
                    app.cluster.client.call(spec.roster[0], RecordReplicas(spec.shuffle, batch), spec=spec)
        if spec.assignment > 1:
            with rdds.named(app.sc, f"codedmr: replicas of {state.draft.name}"):
                sources = [self._source(exchange.frames(first=False, routed=not self._plain))]
                later = map_stages(
                    *(spec, servers.slots, app.cluster.locator, sources, {}),
                    staged=not self._plain,
                    strict=self._settings.strict,
                    first_turn=1,
                    announces=self._prefetched,
                )
            app.cleaner.watch_more(self._stages[0], later)
            self._stages += later
        if spec.transport == "broadcast":
            broadcast.exchange(app, servers, spec, state, self._stages)


class _SentBytes:
    """Shows in Spark's UI what agents have sent. The UI listens only while the query runs, so each reader tells it."""

    def __init__(
        self, app: Application, state: ShuffleState, show: Callable[[int], None], readers: int, earlier: object
    ) -> None:
        self._app, self._state, self._show = app, state, show
        self.readers: int = readers + (max(0, earlier.readers) if isinstance(earlier, _SentBytes) else 0)

    def __call__(self) -> None:
        self.readers -= 1
        with tolerating(Py4JError, _log, f"shuffle {self._state.number}: the UI was not told its bytes"):
            report = self._state.report() if self.readers else self._app.report(self._state)
            self._show(report.wire_bytes)
