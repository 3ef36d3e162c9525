"""Spark's RDD shuffles, with Spark's signatures, as thin layers over the coded shuffle."""

import copy
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeAlias

from pyspark import RDD
from pyspark.rdd import portable_hash
from pyspark.resultiterable import ResultIterable

from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import rdds
from codedmr_spark.rdd import joins, ranges, rounds
from codedmr_spark.rdd.records import grouping, sorting
from codedmr_spark.rdd.records.bucketing import Bucketer
from codedmr_spark.rdd.stock import stock_methods
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.builder import Shuffle
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.tasks.trials import Framer

P = ParamSpec("P")
Unary: TypeAlias = Callable[[Any], Any]
Binary: TypeAlias = Callable[[Any, Any], Any]
Other: TypeAlias = "RDD[Any] | CodedRDD"

OPERATIONS: list[str] = []
_building: ContextVar[ShuffleState | None] = ContextVar("building", default=None)
"""The shuffle of the operation that the user called, which may call others."""


def _same(value: Any) -> Any:
    return value


def _plain(value: Any) -> Any:
    return value.rdd if isinstance(value, CodedRDD) else value


def _or_spark(method: Callable[Concatenate["CodedRDD", P], RDD[Any]]) -> Callable[Concatenate["CodedRDD", P], RDD[Any]]:
    """If the shuffle is left to Spark, the operation that the user called runs as Spark's own."""
    name = method.__name__
    OPERATIONS.append(name)

    @wraps(method)
    def operation(self: "CodedRDD", /, *args: P.args, **kwargs: P.kwargs) -> RDD[Any]:
        if _building.get():
            return method(self, *args, **kwargs)

        def ours(state: ShuffleState) -> RDD[Any]:
            if not self.settings.enabled:
                raise LeftToSpark(None, "enabled is false.")
            token = _building.set(state)
            try:
                return method(self, *args, **kwargs)
            finally:
                _building.reset(token)

        def sparks() -> RDD[Any]:
            result: RDD[Any] = getattr(self.rdd, name)(*map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()})
            return result

        with stock_methods():
            return Application.of(self.rdd.context).build(name, self.settings, self.rdd, ours, sparks)

    return operation


