"""`coded(df)`: a DataFrame whose plan carries a mark, so that the rule codes the next exchange of its rows.

Spark analyses and optimises the query as if there were no mark. The operations that shuffle also look at Spark's plan
for them at once, so that a report, a fallback or an error is there before any action.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from pyspark.sql import Column, DataFrame, GroupedData

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import sessions
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.sql import eligibility, plans, reports
from codedmr_spark.sql.coding import Mark, SqlCoding, planning
from codedmr_spark.sql.rule import Findings

_Result = TypeVar("_Result", bound=DataFrame | GroupedData)
_NOT_SHUFFLED = "Spark needs no shuffle for it: a side is broadcast, or the input is partitioned so already."


class CodedDataFrame(sessions.ClassicDataFrame):
    """What `coded(df)` returns. Each method gives what Spark's own gives."""

    def __new__(cls, data: DataFrame, settings: Settings) -> "CodedDataFrame":
        """PySpark's own would make a plain DataFrame."""
        return object.__new__(cls)

    def __init__(self, data: DataFrame, settings: Settings) -> None:
        data = _unmarked(data)
        vars(self).update({name: value for name, value in vars(data).items() if name not in ("_jdf", "rdd")})
        self.data = data
        self.settings = settings
        self._lazy_rdd = None
        self._coding = SqlCoding.of(data.sparkSession.sparkContext)

    @cached_property
    def _jdf(self) -> Any:
        """The marked plan, for every method that is not one of those below."""
        mark = self._coding.new_mark("exchange", self.settings)
        marked = self._marked(self.data, mark)
        if mark.settings.enabled:
            self._settle(mark, self.data, lambda: marked.repartition(2))
        reports.attach([mark], marked)
        return marked._jdf

    def repartition(self, numPartitions: int | Column | str, *cols: Column | str) -> DataFrame:
        """Spark's `repartition`, coded."""
        return self._coded({"repartition": self.data}, lambda data: data[0].repartition(numPartitions, *cols))

    def groupBy(self, *cols: Any) -> GroupedData:
        """Spark's `groupBy`, coded."""
        if not cols:  # Only the aggregate will tell if it shuffles by a key, as a distinct count does.
            return super().groupBy()
        return self._coded({"groupBy": self.data}, lambda data: data[0].groupBy(*cols))

    def dropDuplicates(self, subset: list[str] | None = None) -> DataFrame:
        """Spark's `dropDuplicates`, coded."""
        return self._coded({"dropDuplicates": self.data}, lambda data: data[0].dropDuplicates(subset))

    def distinct(self) -> DataFrame:
        """Spark's `distinct`, coded."""
        return self._coded({"distinct": self.data}, lambda data: data[0].distinct())

    groupby = groupBy
    drop_duplicates = dropDuplicates

    def join(
        self,
        other: DataFrame,
        on: str | list[str] | Column | list[Column] | None = None,
        how: str | None = None,
    ) -> DataFrame:
        """Spark's `join`, coded. Each side has a shuffle of its own, so one may be left to Spark and the other not."""
        sides = {"join (left)": self.data, "join (right)": _unmarked(other)}
        return self._coded(sides, lambda data: data[0].join(data[1], on, how))

    def _coded(self, inputs: Mapping[str, DataFrame], operation: Callable[[list[DataFrame]], _Result]) -> _Result:
        operation([*inputs.values()])  # What Spark refuses, it refuses before anything is recorded.
        marks = [self._coding.new_mark(name, self.settings) for name in inputs]
        result = operation([*map(self._marked, inputs.values(), marks)])
        for mark, data in zip(marks, inputs.values()):
            if mark.settings.enabled and self._settle(mark, data, lambda: _as_frame(result)):
                mark.states = [self._coding.app.history.begin(self._planned(mark))]
        reports.attach(marks, sessions.grouped_frame(result) if isinstance(result, GroupedData) else result)
        return result

    def _marked(self, data: DataFrame, mark: Mark) -> DataFrame:
        marked = plans.copy(data)
        try:
            if not data.isStreaming and (self.settings.enabled or self._coding.installed is not None):
                with planning():
                    self._coding.rule.attach(data.sparkSession)
                    self._coding.rule.mark(marked, mark.number)
                    if mark.opts_out:
                        self._coding.rule.activate(mark.number)
            if not self.settings.enabled:
                raise LeftToSpark(None, "enabled is false.")
            if data.isStreaming:
                raise LeftToSpark(*fallbacks.STREAMING())
        except LeftToSpark as why:
            self._leave(mark, why)
        return marked

    def _settle(self, mark: Mark, data: DataFrame, shuffled: Callable[[], DataFrame]) -> bool:
        """Activate the mark on `data`, or record why not. `shuffled` makes a DataFrame that shuffles it."""
        app, rule = self._coding.app, self._coding.rule
        try:
            with planning():
                exchanges = self._exchanges(shuffled(), mark)
                inner = len(self._exchanges(self._marked(data, mark), mark)) if exchanges else 0
            if len(exchanges) <= inner:
                raise LeftToSpark(None, _NOT_SHUFFLED)
            # An operation such as a distinct count has a second exchange over its first.
            if reasons := eligibility.reasons(exchanges[inner], app.conf, self.settings, marked=True):
                raise LeftToSpark(*reasons[0])
            app.servers(self.settings)
        except LeftToSpark as why:
            self._leave(mark, why)
            return False
        rule.activate(mark.number)
        return True

    def _exchanges(self, data: DataFrame, mark: Mark) -> list[Findings]:
        found = self._coding.rule.survey(plans.copy(data), list(self._coding.app.history.results))
        return [findings for findings in found if mark.number in findings.marks]

    def _planned(self, mark: Mark) -> ShuffleReport:
        """The report of a shuffle that is yet to run."""
        settings = self.settings
        redundancy = 1 if settings.redundancy == "auto" else settings.redundancy
        return ShuffleReport(
            mark.name,
            servers=len(self._coding.app.servers(settings).roster),
            redundancy=redundancy,
            assignment=settings.assignment or redundancy,
            transport=settings.transport if settings.transport != "auto" else "multicast" if redundancy > 1 else "tcp",
        )

    def _leave(self, mark: Mark, why: LeftToSpark) -> None:
        mark.settings = replace(mark.settings, enabled=False)
        mark.states = [self._coding.app.leave_to_spark(mark.name, self.settings, why)]


def _unmarked(data: DataFrame) -> DataFrame:
    return data.data if isinstance(data, CodedDataFrame) else data


def _as_frame(result: DataFrame | GroupedData) -> DataFrame:
    return result.count() if isinstance(result, GroupedData) else result
