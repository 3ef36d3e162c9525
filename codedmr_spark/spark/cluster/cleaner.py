"""The driver's thread that keeps our blocks and Spark's manifests of them in step.

It halts an exchange that no job wants, frees blocks when Spark frees their manifests, and has `Losses` look for blocks
that are gone.
"""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pyspark import SparkContext

from codedmr_spark.exchange.messages import Counters, Drop, Halt, Request
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.cluster.losses import Losses, Mapped
from codedmr_spark.spark.private.driver import ShuffleWatch
from codedmr_spark.spark.private.slots import ManifestShuffle

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_HALT_AFTER_ROUNDS = (2, 8)
"""Twice, because the tasks of a cancelled job take a few seconds to die and may order more meanwhile."""


@dataclass
class _Watched(Mapped):
    idle_rounds: int = _HALT_AFTER_ROUNDS[-1]


def _by_number(stages: Sequence[ManifestShuffle]) -> dict[int, Sequence[int]]:
    return {int(stage.dependency.shuffleId()): stage.splits for stage in stages}


class ShuffleCleaner:
    """Looks at Spark's shuffles twice a second, and sends `Halt` or `Drop` to their agents."""

    def __init__(self, sc: SparkContext, tell_agents: Callable[[ShuffleState, type[Request[Counters]]], None]) -> None:
        self._watch = ShuffleWatch(sc)
        self.losses = Losses(sc)
        self._tell_agents = tell_agents
        self._watched: dict[int, _Watched] = {}
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="codedmr-cleaner", daemon=True).start()

    def watch(self, state: ShuffleState, stages: Sequence[ManifestShuffle]) -> None:
        """Tie a shuffle's life to that of the last of its map stages."""
        self._watched[self._watch.add(stages[-1].dependency)] = _Watched(state, _by_number(stages))

    def watch_more(self, first: ManifestShuffle, stages: Sequence[ManifestShuffle]) -> None:
        """Add later stages to a shuffle that was watched when it had only the `first`."""
        watched = self._watched[int(first.dependency.shuffleId())]
        watched.stages = watched.stages | _by_number(stages)

    def stop(self) -> None:
        """End the thread."""
        self._stopped.set()
        self.losses.close()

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
            self._tell_agents(state, Drop)
            state.unsettled, state.on_reduced = False, None
            if state.input_traffic:
                state.input_traffic.meter = None
        if (in_use := self._watch.in_use()) is None:
            return
        self.losses.tell_spark(list(self._watched.values()), in_use=not in_use.isdisjoint(self._watched))
        for number, watched in list(self._watched.items()):
            if number in in_use or watched.state.touched:
                watched.state.touched, watched.idle_rounds = False, 0
                continue
            watched.idle_rounds += 1
            # Telling agents takes time, in which a job may have started.
            if watched.idle_rounds in _HALT_AFTER_ROUNDS and number not in (self._watch.in_use() or ()):
                self._tell_agents(watched.state, Halt)
                watched.state.unsettled = watched.state.touched
