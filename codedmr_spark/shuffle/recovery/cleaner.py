"""The driver's thread that keeps our blocks and Spark's manifests of them in step.

It halts an exchange that no job wants, frees blocks when Spark frees their manifests or cleans up after their query,
and has `Losses` look for blocks that are gone. What map tasks report comes here too, as the value of an accumulator.
"""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pyspark import SparkContext

from codedmr_spark.jvm.driver import ShuffleWatch
from codedmr_spark.jvm.pinning import ManifestShuffle
from codedmr_spark.shuffle.recovery.losses import Losses, Mapped
from codedmr_spark.shuffle.recovery.outputs import MapOutputs
from codedmr_spark.shuffle.recovery.versions import Versions
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.tasks.metrics import MapRun
from codedmr_spark.transport.messages import Clear, Counters, Drop, Halt, Request

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_HALT_AFTER_ROUNDS = (2, 8)
"""Twice, because the tasks of a cancelled job take a few seconds to die and may order more meanwhile."""


@dataclass
class _Watched(Mapped):
    idle_rounds: int = _HALT_AFTER_ROUNDS[-1]
    is_released: Callable[[], bool] | None = None
    """Says whether its blocks may go, though a later job could still ask for them."""
    versions: Versions = field(default_factory=Versions)


def _numbers(stages: Sequence[ManifestShuffle]) -> list[int]:
    return [int(stage.dependency.shuffleId()) for stage in stages]


class ShuffleCleaner:
    """Looks at Spark's shuffles twice a second, and sends `Halt` or `Drop` to their agents."""

    def __init__(self, sc: SparkContext, tell_agents: Callable[[ShuffleState, type[Request[Counters]]], None]) -> None:
        self._watch = ShuffleWatch(sc)
        self._losses, self._outputs = Losses(sc), MapOutputs(sc)
        self._tell_agents = tell_agents
        self._watched: dict[int, _Watched] = {}
        self._by_shuffle: dict[int, _Watched] = {}
        """The same, by our numbers and not Spark's."""
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="codedmr-cleaner", daemon=True).start()

    def watch(
        self, state: ShuffleState, stages: Sequence[ManifestShuffle], is_released: Callable[[], bool] | None = None
    ) -> None:
        """Tie a shuffle's life to that of the last of its map stages."""
        watched = self._by_shuffle[state.number] = _Watched(state, _numbers(stages), is_released=is_released)
        self._watched[self._watch.add(stages[-1].dependency)] = watched

    def extend(self, runs: Sequence[MapRun]) -> None:
        """Take a map task's report. Spark's scheduler waits meanwhile, and has yet to accept the task's output."""
        for run in runs:
            if watched := self._by_shuffle.get(run.shuffle):
                watched.state.add_map(run)
                self._losses.note(run)
                if not watched.versions.admit(run):
                    self._outputs.take_back(watched.stages, was_read=watched.state.draft.ran)

    def watch_more(self, first: ManifestShuffle, stages: Sequence[ManifestShuffle]) -> None:
        """Add later stages to a shuffle that was watched when it had only the `first`."""
        watched = self._watched[int(first.dependency.shuffleId())]
        watched.stages = watched.stages + _numbers(stages)

    def stop(self) -> None:
        """End the thread."""
        self._stopped.set()

    def _run(self) -> None:
        while not self._stopped.wait(_ROUND_SECONDS):
            try:
                if self._watched:
                    self._round()
            except Exception:
                level = logging.DEBUG if self._stopped.is_set() else logging.INFO
                _log.log(level, "The cleaner missed a round.", exc_info=True)

    def _round(self) -> None:
        for number in self._watch.freed():
            state = self._watched.pop(number).state
            del self._by_shuffle[state.number]
            self._tell_agents(state, Drop)
            state.unsettled, state.on_reduced = False, None
            if state.input_traffic:
                state.input_traffic.meter = None
        if (in_use := self._watch.in_use()) is None:
            return
        self._losses.tell_spark(list(self._watched.values()))
        for number, watched in list(self._watched.items()):
            watched.state.was_needed |= watched.state.manifests in in_use
            if number in in_use or watched.state.touched:
                watched.state.touched, watched.idle_rounds = False, 0
                continue
            watched.idle_rounds += 1
            # Telling agents takes time, in which a job may have started.
            if watched.idle_rounds in _HALT_AFTER_ROUNDS and number not in (self._watch.in_use() or ()):
                if is_released := watched.is_released and watched.is_released():
                    self._outputs.forget_all(watched.stages)
                self._tell_agents(watched.state, Clear if is_released else Halt)
                watched.state.unsettled = watched.state.touched
