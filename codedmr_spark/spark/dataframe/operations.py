"""Spark's DataFrame operations, with Spark's signatures, as thin layers over the coded shuffle.

Each is first called as Spark's own. That checks the arguments, resolves the keys, and is the result if the shuffle is
left to Spark. Otherwise the shuffle is put into that plan, and Spark's own operators still do the work.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, GroupedData

from codedmr_spark.exchange.logs import tolerating
from codedmr_spark.spark import fallbacks
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.dataframe import reports
from codedmr_spark.spark.dataframe.shuffle import PlanShuffle, Shuffled, planning
from codedmr_spark.spark.private import sql
from codedmr_spark.spark.private.plan_compiler import PlanCompiler
from codedmr_spark.spark.private.plans import Plans
from codedmr_spark.spark.private.sql import Plan
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.settings import Settings

_log = logging.getLogger(__name__)


class CodedDataFrame:
    """What `coded(df)` returns. Each method gives what Spark's own gives."""

    def __init__(self, data: DataFrame, settings: Settings) -> None:
        self.data = data
        self.settings = settings
        self._plans = Plans(data.sparkSession)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(DataFrame, name):
            raise AttributeError(
                f"{name} is not a coded shuffle. Call it on the DataFrame itself, and put coded() around the result."
            )
        raise AttributeError(name)

    def repartition(self, numPartitions: int | Column | str, *cols: Column | str) -> DataFrame:
        """Spark's `repartition`, coded."""
        stock = self.data.repartition(numPartitions, *cols)

        def build() -> tuple[DataFrame, list[ShuffleState]]:
            plan = sql.plan_of(stock)
            keys, partitions, counted = sql.request(plan)
            if not counted and all(map(sql.is_constant, keys)):
                raise LeftToSpark(None, "There is no key to shuffle by.")
            shuffle = self._shuffle(sql.inputs(plan)[0], "repartition")
            leaf, state = shuffle.by_keys(keys, partitions) if keys else shuffle.in_turn(plan, partitions)
            return self._plans.frame(self._plans.with_operator(plan, leaf)), [state]

        return self._or_spark("repartition", stock, build)

    def groupBy(self, *cols: Any) -> GroupedData:
        """Spark's `groupBy`, coded."""
        stock = self.data.groupBy(*cols)
        counted = None
        # Spark raises this only once it is asked for an aggregate.
        with tolerating(AnalysisException, _log, "groupBy has keys that Spark will refuse", logging.DEBUG):
            counted = stock.count()

        def build() -> tuple[DataFrame, list[ShuffleState]]:
            if counted is None:
                raise LeftToSpark(None, "Spark cannot group by these keys.")
            shuffle = self._shuffle(sql.plan_of(self.data), "groupBy")
            leaf, state = shuffle.for_operator(sql.group_keys(sql.plan_of(counted)), alone=True)
            return self._plans.frame(leaf), [state]

        return self._or_spark("groupBy", self._plans.copy(self.data), build).groupBy(*cols)

    def dropDuplicates(self, subset: list[str] | None = None) -> DataFrame:
        """Spark's `dropDuplicates`, coded."""
        return self._deduplicate("dropDuplicates", self.data.dropDuplicates(subset))

    def distinct(self) -> DataFrame:
        """Spark's `distinct`, coded."""
        return self._deduplicate("distinct", self.data.distinct())

    groupby = groupBy
    drop_duplicates = dropDuplicates

    def join(
        self,
        other: "DataFrame | CodedDataFrame",
        on: str | list[str] | Column | list[Column] | None = None,
        how: str | None = None,
    ) -> DataFrame:
        """Spark's `join`, coded. Each side has a shuffle of its own, so one may be left to Spark and the other not."""
        stock = self.data.join(other.data if isinstance(other, CodedDataFrame) else other, on, how)

        def build() -> tuple[DataFrame, list[ShuffleState]]:
            plan = sql.plan_of(stock)
            sides = sql.inputs(plan)
            if any(map(sql.asks_for_broadcast, sides)):
                raise LeftToSpark(None, "One side is to be broadcast, so the join needs no shuffle.")
            if not (keys := self._plans.join_keys(plan)):
                raise LeftToSpark(None, "The join compares no keys for equality, so it needs no shuffle.")
            leaves, states = zip(*map(self._side, sides, keys, ("join (left)", "join (right)")))
            joined = self._plans.with_inputs(plan, leaves)
            if all(leaf is not side for leaf, side in zip(leaves, sides)):
                self._check_paired(joined, states)
            return self._plans.frame(joined), list(states)

        return self._or_spark("join", stock, build)

    def _side(self, source: Plan, keys: Sequence[sql.Expression], name: str) -> Shuffled:
        try:
            with planning():
                return self._shuffle(source, name).for_operator(keys, alone=False)
        except LeftToSpark as why:
            return Shuffled(source, self._leave(name, why))

    def _check_paired(self, joined: Plan, states: Sequence[ShuffleState]) -> None:
        if PlanCompiler(self.data.sparkSession).query(joined).has_shuffle():
            for state in states:
                Application.of(self._plans.sc).discard(state)
            raise LeftToSpark(*fallbacks.KEY_NOT_CODABLE(what="this condition"))

    def _deduplicate(self, name: str, stock: DataFrame) -> DataFrame:
        def build() -> tuple[DataFrame, list[ShuffleState]]:
            plan = sql.plan_of(stock)
            leaf, state = self._shuffle(sql.inputs(plan)[0], name).for_operator(sql.group_keys(plan), alone=True)
            return self._plans.frame(self._plans.with_inputs(plan, [leaf])), [state]

        return self._or_spark(name, stock, build)

    def _or_spark(
        self, name: str, stock: DataFrame, build: Callable[[], tuple[DataFrame, list[ShuffleState]]]
    ) -> DataFrame:
        try:
            if not self.settings.enabled:
                raise LeftToSpark(None, "enabled is false.")
            if stock.isStreaming:
                raise LeftToSpark(*fallbacks.STREAMING())
            with planning():
                result, states = build()
        except LeftToSpark as why:
            result, states = stock, [self._leave(name, why)]
        reports.attach(states, result)
        return result

    def _shuffle(self, source: Plan, name: str) -> PlanShuffle:
        return PlanShuffle(self.data.sparkSession, source, self.settings, name)

    def _leave(self, name: str, why: LeftToSpark) -> ShuffleState:
        return Application.of(self._plans.sc).leave_to_spark(name, self.settings, why)
