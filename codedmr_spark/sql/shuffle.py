"""The coded shuffle of one SQL exchange.

Each split is first mapped once, as Spark would map it, and nothing is sent. Spark plans the rest of the query by the
sizes. Only if it then reads the exchange by partition do the other replicas run, while agents send; a join that has
become a broadcast reads each split where it was mapped, and costs no more.
"""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from py4j.protocol import Py4JError
from pyspark import RDD

from codedmr_spark import fallbacks
from codedmr_spark.cluster.servers import Servers, call_all
from codedmr_spark.jvm import rdds
from codedmr_spark.jvm.direct import DirectPath
from codedmr_spark.jvm.pinning import Repeats
from codedmr_spark.scheme.decision import is_too_small
from codedmr_spark.scheme.placement import choose_reducers
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.run import ShuffleRun
from codedmr_spark.shuffle.stages import MapSource, SourceInput
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.sql.rule import Exchange, Slice
from codedmr_spark.sql.tasks import SliceRead, SliceTask, numbered
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Register
from codedmr_spark.units import format_size

_log = logging.getLogger(__name__)

READ_WHERE_MAPPED = "Adaptive execution had each split read where it was mapped, so there was nothing to send."
_STAYS = "One executor has mapped nearly all of it, so it is read there, as Spark would read it."
_NEARLY_ALL = 0.8
_BRIEF_SECONDS = 3.0
_MOST_ELSEWHERE = {"multicast": 0.2, "broadcast": 0.2, "tcp": 0.02}
"""The share of the bytes that may be read elsewhere than they would be sent, before sending ahead stops paying.

Those bytes travel twice. Only coding makes up for that.
"""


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
        # Each server has a range of partitions, since adaptive execution merges neighbours.
        self._reducers = sorted(choose_reducers(servers.topology, exchange.partitions))
        obstacle = fallbacks.GUARD_UNAVAILABLE(problem=f"it calls {jvm_code} in the JVM") if jvm_code else None
        arguments = app, servers, settings, state, self._source(exchange, first=True), self._reducers
        self._run = ShuffleRun(*arguments, reads_result=bool(app.history.results), obstacle=obstacle)
        self._stats = self._run.map_first(exchange.collect, exchange.release_check(on_failure=plain))
        self._bytes_matter = not (settings.strict or servers.channel.loopback)
        held = self._held(range(len(self._run.firsts)))
        [(holder, most)] = held.most_common(1)
        self.is_spread = not self._bytes_matter or most <= _NEARLY_ALL * held.total()
        self._readers = self._reducers if self.is_spread else [holder] * len(self._reducers)

    @property
    def locations(self) -> list[str]:
        """Spark's name for the server of each partition."""
        return [self._servers.slots.locations[server] for server in self._readers]

    def read(self, exchange: Exchange, slices: Sequence[Slice]) -> RDD[bytes]:
        """The frames of each slice. The first read by partition decides how rows travel, for all later ones too."""
        run, state = self._run, self._state
        reads = [SliceRead(each.partitions, each.splits, self._server_for(each)) for each in slices]
        moves = any(each.anchor is not None or len(each.partitions) == 1 < len(self._reducers) for each in slices)
        if moves and not self.is_spread:
            state.draft.reason, moves = _STAYS, False
        elif moves and not self._moved:
            self._deliver(exchange, reads)
        elif not self._moved:
            state.draft.reason = READ_WHERE_MAPPED
        self._moved |= moves
        state.was_needed = True
        exchange.metric("redundancy")(run.spec.redundancy)
        state.on_reduced = _SentBytes(self._app, state, exchange.metric("sentBytes"), len(reads), state.on_reduced)
        task = SliceTask(run.reduce_task, reads, self._prefetched, self._moved)
        frames, locator = run.read([read.server for read in reads], task), self._app.cluster.locator
        # An agent needs the spec to serve the JVM, and to know which of its bytes cross zones.
        call_all(
            self._app.cluster.client, self._servers.roster, Register(state.number, run.spec), timeout=_BRIEF_SECONDS
        )
        if locator.key.encrypts:  # Only Python's tasks have the key.
            return frames
        path = DirectPath(state.number, locator.virtual, locator.config.timeout, self._app.metrics)
        return path.read(frames, reads, brings=self._prefetched, moved=self._moved)

    def _source(self, exchange: Exchange, *, first: bool) -> MapSource:
        frames = exchange.frames(first=first, routed=not self._plain)
        only = SourceInput(frames, Deferred((rdds.unchanged, numbered)))
        return MapSource(
            [only], guards=False, repeats=self._repeats, staged=not self._plain, in_jvm=True, is_plain=self._plain
        )

    def _server_for(self, read: Slice) -> int:
        if read.anchor is not None:
            return self._readers[read.anchor]
        held = self._held(read.splits)
        return max(held, key=held.__getitem__, default=0)

    def _held(self, splits: range) -> Counter[int]:
        """How many bytes of these splits each server has mapped."""
        held = Counter[int]()
        for split in splits:
            held[self._run.first_servers[split]] += sum(self._run.firsts[split].sizes)
        return held

    def _deliver(self, exchange: Exchange, reads: Sequence[SliceRead]) -> None:
        """Choose the redundancy, and whether rows are sent ahead. On one host bytes do not matter."""
        run, draft, settings = self._run, self._state.draft, self._run.settings
        job = auto.job_on(self._servers, self._stats, len(self._reducers), run.located)
        elsewhere, draft.reason = self._share_elsewhere(exchange, reads) if self._bytes_matter else 0.0, None
        if not (ahead_by := [name for name, most in _MOST_ELSEWHERE.items() if elsewhere <= most]):
            settings = replace(settings, transport="tcp")
            draft.reason = "Adaptive execution merged or split its partitions, so each task fetches what it lacks."
        if self._bytes_matter and is_too_small(job.shuffle_bytes, job.splits):
            settings = settings.mapped_once()
            draft.reason = (
                f"It has only {format_size(round(job.shuffle_bytes))}, too little for another replica to save."
            )
        elif settings.redundancy == "auto":
            job = replace(job, is_sql=True, is_mapped=True)
            settings, _ = auto.choose(self._app, self._servers, settings, job, draft)
        later = None if (settings.assignment or settings.redundancy) == 1 else self._source(exchange, first=False)
        run.replicate(settings, self._stats, source=later, ahead_by=ahead_by)
        self._prefetched = run.spec.transport in ahead_by

    def _share_elsewhere(self, exchange: Exchange, reads: Sequence[SliceRead]) -> float:
        """How much tasks read of other servers' partitions, as when adaptive execution has merged or split many."""
        sizes, reducers = exchange.partition_bytes(), self._reducers
        elsewhere = sum(
            sizes[q] * len(read.splits) for read in reads for q in read.partitions if reducers[q] != read.server
        )
        return elsewhere / max(1, len(self._run.firsts) * sum(sizes))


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
