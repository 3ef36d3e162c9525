"""The driver's account of every shuffle, from which reports are made. It holds no RDD, so it keeps no shuffle alive."""

import logging
import threading
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import count
from weakref import WeakValueDictionary

from codedmr_spark.fallbacks import AGENT_RESTARTED, GUARD_UNAVAILABLE, MAP_HAS_EFFECTS, Fallback
from codedmr_spark.scheme.decision import Prices
from codedmr_spark.shuffle.reporting.input_traffic import InputTraffic
from codedmr_spark.shuffle.reporting.report import ONE_LARGE_SPLIT, UNFINISHED, ShuffleReport, with_savings
from codedmr_spark.shuffle.tasks.metrics import MapRun, ReduceMetrics
from codedmr_spark.transport.messages import NETWORK_TEST, Address, Counters

_log = logging.getLogger(__name__)
_lock = threading.RLock()


@dataclass(eq=False)
class ShuffleState:
    """What the driver knows of one shuffle. `draft` is its report, but for what agents count."""

    number: int
    draft: ShuffleReport
    agents: set[Address] = field(default_factory=set)
    unsettled: bool = False
    """Agents may have counted more than is known here."""
    touched: bool = False
    """A task has reported since the cleaner last looked."""
    sample_seconds: float = 0.0
    was_needed: bool = False
    """A job has set out to read it."""
    manifests: int | None = None
    """Spark's number for the shuffle of its manifests, if only a job that reads it would need that."""
    reducers: list[Address] = field(default_factory=list)
    """The agent that holds each partition of the result."""
    input_traffic: InputTraffic | None = None
    prices: Prices | None = None
    on_reduced: Callable[[], None] | None = None
    """Called as each reducer ends, before its job can."""
    _counters: dict[str, Counters] = field(default_factory=dict)
    _stage: int = 0
    _started: float = 0.0
    _reduce_started: float = 0.0

    def fall_back(self, fallback: Fallback) -> None:
        """Record a fallback and log it, once for each code."""
        with _lock:
            if all(known.code != fallback.code for known in self.draft.fallbacks):
                self.draft.fallbacks.append(fallback)
                details = self.number, self.draft.name, fallback.message, fallback.code
                _log.warning("shuffle %d, %s: %s (%s)", *details, extra={"fallback": fallback.code})

    def note(self, sentence: str) -> None:
        """Add a note to the report, once."""
        with _lock:
            if sentence not in self.draft.notes:
                self.draft.notes.append(sentence)

    def count(self, counters: Counters) -> None:
        """Take an agent's counters, unless newer ones of the same run are known."""
        with _lock:
            known = self._counters.get(counters.run)
            if known is None or (counters.wire_bytes, counters.ended) >= (known.wire_bytes, known.ended):
                self._counters[counters.run] = counters
        if counters.restarted and self.unsettled:
            self.fall_back(AGENT_RESTARTED())

    def add_map(self, run: MapRun) -> None:
        """Take a map task's report."""
        self.touched = True
        self.draft.repeated_seconds += run.seconds if run.turn else 0.0
        if run.fallback:
            self.fall_back(run.fallback)
            if run.fallback.code in (MAP_HAS_EFFECTS.code, GUARD_UNAVAILABLE.code):
                self.draft.redundancy = self.draft.assignment = 1

    def add(self, metrics: ReduceMetrics) -> None:
        """Take a reducer's metrics. The times are those of the first stage to reduce."""
        with _lock:
            draft, summary = self.draft, metrics.summary
            assert summary
            self.agents.update(summary.agents)
            self.unsettled = self.touched = True
            draft.block_bytes, draft.abandoned = summary.total_bytes, summary.abandoned
            if summary.abandoned >= draft.splits * (draft.assignment - 1):
                draft.redundancy = draft.assignment = 1
            draft.conventional_bytes, draft.uncoded_bytes = summary.conventional_bytes, summary.uncoded_bytes
            draft.conventional_crossing_bytes = summary.conventional_crossing_bytes
            draft.crossing_bytes += metrics.crossing_bytes
            if not draft.ran:
                draft.ran, draft.map_seconds = True, summary.ended - summary.started
                self._started, self._reduce_started = summary.started, metrics.started
                self._stage = metrics.stage
            if metrics.stage == self._stage:
                draft.reduce_seconds = max(draft.reduce_seconds, metrics.ended - self._reduce_started)
                draft.seconds = max(draft.seconds, self.sample_seconds + metrics.ended - self._started)
            if summary.short_of_holders:
                self.note("Spark ran several replicas of some splits on one executor, so those were coded less.")
            if draft.hosts > 1 and 2 * summary.largest_split > summary.total_bytes:
                self.note(ONE_LARGE_SPLIT)
            for note in metrics.notes:
                self.note(note)
            for fallback in metrics.fallbacks:
                self.fall_back(fallback)
            if metrics.counters:
                self.count(metrics.counters)

    def report(self) -> ShuffleReport:
        """The report, as far as it is known."""
        with _lock:
            report, counters = deepcopy(self.draft), list(self._counters.values())
        report.coded_bytes = sum(each.coded_bytes for each in counters)
        report.wire_bytes = sum(each.wire_bytes for each in counters)
        report.crossing_bytes += sum(each.crossing_bytes for each in counters)
        if self.was_needed and not report.ran and report.transport != "spark":
            report.notes.append(UNFINISHED)
        if self.input_traffic and report.ran:
            self.input_traffic.fill_in(report)
        if busy := [each for each in counters if each.started and each.ended]:
            report.exchange_seconds = max(each.ended for each in busy) - min(each.started for each in busy)
        if self.prices and report.ran:
            report.money_saved = self.prices.cost(report.conventional_crossing_bytes - report.crossing_bytes, 0)
            report.money_spent = self.prices.cost(0, report.repeated_seconds)
        return with_savings(report)