class CodedRDD:
    """What `coded(rdd)` returns. Each method gives an ordinary RDD."""

    def __init__(self, rdd: RDD[Any], settings: Settings) -> None:
        self.rdd = rdd
        self.settings = settings

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(RDD, name):
            raise AttributeError(
                f"{name} is not a coded shuffle. Call it on the RDD itself, and put coded() around the result."
            )
        raise AttributeError(name)

    @_or_spark
    def partitionBy(self, numPartitions: int | None, partitionFunc: Unary = portable_hash) -> RDD[Any]:
        """Spark's `partitionBy`, coded."""
        bucketer = self._bucketer([self.rdd], numPartitions, partitionFunc)
        return self._shuffle([self.rdd], bucketer, bucketer.flat).mapPartitions(grouping.pairs, True)

    @_or_spark
    def repartition(self, numPartitions: int) -> RDD[Any]:
        """Spark's `repartition`, coded. Each record goes to the partition that Spark would give it."""
        if not numPartitions > 0:
            return self.rdd.repartition(numPartitions)  # It raises Spark's own error.
        if self.settings.redundancy == "auto":  # Before dealing, which asks the JVM about each split.
            auto.check_network(Application.of(self.rdd.context), self.settings)
        pairs = rounds.dealt(self.rdd, numPartitions)
        bucketer = Bucketer(numPartitions, portable_hash, rdds.worker_memory(self.rdd), by_position=True)
        return self._shuffle([pairs], bucketer, bucketer.flat, keyed=False).mapPartitions(grouping.values)

    def coalesce(self, numPartitions: int, shuffle: bool = False) -> RDD[Any]:
        """Spark's `coalesce`. With `shuffle` it is `repartition`, and without there is nothing to code or report."""
        if shuffle:
            return self.repartition(numPartitions)
        with stock_methods():
            return self.rdd.coalesce(numPartitions)

    @_or_spark
    def groupByKey(self, numPartitions: int | None = None, partitionFunc: Unary = portable_hash) -> RDD[Any]:
        """Spark's `groupByKey`, coded."""
        return self._group([self.rdd], numPartitions, partitionFunc).mapValues(ResultIterable)

    @_or_spark
    def combineByKey(
        self,
        createCombiner: Unary,
        mergeValue: Binary,
        mergeCombiners: Binary,
        numPartitions: int | None = None,
        partitionFunc: Unary = portable_hash,
    ) -> RDD[Any]:
        """Spark's `combineByKey`, coded."""
        bucketer = self._bucketer([self.rdd], numPartitions, partitionFunc)
        framer = partial(bucketer.combined, create=createCombiner, merge=mergeValue)
        frames = self._begin([self.rdd], framer, bucketer.partitions, combines=True).run(framer, bucketer.choose)
        return frames.mapPartitions(partial(grouping.combine, merge=mergeCombiners, memory=bucketer.memory), True)

    @_or_spark
    def reduceByKey(
        self, func: Binary, numPartitions: int | None = None, partitionFunc: Unary = portable_hash
    ) -> RDD[Any]:
        """Spark's `reduceByKey`, coded."""
        return self.combineByKey(_same, func, func, numPartitions, partitionFunc)

    @_or_spark
    def aggregateByKey(
        self,
        zeroValue: Any,
        seqFunc: Binary,
        combFunc: Binary,
        numPartitions: int | None = None,
        partitionFunc: Unary = portable_hash,
    ) -> RDD[Any]:
        """Spark's `aggregateByKey`, coded."""

        def start(value: Any) -> Any:
            return seqFunc(copy.deepcopy(zeroValue), value)

        return self.combineByKey(start, seqFunc, combFunc, numPartitions, partitionFunc)

    @_or_spark
    def foldByKey(
        self, zeroValue: Any, func: Binary, numPartitions: int | None = None, partitionFunc: Unary = portable_hash
    ) -> RDD[Any]:
        """Spark's `foldByKey`, coded."""
        return self.aggregateByKey(zeroValue, func, func, numPartitions, partitionFunc)

    @_or_spark
    def groupBy(self, f: Unary, numPartitions: int | None = None, partitionFunc: Unary = portable_hash) -> RDD[Any]:
        """Spark's `groupBy`, coded."""
        return self._of(self.rdd.keyBy(f)).groupByKey(numPartitions, partitionFunc)

    @_or_spark
    def distinct(self, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `distinct`, coded."""
        return self._of(_as_keys(self.rdd)).reduceByKey(lambda first, _: first, numPartitions).keys()

    @_or_spark
    def repartitionAndSortWithinPartitions(
        self,
        numPartitions: int | None = None,
        partitionFunc: Unary = portable_hash,
        ascending: bool = True,
        keyfunc: Unary = _same,
    ) -> RDD[Any]:
        """Spark's `repartitionAndSortWithinPartitions`, coded."""
        bucketer = self._bucketer([self.rdd], numPartitions, partitionFunc)
        return _sorted(self._shuffle([self.rdd], bucketer, bucketer.flat), bucketer, ascending, keyfunc)

    @_or_spark
    def sortByKey(self, ascending: bool = True, numPartitions: int | None = None, keyfunc: Unary = _same) -> RDD[Any]:
        """Spark's `sortByKey`, coded. Like Spark's, it samples the input when it is called."""
        partitions = rdds.default_partitions([self.rdd]) if numPartitions is None else numPartitions
        if partitions <= 1:
            raise LeftToSpark(None, "A sort into one partition needs no shuffle.")
        memory, order = rdds.worker_memory(self.rdd), None if keyfunc is _same else keyfunc
        try:
            shuffle = self._begin([self.rdd], Bucketer(1, _anywhere, memory).flat, partitions)
        except LeftToSpark as why:
            if not order or (self.settings.strict and why.code):
                raise
            # With a keyfunc, Spark's bounds would be wrong.
            if (sample := ranges.sample_keys(self.rdd, partitions, None)) is None:
                return self._by_spark(why, self.rdd)
            function = ranges.range_function(sample, partitions, ascending, order)
            return self._by_spark(
                why, self.rdd.repartitionAndSortWithinPartitions(partitions, function, ascending, order)
            )
        if (sample := ranges.sample_keys(self.rdd, partitions, shuffle)) is None:
            return self._by_spark(LeftToSpark(None, "The input is empty."), self.rdd)
        bucketer = Bucketer(partitions, ranges.range_function(sample, partitions, ascending, order), memory)
        return _sorted(shuffle.run(bucketer.flat, bucketer.choose, was_read=True), bucketer, ascending, keyfunc)

    @_or_spark
    def sortBy(self, keyfunc: Unary, ascending: bool = True, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `sortBy`, coded."""
        return self._of(self.rdd.keyBy(keyfunc)).sortByKey(ascending, numPartitions).values()

    @_or_spark
    def cogroup(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `cogroup`, coded."""
        return self._both(other, numPartitions).mapValues(joins.cogrouped)

    @_or_spark
    def join(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `join`, coded."""
        return self._join(other, numPartitions, keep_left=False, keep_right=False)

    @_or_spark
    def leftOuterJoin(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `leftOuterJoin`, coded."""
        return self._join(other, numPartitions, keep_left=True, keep_right=False)

    @_or_spark
    def rightOuterJoin(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `rightOuterJoin`, coded."""
        return self._join(other, numPartitions, keep_left=False, keep_right=True)

    @_or_spark
    def fullOuterJoin(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `fullOuterJoin`, coded."""
        return self._join(other, numPartitions, keep_left=True, keep_right=True)

    @_or_spark
    def subtractByKey(self, other: Other, numPartitions: int | None = None) -> RDD[Any]:
        """Spark's `subtractByKey`, coded."""
        return self._both(other, numPartitions).flatMapValues(joins.only_left)

    @_or_spark
    def intersection(self, other: Other) -> RDD[Any]:
        """Spark's `intersection`, coded."""
        both = self._of(_as_keys(self.rdd)).cogroup(_as_keys(_plain(other)))
        return both.filter(lambda pair: all(pair[1])).keys()

    def _of(self, rdd: RDD[Any]) -> "CodedRDD":
        return CodedRDD(rdd, self.settings)

    def _join(self, other: Other, partitions: int | None, *, keep_left: bool, keep_right: bool) -> RDD[Any]:
        return self._both(other, partitions).flatMapValues(partial(joins.matches, keep_left, keep_right))

    def _both(self, other: Other, partitions: int | None) -> RDD[Any]:
        """Each key with its values of both sides, as `(side, value)`."""
        inputs = [self.rdd.mapValues(lambda value: (0, value)), _plain(other).mapValues(lambda value: (1, value))]
        if self.rdd.partitioner and self.rdd.partitioner == inputs[1].partitioner:
            inputs = [inputs[0].union(inputs[1])]  # Spark pairs their partitions, and may need no shuffle.
        return self._group(inputs, partitions, portable_hash)

    def _group(self, inputs: Sequence[RDD[Any]], partitions: int | None, function: Unary) -> RDD[Any]:
        bucketer = self._bucketer(inputs, partitions, function)
        frames = self._shuffle(inputs, bucketer, bucketer.grouped)
        return frames.mapPartitions(partial(grouping.group, memory=bucketer.memory), True)

    def _bucketer(self, inputs: Sequence[RDD[Any]], partitions: int | None, function: Unary) -> Bucketer:
        count = rdds.default_partitions(inputs) if partitions is None else partitions
        if len(inputs) == 1 and rdds.is_partitioned(inputs[0], count, function):
            raise LeftToSpark(None, "The input is partitioned so already, and needs no shuffle.")
        return Bucketer(count, function, rdds.worker_memory(self.rdd))

    def _shuffle(
        self,
        inputs: Sequence[RDD[Any]],
        bucketer: Bucketer,
        framer: Framer,
        *,
        keyed: bool = True,
    ) -> RDD[bytes]:
        return self._begin(inputs, framer, bucketer.partitions).run(framer, bucketer.choose if keyed else None)

    def _begin(self, inputs: Sequence[RDD[Any]], framer: Framer, partitions: int, *, combines: bool = False) -> Shuffle:
        return Shuffle(inputs, framer, partitions, self.settings, _state(), combines=combines)

    def _by_spark(self, why: LeftToSpark, result: RDD[Any]) -> RDD[Any]:
        app, state = Application.of(self.rdd.context), _state()
        app.leave_to_spark(state.draft.name, self.settings, why, state)
        if result is not self.rdd or not app.find(result):
            app.attach(state, result)
        return result


def _state() -> ShuffleState:
    state = _building.get()
    assert state
    return state


def _anywhere(_: Any) -> int:
    return 0


def _sorted(frames: RDD[bytes], bucketer: Bucketer, ascending: bool, keyfunc: Unary) -> RDD[Any]:
    order = None if keyfunc is _same else keyfunc
    sort = partial(sorting.sort, keyfunc=order, descending=not ascending, memory=bucketer.memory)
    return frames.mapPartitions(sort, True)


def _as_keys(rdd: RDD[Any]) -> RDD[Any]:
    return rdd.map(lambda record: (record, None))
