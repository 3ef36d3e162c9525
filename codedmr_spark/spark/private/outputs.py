"""Read and remove the map outputs that Spark's tracker knows. Spark runs again any task whose output is removed."""

from collections.abc import Container, Iterable
from typing import Any

from pyspark import SparkContext


class MapOutputs:
    """The outputs of Spark's shuffles, which are given by their numbers."""

    def __init__(self, sc: SparkContext) -> None:
        self._scheduler = sc._jsc.sc().taskScheduler()
        self._tracker = self._scheduler.mapOutputTracker()

    def executors_of(self, tasks: Iterable[tuple[int, int]]) -> set[str]:
        """The executors that have the outputs of these tasks, each a shuffle and an index in its stage."""
        outputs = (status.mapStatuses()[index] for shuffle, index in tasks if (status := self._status(shuffle)))
        return {output.location().executorId() for output in outputs if output is not None}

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

    def refresh(self, stage: int, attempt: int) -> None:
        """Have the next tasks of a running stage ask afresh. They would go by what their executors last heard."""
        if (running := self._scheduler.taskSetManagerForAttempt(stage, attempt)).isDefined():
            epoch = self._tracker.getEpoch()
            for task in running.get().tasks():
                getattr(task, "epoch_$eq")(epoch)

    def _status(self, shuffle: int) -> Any:
        found = self._tracker.shuffleStatuses().get(shuffle)
        return found.get() if found.isDefined() else None
