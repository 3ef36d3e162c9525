"""Tell Spark of lost blocks whose manifests it still has, so that it maps their splits again.

Spark notices by itself only when an executor dies together with its shuffle files. It does not where a shuffle service
keeps those files, or where decommissioning has moved them. A reducer that finds a block lost tells Spark itself.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pyspark import SparkContext

from codedmr_spark.jvm import driver
from codedmr_spark.settings import is_local, is_on, moves_shuffle_files
from codedmr_spark.shuffle.recovery.outputs import MapOutputs
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.tasks.metrics import MapRun

_log = logging.getLogger(__name__)


@dataclass
class Mapped:
    """The map stages of one shuffle."""

    state: ShuffleState
    stages: list[int]
    """Spark's numbers for the shuffles of their manifests."""
    tasks: dict[str, set[int]] = field(default_factory=dict)
    """Spark's ids of the tasks, by executor, if Spark may move their manifests."""


def _keeps_shuffles_elsewhere(conf: Mapping[str, str]) -> bool:
    """Whether Spark has a shuffle service, or a plug-in such as Celeborn's."""
    has_plugin = "spark.shuffle.sort.io.plugin.class" in conf or "spark.shuffle.manager" in conf
    return has_plugin or is_on(conf, "spark.shuffle.service.enabled")


class Losses:
    """Finds the losses of one application."""

    def __init__(self, sc: SparkContext) -> None:
        conf = {} if is_local(str(sc.master)) else dict(sc.getConf().getAll())
        self._runs: list[MapRun] | None = [] if moves_shuffle_files(conf) else None
        """New map tasks. Once Spark has moved a manifest, nothing else says where its blocks were."""
        self._sc, self._outputs, self._manifests_outlive = sc, MapOutputs(sc), _keeps_shuffles_elsewhere(conf)
        self._executors: set[str] = set()

    def note(self, run: MapRun) -> None:
        """Take a map task's report."""
        if self._runs is not None:
            self._runs.append(run)

    def tell_spark(self, shuffles: Iterable[Mapped]) -> None:
        """Look once."""
        by_number = {each.state.number: each for each in shuffles}
        if self._manifests_outlive:
            self._forget_lost_executors(by_number)
        if self._runs is not None:
            self._forget_moved(by_number, self._runs)

    def _forget_lost_executors(self, shuffles: Mapping[int, Mapped]) -> None:
        live, stages = driver.executor_ids(self._sc), [n for each in shuffles.values() for n in each.stages]
        for executor in self._executors - live:
            _log.info("Executor %s is gone, so the splits that it mapped will be mapped again.", executor)
            self._outputs.forget_executor(stages, executor)
        self._executors = live

    def _forget_moved(self, shuffles: Mapping[int, Mapped], runs: list[MapRun]) -> None:
        """Spark adds to an accumulator just before it registers the task's output, so new entries wait for a round."""
        live = driver.executor_ids(self._sc)
        for each in shuffles.values():
            for executor in each.tasks.keys() - live:
                self._outputs.forget_tasks(each.stages, each.tasks[executor])
                del each.tasks[executor]
        while runs:
            if (run := runs.pop()).shuffle in shuffles:
                shuffles[run.shuffle].tasks.setdefault(run.executor, set()).add(run.task)
