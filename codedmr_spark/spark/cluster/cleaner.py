"""The driver's thread that keeps our blocks and Spark's manifests of them in step.

It halts an exchange that no job wants, and frees blocks when Spark frees their manifests. A shuffle service keeps the
manifests of an executor whose blocks have died with it, so there it also tells Spark that those are gone.
"""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark import SparkContext

from codedmr_spark.exchange.messages import Counters, Drop, Halt, Request
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private.driver import ShuffleWatch, executor_ids
from codedmr_spark.spark.settings import is_local

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_HALT_AFTER_ROUNDS = (2, 8)
"""Twice, because the tasks of a cancelled job take a few seconds to die and may order more meanwhile."""


@dataclass
class _Watched:
    state: ShuffleState
    stages: list[int]
    """Spark's numbers for the shuffles of its manifests."""
    idle_rounds: int = _HALT_AFTER_ROUNDS[-1]


def _keeps_shuffles_elsewhere(sc: SparkContext) -> bool:
    """Whether Spark has a shuffle service, or a plug-in such as Celeborn's."""
    conf = sc.getConf()
    has_plugin = conf.contains("spark.shuffle.sort.io.plugin.class") or conf.contains("spark.shuffle.manager")
    return has_plugin or conf.get("spark.shuffle.service.enabled", "").strip().lower() == "true"


class ShuffleCleaner:
    """Looks at Spark's shuffles twice a second, and sends `Halt` or `Drop` to their agents."""

    def __init__(self, sc: SparkContext, tell_agents: Callable[[ShuffleState, type[Request[Counters]]], None]) -> None:
        self._sc, self._watch = sc, ShuffleWatch(sc)
        self._manifests_outlive = _keeps_shuffles_elsewhere(sc) and not is_local(str(sc.master))
        self._executors: set[str] = set()
        self._tell_agents = tell_agents
        self._watched: dict[int, _Watched] = {}
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="codedmr-cleaner", daemon=True).start()

    def watch(self, state: ShuffleState, dependencies: Sequence[Any]) -> None:
        """Tie a shuffle's life to that of `dependencies`, the Spark shuffles of its manifests, in order."""
        stages = [int(dependency.shuffleId()) for dependency in dependencies]
        self._watched[self._watch.add(dependencies[-1])] = _Watched(state, stages)

    def watch_more(self, first: Any, dependencies: Sequence[Any]) -> None:
        """Add later stages to a shuffle that was watched when it had only the `first`."""
        self._watched[int(first.shuffleId())].stages += [int(dependency.shuffleId()) for dependency in dependencies]

    def stop(self) -> None:
        """End the thread."""
        self._stopped.set()

    def _run(self) -> None:
        while not self._stopped.wait(_ROUND_SECONDS):
            try:
                if self._watched:
                    self._forget_lost_executors()
                    self._round()
            except Exception:
                level = logging.DEBUG if self._stopped.is_set() else logging.INFO
                _log.log(level, "The cleaner missed a round.", exc_info=True)

    def _forget_lost_executors(self) -> None:
        if self._manifests_outlive:
            live, stages = executor_ids(self._sc), [n for each in list(self._watched.values()) for n in each.stages]
            for executor in self._executors - live:
                _log.info("Executor %s is gone, so the splits that it mapped will be mapped again.", executor)
                self._watch.forget_outputs(stages, executor)
            self._executors = live

    def _round(self) -> None:
        for number in self._watch.freed():
            state = self._watched.pop(number).state
            self._tell_agents(state, Drop)
            state.unsettled, state.on_reduced = False, None
            if state.input_traffic:
                state.input_traffic.meter = None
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
