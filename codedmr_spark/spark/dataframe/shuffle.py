"""One coded shuffle of the rows of a Spark SQL plan.

Rows go into Arrow and come out of it in the JVM, and Spark's own expression gives each its partition. So the result
has Spark's placement, which is declared to the optimiser. Whatever is in doubt raises `LeftToSpark`.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from codedmr_spark.records import arrow
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private import sql
from codedmr_spark.spark.private.plan_compiler import PlanCompiler
from codedmr_spark.spark.private.plans import Plans
from codedmr_spark.spark.private.sql import Expression, Partitioning, Plan
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.shuffle.builder import shuffle_frames

_COLLATED = re.compile(r' collate |"__COLLATIONS"')
_Bucketer = Callable[[int, Iterable[bytes]], Iterable[tuple[int, bytes]]]


class Shuffled(NamedTuple):
    """A plan to put in the place of the input's, and the record of its shuffle."""

    plan: Plan
    record: ShuffleState


@contextmanager
def planning() -> Iterator[None]:
    """If the fault is the job's, Spark raises it again at the action. If it is this version's, Spark does the job."""
    try:
        yield
    except (Py4JError, PySparkException, KeyError, TypeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise LeftToSpark("plan-failed", f"This Spark could not plan the coded shuffle: {cause}") from error


class PlanShuffle:
    """Making one raises `LeftToSpark` if the input cannot be coded, and so can each method."""

    def __init__(self, session: SparkSession, source: Plan, settings: Settings, name: str) -> None:
        self._source, self._settings, self._name = source, settings, name
        self._columns = [_layout(column) for column in sql.columns(source)]
        if sql.is_observed(source):
            raise LeftToSpark(
                "observed-input", "The input has observe(), whose metrics would be lost. Observe the result instead."
            )
        self._shop = PlanCompiler(session)
        if not self._shop.arrow_works():
            raise LeftToSpark("arrow-unavailable", "Spark 3 cannot use Arrow on this Java. Use Java 17, or Spark 4.")
        self._query = self._shop.query(source)

    def by_keys(self, keys: Sequence[Expression], partitions: int, *, forgiving: bool = False) -> Shuffled:
        """With `forgiving`, an error in a key is left to the operator above, which may never meet that row."""
        shop = self._shop
        for key in keys:
            if _COLLATED.search(sql.type_json(key)):
                raise LeftToSpark("collated-key", f"The key {sql.label(key)} has a collation.")
        self._check_unshuffled()
        # Keys are computed above a scan, so that the optimiser cannot compute a column once more for its hash.
        scan = shop.scan(self._source, self._query.rows())
        partitioning, declared = shop.partitioning(scan, keys, partitions)
        for key in () if declared else keys:
            if '"type":"map"' in sql.type_json(key):
                raise LeftToSpark("key-not-codable", f"The key {sql.label(key)} is a computed map. Make it a column.")
        return self._run(
            shop.with_partition_column(scan, partitioning, forgiving=forgiving),
            partial(_by_keys, self._columns),
            partitions,
            partitioning if declared else None,
            keys,
        )

    def for_operator(self, keys: Sequence[Expression], *, alone: bool) -> Shuffled:
        """Put equal keys together for an operator, which has this input `alone` or pairs it with another."""
        for key in keys:
            if not sql.is_function_of(key, self._source):
                raise LeftToSpark(
                    "key-not-codable",
                    f"Spark would shuffle again for the key {sql.label(key)}. Make it a column first, with withColumn.",
                )
        if all(map(sql.is_constant, keys)):
            raise LeftToSpark(None, "There is no key to shuffle by.")
        partitions = self._shop.default_partitions()
        if self._shop.is_clustered(self._query, keys, None if alone else partitions):
            raise LeftToSpark(None, "The input is partitioned so already, and needs no shuffle.")
        keys = [key for key in keys if not (alone and sql.is_constant(key))]
        return self.by_keys(keys, partitions, forgiving=True)

    def in_turn(self, repartition: Plan, partitions: int) -> Shuffled:
        """Deal the rows out as `repartition`, Spark's own plan over the same input, would."""
        if partitions == 1:
            return self.by_keys([], 1)
        self._check_unshuffled()
        if not (dealt := self._shop.query(repartition).dealt_rows()):
            raise LeftToSpark(None, "Spark finds nothing to shuffle.")
        rows, splits = dealt
        bucketer = partial(_in_turn, self._columns, partitions, self._shop.first_turns(splits, partitions))
        return self._run(self._shop.scan(self._source, rows), bucketer, partitions, None, [])

    def _check_unshuffled(self) -> None:
        if self._query.shuffles():
            raise LeftToSpark(
                "input-is-shuffled",
                "Spark shuffles to compute the input, and every replica would fetch that again. "
                "Cache the input to have it coded.",
            )

    def _run(
        self,
        plan: Plan,
        bucketer: _Bucketer,
        partitions: int,
        declared: Partitioning | None,
        keys: Sequence[Expression],
    ) -> Shuffled:
        shop = self._shop
        app, read = Application.of(shop.sc), shop.reader(self._source)
        pairs = shop.batches(plan).mapPartitionsWithIndex(bucketer)
        code = shop.user_code(self._query, keys)
        frames = shuffle_frames(
            [pairs], partitions, self._settings, self._name, plain_sql=not code.runs, sql_may_count=code.may_count
        )
        record = app.find(frames)
        assert record
        try:
            return Shuffled(Plans(shop.session).stand_in(self._source, read(frames), declared), record)
        except BaseException:
            app.discard(record)
            raise


def _layout(column: dict[str, Any]) -> Any:
    try:
        return arrow.layout(column["type"])
    except arrow.NotCarried as error:
        raise LeftToSpark(
            "type-not-carried",
            f"Arrow cannot carry the type {error} of the column {column['name']}. Drop the column, or cast it.",
        ) from None


def _by_keys(columns: list[Any], _: int, batches: Iterable[bytes]) -> Iterable[tuple[int, bytes]]:
    return arrow.by_last_column(batches, columns)


def _in_turn(
    columns: list[Any], partitions: int, firsts: list[int], split: int, batches: Iterable[bytes]
) -> Iterable[tuple[int, bytes]]:
    return arrow.in_turn(batches, columns, partitions, firsts[split])
