"""What the driver's JVM knows of executors and shuffles."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark import RDD, Accumulator, SparkContext
from pyspark.accumulators import _accumulatorRegistry
from pyspark.errors import PySparkException

from codedmr_spark.jvm.objects import items

_log = logging.getLogger(__name__)

_GLANCE_SECONDS = 0.2


def executors(sc: SparkContext) -> dict[str, str]:
    """The host of each executor that takes tasks, by id. One that is being decommissioned or removed does not."""
    listed, backend = sc._jsc.sc().statusStore().executorList(True), sc._jsc.sc().schedulerBackend()
    found = {}
    for index in range(listed.size()):
        summary = listed.apply(index)
        if (number := summary.id()) != "driver" and backend.isExecutorActive(number):
            # There is no port until the executor's block manager has registered.
            found[number] = re.sub(r":\d+$", "", summary.hostPort())
    return found


def executor_ids(sc: SparkContext) -> set[str]:
    """The ids of the live executors, in few calls."""
    return set(sc._jsc.sc().getExecutorIds().mkString(" ").split())


def cores(sc: SparkContext) -> dict[str, int]:
    """The cores of each live executor, by id."""
    listed = sc._jsc.sc().statusStore().executorList(True)
    return {summary.id(): summary.totalCores() for summary in map(listed.apply, range(listed.size()))}


def rack(sc: SparkContext, host: str) -> str | None:
    """The rack that Spark's scheduler knows for a host, as it does on YARN."""
    found = sc._jsc.sc().taskScheduler().getRackForHost(host)
    return None if found.isEmpty() or found.get() == "/default-rack" else str(found.get())


def prefer_own_python(sc: SparkContext) -> None:
    """On this machine's own master, have workers run the driver's Python unless the user has named one.

    PySpark takes the first on the PATH, which outside an activated environment lacks our dependencies.
    """
    if str(sc.master).startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        sc.pythonExec = sys.executable


def was_needed(sc: SparkContext, shuffle: int) -> bool:
    """Whether any job has needed the shuffle of Spark's with this number."""
    return bool(sc._jsc.sc().taskScheduler().mapOutputTracker().containsShuffle(shuffle))


def is_stopped(sc: SparkContext) -> bool:
    """Whether the context has been stopped."""
    return sc._jsc is None


def write_to_standard_error(data: bytes) -> None:
    """Write to the standard error of the driver's JVM."""
    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    jvm.System.err.write(data, 0, len(data))


def is_cancellation(error: Exception) -> bool:
    """Whether a job ended with this error because it was cancelled."""
    return bool(re.search(r"Job \d+ cancelled", str(error)))


def cause_of(error: Exception) -> str:
    """The first line of what the JVM raised."""
    return next((line.lstrip(": ") for line in str(error).splitlines() if not line.startswith("An error occ")), "")


@contextmanager
def unless_job_fails() -> Iterator[None]:
    """Go on if a job that we run early fails. The user's action is to meet the error, as it would in Spark."""
    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        if is_cancellation(error):
            raise
        _log.info("A job that ran early has failed, and the action will fail alike: %s", error)


def collect_within(rdd: RDD[Any], seconds: float) -> list[Any]:
    """Collect an RDD of few partitions. If one task runs for so long, cancel the job and raise `TimeoutError`."""
    context, number, ended, is_late = rdd.context._jsc.sc(), rdd.id(), threading.Event(), threading.Event()

    def watch() -> None:
        pause = seconds
        while not ended.wait(pause) and not is_late.is_set():
            pause = _GLANCE_SECONDS
            try:
                if (stage := _late_stage(context, number, seconds)) is not None:
                    is_late.set()
                    context.cancelStage(stage)
            except Py4JError as error:
                _log.info("A job's tasks cannot be timed: %r", error)

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        return rdd.collect()
    except Py4JJavaError as error:
        if is_late.is_set() and is_cancellation(error):
            raise TimeoutError from None
        raise
    finally:
        ended.set()
        watcher.join()