class History:
    """All of an application's shuffles, by number. `by_rdd` leads to them from the JVM's ids of their results."""

    def __init__(self, on_task: Callable[[int, Sequence[ShuffleState]], None] | None = None) -> None:
        """`on_task` is told the stage of each task that has read shuffles, and those, before its job can end."""
        self._on_task = on_task
        self.by_rdd: dict[int, ShuffleState] = {}
        self.results: dict[int, ShuffleState] = {}
        """Those of `by_rdd` that were coded."""
        self.most: int | None = None
        """How many shuffles it lists, if not all."""
        self.is_cut = False
        self._states: dict[int, ShuffleState] = {}
        self._alive = WeakValueDictionary[int, ShuffleState]()
        self._numbers = count(NETWORK_TEST + 1)

    @property
    def states(self) -> list[ShuffleState]:
        """Every shuffle, oldest first."""
        return list(self._states.values())

    def begin(self, draft: ShuffleReport) -> ShuffleState:
        """Add a shuffle, under the next number."""
        draft.number = next(self._numbers)
        state = ShuffleState(draft.number, draft)
        with _lock:
            self._states[state.number] = self._alive[state.number] = state
            if self.most and len(self._states) > self.most:
                del self._states[next(iter(self._states))]
                self.is_cut = True
        _log.info("shuffle %d: %s", state.number, draft.name)
        return state

    def remove(self, state: ShuffleState) -> None:
        """Forget a shuffle."""
        del self._states[state.number]

    def extend(self, reported: Sequence[ReduceMetrics]) -> None:
        """Pass one task's metrics to their shuffles. Spark calls it, as the history is an accumulator's value."""
        read = [(state, metrics) for metrics in reported if (state := self._alive.get(metrics.shuffle))]
        for state, metrics in read:
            state.add(metrics)
            if on_reduced := state.on_reduced:
                on_reduced()
        if read and self._on_task:
            self._on_task(reported[0].stage, [state for state, _ in read])
