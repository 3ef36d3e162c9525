"""The driver's record of every shuffle, from which reports are made. It holds no RDD, so it keeps no shuffle alive."""

import logging
import threading
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import count

from codedmr_spark.exchange.messages import Address, Counters, Fallback
from codedmr_spark.spark.report import ShuffleReport
from codedmr_spark.spark.tasks.metrics import ReduceMetrics

_log = logging.getLogger(__name__)
_lock = threading.RLock()

AGENT_RESTARTED = Fallback(
    "agent-restarted",
    "An agent was restarted during the shuffle. Bytes that it had sent may be missing from the counts.",
)


@dataclass(eq=False)
class ShuffleState:
    number: int
    draft: ShuffleReport
    agents: set[Address] = field(default_factory=set)
    unsettled: bool = False
    """Agents may have counted more than the record has."""
    touched: bool = False
    """A reducer has reported since the janitor last looked."""
    sample_seconds: float = 0.0
    _counters: dict[str, Counters] = field(default_factory=dict)
    _stage: int = 0
    _started: float = 0.0
    _reduce_started: float = 0.0

    def fall_back(self, fallback: Fallback) -> None:
        with _lock:
            if all(known.code != fallback.code for known in self.draft.fallbacks):
                self.draft.fallbacks.append(fallback)
                _log.warning("%s: %s (%s)", self.draft.name, fallback.message, fallback.code)

    def note(self, sentence: str) -> None:
        with _lock:
            if sentence not in self.draft.notes:
                self.draft.notes.append(sentence)

    def count(self, counters: Counters) -> None:
        with _lock:
            known = self._counters.get(counters.run)
            if known is None or (counters.wire_bytes, counters.ended) >= (known.wire_bytes, known.ended):
                self._counters[counters.run] = counters
        if counters.restarted and self.unsettled:
            self.fall_back(AGENT_RESTARTED)

    def add(self, tally: ReduceMetrics) -> None:
        with _lock:
            draft, summary = self.draft, tally.summary
            assert summary
            self.agents |= summary.agents
            self.unsettled = self.touched = True
            draft.block_bytes, draft.abandoned = summary.total_bytes, summary.abandoned
            draft.conventional_bytes, draft.uncoded_bytes = summary.conventional_bytes, summary.uncoded_bytes
            if not draft.ran:
                draft.ran, draft.map_seconds = True, summary.ended - summary.started
                self._started, self._reduce_started = summary.started, tally.started
                self._stage = tally.stage
            if tally.stage == self._stage:
                draft.reduce_seconds = max(draft.reduce_seconds, tally.ended - self._reduce_started)
                draft.seconds = max(draft.seconds, self.sample_seconds + tally.ended - self._started)
            if summary.short_of_holders:
                self.note("Spark ran several replicas of some splits on one executor, so those were coded less.")
            for note in tally.notes:
                self.note(note)
            for fallback in tally.fallbacks:
                self.fall_back(fallback)
            if tally.counters:
                self.count(tally.counters)

    def report(self) -> ShuffleReport:
        with _lock:
            report, counters = deepcopy(self.draft), list(self._counters.values())
        report.coded_bytes = sum(each.coded_bytes for each in counters)
        report.wire_bytes = sum(each.wire_bytes for each in counters)
        if busy := [each for each in counters if each.started and each.ended]:
            report.exchange_seconds = max(each.ended for each in busy) - min(each.started for each in busy)
        return report


class History:
    def __init__(self) -> None:
        self.by_rdd: dict[int, ShuffleState] = {}
        self._records: dict[int, ShuffleState] = {}
        self._numbers = count(1)  # Agents keep 0 for tests of the network.

    @property
    def records(self) -> list[ShuffleState]:
        return list(self._records.values())

    def begin(self, draft: ShuffleReport) -> ShuffleState:
        record = ShuffleState(next(self._numbers), draft)
        self._records[record.number] = record
        return record

    def remove(self, record: ShuffleState) -> None:
        del self._records[record.number]

    def extend(self, tallies: Iterable[ReduceMetrics]) -> None:
        for tally in tallies:
            self._records[tally.shuffle].add(tally)
