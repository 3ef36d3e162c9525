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
from codedmr_spark.spark import fallbacks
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
    """A plan to put in the place of the input's, and its shuffle."""

    plan: Plan
    state: ShuffleState


@contextmanager
def planning() -> Iterator[None]:
    """Leave the shuffle to Spark if the block fails to plan it.

    If the fault is the job's, the action raises it again.
    """
    try:
        yield
    except (Py4JError, PySparkException, KeyError, TypeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise LeftToSpark(*fallbacks.PLAN_FAILED(error=cause)) from error


class PlanShuffle:
    """Shuffles the rows of one plan. Making one, and each method, raises `LeftToSpark` if they cannot be coded."""

    def __init__(self, session: SparkSession, source: Plan, settings: Settings, name: str) -> None:
        self._source, self._settings, self._name = source, settings, name
        self._columns = [_layout(column) for column in sql.columns(source)]
        if sql.is_observed(source):
            raise LeftToSpark(*fallbacks.OBSERVED_INPUT())
        self._compiler = PlanCompiler(session)
        if not self._compiler.arrow_works():
            raise LeftToSpark(*fallbacks.ARROW_UNAVAILABLE())
        self._query = self._compiler.query(source)

    def by_keys(self, keys: Sequence[Expression], partitions: int, *, forgiving: bool = False) -> Shuffled:
        """Hash the rows by keys.

        With `forgiving`, an error in a key is left to the operator above, which may skip that row.
        """
        compiler = self._compiler
        for key in keys:
            if _COLLATED.search(sql.type_json(key)):
                raise LeftToSpark(*fallbacks.COLLATED_KEY(key=sql.label(key)))
        self._check_unshuffled()
        # Keys are computed above a scan, so that the optimiser cannot compute a column once more for its hash.
        scan = compiler.scan(self._source, self._query.rows())
        partitioning, declared = compiler.partitioning(scan, keys, partitions)
        for key in () if declared else keys:
            if '"type":"map"' in sql.type_json(key):
                raise LeftToSpark(*fallbacks.KEY_NOT_CODABLE(what=f"the key {sql.label(key)}, a computed map"))
        return self._run(
            compiler.with_partition_column(scan, partitioning, forgiving=forgiving),
            partial(_by_keys, self._columns),
            partitions,
            partitioning if declared else None,
            keys,
        )

    def for_operator(self, keys: Sequence[Expression], *, alone: bool) -> Shuffled:
        """Put equal keys together for an operator, which has this input `alone` or pairs it with another."""
        for key in keys:
            if not sql.is_function_of(key, self._source):
                raise LeftToSpark(*fallbacks.KEY_NOT_CODABLE(what=f"the key {sql.label(key)}"))
        if all(map(sql.is_constant, keys)):
            raise LeftToSpark(None, "There is no key to shuffle by.")
        partitions = self._compiler.default_partitions()
        if self._compiler.is_clustered(self._query, keys, None if alone else partitions):
            raise LeftToSpark(None, "The input is partitioned so already, and needs no shuffle.")
        keys = [key for key in keys if not (alone and sql.is_constant(key))]
        return self.by_keys(keys, partitions, forgiving=True)

    def in_turn(self, repartition: Plan, partitions: int) -> Shuffled:
        """Deal the rows out as `repartition`, Spark's own plan over the same input, would."""
        if partitions == 1:
            return self.by_keys([], 1)
        self._check_unshuffled()
        if not (dealt := self._compiler.query(repartition).dealt_rows()):
            raise LeftToSpark(None, "Spark finds nothing to shuffle.")
        rows, splits = dealt
        bucketer = partial(_in_turn, self._columns, partitions, self._compiler.first_turns(splits, partitions))
        return self._run(self._compiler.scan(self._source, rows), bucketer, partitions, None, [])

    def _check_unshuffled(self) -> None:
        if self._query.has_shuffle():
            raise LeftToSpark(*fallbacks.INPUT_IS_SHUFFLED())

    def _run(
        self,
        plan: Plan,
        bucketer: _Bucketer,
        partitions: int,
        declared: Partitioning | None,
        keys: Sequence[Expression],
    ) -> Shuffled:
        compiler = self._compiler
        app, read = Application.of(compiler.sc), compiler.reader(self._source)
        pairs = compiler.batches(plan).mapPartitionsWithIndex(bucketer)
        code = compiler.user_code(self._query, keys)
        frames = shuffle_frames(
            [pairs], partitions, self._settings, self._name, plain_sql=not code.runs, sql_may_count=code.may_count
        )
        state = app.find(frames)
        assert state
        try:
            return Shuffled(Plans(compiler.session).stand_in(self._source, read(frames), declared), state)
        except BaseException:
            app.discard(state)
            raise


def _layout(column: dict[str, Any]) -> Any:
    try:
        return arrow.layout(column["type"])
    except arrow.NotCarried as error:
        raise LeftToSpark(*fallbacks.TYPE_NOT_CARRIED(type=error, column=column["name"])) from None


def _by_keys(columns: list[Any], _: int, batches: Iterable[bytes]) -> Iterable[tuple[int, bytes]]:
    return arrow.by_last_column(batches, columns)


def _in_turn(
    columns: list[Any], partitions: int, firsts: list[int], split: int, batches: Iterable[bytes]
) -> Iterable[tuple[int, bytes]]:
    return arrow.in_turn(batches, columns, partitions, firsts[split])