def _late_stage(context: Any, rdd: int, seconds: float) -> int | None:
    """The stage of this RDD, if one of its tasks has been running for so long."""
    store, latest = context.statusStore(), (time.time() - seconds) * 1000
    for stage in items(store.activeStages()):
        if stage.rddIds().contains(rdd):
            tasks = items(store.taskList(stage.stageId(), stage.attemptId(), stage.numTasks()))
            if any(task.status() == "RUNNING" and task.launchTime().getTime() < latest for task in tasks):
                return int(stage.stageId())
    return None


def before_stop(sc: SparkContext, action: Callable[[], None]) -> None:
    """Have `action` run first when the context is stopped."""
    stop = sc.stop

    def act_and_stop() -> None:
        try:
            action()
        finally:
            stop()

    sc.stop = act_and_stop  # type: ignore[method-assign]


def forget_accumulator(accumulator: Accumulator[Any]) -> None:
    """Take an accumulator out of PySpark's registry, which would keep it for ever."""
    _accumulatorRegistry.pop(accumulator.aid, None)


class ShuffleWatch:
    """Tells when a job is using one of Spark's shuffles, and when Spark's cleaner frees it.

    The JVM may need a shuffle after its Python objects are gone, so this watches the very object that the cleaner does.
    """

    def __init__(self, sc: SparkContext) -> None:
        jvm: Any = sc._jvm
        self._jvm = jvm
        self._stages = sc._jsc.sc().dagScheduler().shuffleIdToMapStage()
        self._cleared = self._jvm.java.lang.ref.ReferenceQueue()
        self._numbers = self._jvm.java.util.concurrent.ConcurrentHashMap()

    def add(self, dependency: Any) -> int:
        """Watch a shuffle, and return Spark's number for it."""
        number = int(dependency.shuffleId())
        self._numbers.put(self._jvm.java.lang.ref.WeakReference(dependency, self._cleared), number)
        return number

    def in_use(self) -> set[int] | None:
        """The shuffles that running jobs use, or None if the scheduler was changing its books just then."""
        try:
            return {int(number) for number in self._stages.keySet().mkString(" ").split()}
        except Py4JError as error:
            _log.debug("The shuffles in use could not be listed: %r", error)
            return None

    def freed(self) -> list[int]:
        """The watched shuffles that have been freed since the last call."""
        numbers = []
        while (reference := self._cleared.poll()) is not None:
            numbers.append(self._numbers.remove(reference))
        return numbers


class FinishedStage(NamedTuple):
    """What a finished stage did."""

    seconds: float
    wrote_shuffle: bool
    read_shuffle: bool
    remote_bytes: int


def stages_of_group(sc: SparkContext, group: str) -> list[FinishedStage]:
    """The stages that the finished jobs of a job group ran."""
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    return _finished_stages(sc, sc.statusTracker().getJobIdsForGroup(group))


def recent_stages(sc: SparkContext, jobs: int) -> list[FinishedStage]:
    """The finished stages of so many of the latest jobs."""
    latest = sc._jsc.sc().statusStore().jobsList(None).take(jobs)
    return _finished_stages(sc, [latest.apply(index).jobId() for index in range(latest.size())])


def _finished_stages(sc: SparkContext, job_ids: Iterable[int]) -> list[FinishedStage]:
    store, stages = sc._jsc.sc().statusStore(), []
    jobs = filter(None, map(sc.statusTracker().getJobInfo, job_ids))
    for number in {number for job in jobs for number in job.stageIds}:
        data = store.lastStageAttempt(number)
        if data.submissionTime().isDefined() and data.completionTime().isDefined():
            seconds = (data.completionTime().get().getTime() - data.submissionTime().get().getTime()) / 1000
            stages.append(
                FinishedStage(
                    seconds, data.shuffleWriteBytes() > 0, data.shuffleReadBytes() > 0, data.shuffleRemoteBytesRead()
                )
            )
    return stages
