"""Show in Spark's UI the bytes that shuffles sent. Its own shuffle columns count only our manifests.

A stage shows what the shuffles that it reads have sent, less what other stages have shown, so the stages add up to the
report. This runs while Spark's scheduler waits, so most tasks must cost nothing: a page is written once a second,
and at a stage's last task, which alone asks the agents.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

from pyspark import SparkContext

from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.reporting.stage_pages import StagePages
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.units import format_size

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
_MOST_STAGES = 100
"""How many stages are remembered. Nothing tells us when one ends."""


@dataclass
class _Stage:
    tasks_left: int
    due: float
    reads: Counter[ShuffleState] = field(default_factory=Counter)
    sent: Counter[ShuffleState] = field(default_factory=Counter)


class StageBytes:
    """Follows an application's reducers. `recount` has a shuffle's agents say what they have sent by now."""

    def __init__(self, sc: SparkContext, recount: Callable[[ShuffleState], None]) -> None:
        self._sc, self._recount = sc, recount
        self._stages: dict[int, _Stage] = {}
        self._shown = WeakKeyDictionary[ShuffleState, int]()

    def task_ended(self, number: int, read: Sequence[ShuffleState]) -> None:
        """Note that a task of this stage has read these shuffles, each as often as it is listed."""
        # An exception would end the thread that takes all of the application's accumulators.
        with tolerating(Exception, _log, f"stage {number}: the UI was not told its bytes", logging.INFO):
            stage = self._stage(number)
            stage.tasks_left -= 1
            stage.reads.update(read)
            is_last = stage.tasks_left <= 0
            # After a union, a shuffle's last reader need not be the stage's last task.
            ended = [state for state in stage.reads if is_last or self._is_all_read(stage, state, read)]
            for state in ended:
                self._recount(state)
            if ended or time.monotonic() >= stage.due:
                self._show(number, stage)

    @cached_property
    def _pages(self) -> StagePages:
        return StagePages(self._sc)

    @staticmethod
    def _is_all_read(stage: _Stage, state: ShuffleState, just_read: Sequence[ShuffleState]) -> bool:
        return state in just_read and stage.reads[state] >= state.draft.partitions

    def _stage(self, number: int) -> _Stage:
        stage = self._stages.pop(number, None) or _Stage(self._pages.tasks(number), time.monotonic() + _ROUND_SECONDS)
        self._stages[number] = stage
        if len(self._stages) > _MOST_STAGES:
            del self._stages[next(iter(self._stages))]
        return stage

    def _show(self, number: int, stage: _Stage) -> None:
        for state in stage.reads:
            report = state.report()
            # Under the broadcast transport the messages are not among the agents' bytes.
            sent = max(report.wire_bytes, report.coded_bytes)
            stage.sent[state] += sent - self._shown.get(state, 0)
            self._shown[state] = sent
        rows = {f"codedmr: bytes sent for shuffle {state.number}": sent for state, sent in stage.sent.items()}
        self._pages.write(number, f"sent {format_size(stage.sent.total())}", rows)
        stage.due = time.monotonic() + _ROUND_SECONDS
