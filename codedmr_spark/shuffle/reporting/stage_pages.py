"""Write on the pages of running stages in Spark's UI.

Spark's scheduler hands a task's Python accumulators to the driver, and waits for them to be taken before it ends the
stage. What is written meanwhile goes out with the stage's last event, so the event log has it too.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from pyspark import SparkContext

from codedmr_spark.jvm.objects import jvm_of, scala_object

_REMARK = " [codedmr "


class StagePages:
    """The pages of an application's stages. Use it only while the scheduler waits for Python's accumulators."""

    def __init__(self, sc: SparkContext) -> None:
        jvm, new_id = jvm_of(sc), scala_object(sc, "org.apache.spark.util.AccumulatorContext").newId
        self._stages = sc._jsc.sc().dagScheduler().stageIdToStage()
        self._row, self._some = jvm.org.apache.spark.scheduler.AccumulableInfo, jvm.scala.Some
        self._none = jvm.scala.Option.empty()
        self._name = jvm.java.lang.Class.forName("org.apache.spark.scheduler.StageInfo").getDeclaredField("name")
        self._name.setAccessible(True)
        self._id_of = cache(lambda _: int(new_id()))

    def tasks(self, stage: int) -> int:
        """How many tasks a stage has."""
        return int(self._latest_attempt(stage).numTasks())

    def write(self, stage: int, remark: str, accumulators: Mapping[str, int]) -> None:
        """Put a remark after a stage's name, where lists of stages show it, and set rows of its accumulators."""
        info, some, none = self._latest_attempt(stage), self._some, self._none
        self._name.set(info, f"{info.name().partition(_REMARK)[0]}{_REMARK}{remark}]")
        for name, value in accumulators.items():
            number = self._id_of(name)
            info.accumulables().put(number, self._row(number, some(name), none, some(value), False, False, none))

    def _latest_attempt(self, stage: int) -> Any:
        return self._stages.apply(stage).latestInfo()
