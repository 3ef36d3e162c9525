"""Read and remove the map outputs that Spark's tracker knows. Spark runs again any task whose output is removed."""

import logging
from collections.abc import Container, Iterable
from typing import Any

from pyspark import SparkContext

from codedmr_spark.jvm import janino

_log = logging.getLogger(__name__)

_MIXED_VERSIONS = (
    "codedmr_spark.errors.ShuffleError: The map gives different records each time, and some of its output was lost "
    "after this job had returned rows from it. Going on would lose or double rows. Run the job again; to prevent this, "
    "make the map's keys repeatable, or checkpoint its output."
)


class MapOutputs:
    """The outputs of Spark's shuffles, which are given by their numbers."""

    def __init__(self, sc: SparkContext) -> None:
        self._sc, self._scheduler = sc, sc._jsc.sc().taskScheduler()
        self._tracker = self._scheduler.mapOutputTracker()

    def forget_executor(self, shuffles: Iterable[int], executor: str) -> None:
        """Remove the outputs that an executor has."""
        for status in filter(None, map(self._status, shuffles)):
            status.removeOutputsOnExecutor(executor)
        self._tracker.incrementEpoch()

    def forget_tasks(self, shuffles: Iterable[int], tasks: Container[int]) -> None:
        """Remove the outputs of the tasks with these ids, wherever Spark has moved them."""
        for shuffle in shuffles:
            for index, output in enumerate(status.mapStatuses() if (status := self._status(shuffle)) else ()):
                if output is not None and output.mapId() in tasks:
                    self._tracker.unregisterMapOutput(shuffle, index, output.location())

    def forget_all(self, shuffles: Iterable[int]) -> None:
        """Remove all the outputs of these shuffles."""
        for shuffle in filter(self._status, shuffles):
            self._tracker.unregisterAllMapAndMergeOutput(shuffle)

    def take_back(self, shuffles: list[int], *, was_read: bool) -> None:
        """Leave nothing readable that was derived from these shuffles, and fail the jobs that have returned some.

        Call it only while the scheduler waits for Python's accumulators. `java/Rollback.java` does the work.
        """
        try:
            done = janino.load(self._sc, "shuffle/recovery/java/Rollback", ship=False).run(
                self._sc._jsc.sc(), shuffles, was_read, _MIXED_VERSIONS
            )
            _log.info("A map that was run again sent other keys, so %s.", done)
        except Exception:  # It would end the thread that takes all of the application's accumulators.
            _log.exception("A map that was run again sent other keys, and this Spark cannot undo what read the old.")
            self._sc.cancelAllJobs()

    def _status(self, shuffle: int) -> Any:
        found = self._tracker.shuffleStatuses().get(shuffle)
        return found.get() if found.isDefined() else None
