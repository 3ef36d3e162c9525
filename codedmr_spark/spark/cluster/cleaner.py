"""The driver's thread that halts an exchange that no job wants, and frees blocks when Spark frees their shuffle."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyspark import SparkContext

from codedmr_spark.exchange.messages import Counters, Drop, Halt, Request
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private.driver import ShuffleWatch

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_HALT_AFTER_ROUNDS = (2, 8)
"""Twice, because the tasks of a cancelled job take a few seconds to die and may order more meanwhile."""


@dataclass
class _Watched:
    state: ShuffleState
    idle_rounds: int = _HALT_AFTER_ROUNDS[-1]


class ShuffleCleaner:
    """Looks at Spark's shuffles twice a second, and sends `Halt` or `Drop` to their agents."""

    def __init__(self, sc: SparkContext, tell_agents: Callable[[ShuffleState, type[Request[Counters]]], None]) -> None:
        self._watch = ShuffleWatch(sc)
        self._tell_agents = tell_agents
        self._watched: dict[int, _Watched] = {}
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="codedmr-cleaner", daemon=True).start()

    def watch(self, state: ShuffleState, dependency: Any) -> None:
        """Tie a shuffle's life to that of `dependency`, the Spark shuffle of its manifests."""
        self._watched[self._watch.add(dependency)] = _Watched(state)

    def stop(self) -> None:
        """End the thread."""
        self._stopped.set()

    def _run(self) -> None:
        while not self._stopped.wait(_ROUND_SECONDS):
            try:
                if self._watched:
                    self._round()
            except Exception:
                _log.debug("The cleaner missed a round.", exc_info=True)

    def _round(self) -> None:
        for number in self._watch.freed():
            state = self._watched.pop(number).state
            self._tell_agents(state, Drop)
            state.unsettled = False
        if (in_use := self._watch.in_use()) is None:
            return
        for number, watched in list(self._watched.items()):
            if number in in_use or watched.state.touched:
                watched.state.touched, watched.idle_rounds = False, 0
                continue
            watched.idle_rounds += 1
            # Telling agents takes time, in which a job may have started.
            if watched.idle_rounds in _HALT_AFTER_ROUNDS and number not in (self._watch.in_use() or ()):
                self._tell_agents(watched.state, Halt)
                watched.state.unsettled = watched.state.touched
