"""The map side: records in, `(partition, frame)` out.

Each key goes where Spark's partition function sends it, and a split's values stay in order. Memory is bounded by
flushing, at points that depend on the records alone.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from pyspark.rdd import portable_hash
from pyspark.util import fail_on_stopiteration

from codedmr_spark.rdd.records.garbage import rare_collections
from codedmr_spark.rdd.records.sharing import SharedParts
from codedmr_spark.rdd.records.tables import Combiners, Groups
from codedmr_spark.rdd.records.windows import Window, once_settled
from codedmr_spark.records import routing
from codedmr_spark.records.chunks import Chunk
from codedmr_spark.records.weights import batches

Frames = Iterator[tuple[int, bytes]]
Batches = Iterable[tuple[Iterable[Any], int]]
Counts = Mapping[Any, int] | None
"""How many records each key stands for, once they are combined."""

_HASHED_PLAINLY = frozenset({str, bytes, int, float, bool})
"""Spark's `portable_hash` is `hash` for these, at several times the cost."""
_RECORDS_TO_JUDGE = 4096
_MOSTLY_DISTINCT = 0.7
_SPARK_SPILLS_AT = 0.9
"""The share of the memory up to which Spark's `groupByKey` keeps a split's values unpickled."""
_AMPLE_WEIGHT, _AMPLE_RECORDS = 256 << 10, 512
"""Frames this large compress as well as larger ones, whose records leave the processor's cache before their flush."""
_MUCH_WEIGHT = 12 << 20
"""Beyond this, waiting for more of the records costs more memory than it gains."""


class Buckets:
    """A buffer of pairs for each partition. `weight` estimates the bytes that they hold in all."""

    def __init__(self, partitions: int, choose: Callable[[Any], int]) -> None:
        self._choose = choose
        self._keys: list[list[Any]] = [[] for _ in range(partitions)]
        self._values: list[list[Any]] = [[] for _ in range(partitions)]
        self.weight = 0

    def add(self, pairs: Iterable[Any], heavy: int) -> None:
        """Put each pair in its key's partition. `heavy` is the weight of them all."""
        self._sort(pairs)
        self.weight += heavy

    def is_ample(self) -> bool:
        """Whether the average partition has enough for a frame of small records."""
        partitions = len(self._keys)
        if self.weight <= _AMPLE_WEIGHT * partitions:
            return False
        return self.weight > _MUCH_WEIGHT or sum(map(len, self._keys)) > _AMPLE_RECORDS * partitions

    def take(self, grouped: bool) -> Window:
        """Empty the buffers into a chunk for each partition that has pairs. `grouped` marks the values as lists."""
        window = Window(deque(), self.weight)
        for partition, keys in enumerate(self._keys):
            if keys:
                window.chunks.append((partition, Chunk(keys, self._values[partition], grouped)))
                self._keys[partition], self._values[partition] = [], []
        self.weight = 0
        return window

    def flush(self, grouped: bool) -> Frames:
        """As `take`, but gives frames."""
        return self.take(grouped).frames()

    @fail_on_stopiteration
    def _sort(self, pairs: Iterable[Any]) -> None:
        keys, values, count, choose = self._keys, self._values, len(self._keys), self._choose
        plain = _HASHED_PLAINLY if choose is portable_hash else frozenset()
        for key, value in pairs:
            partition = (hash(key) if type(key) in plain else choose(key)) % count
            keys[partition].append(key)
            values[partition].append(value)


@dataclass(frozen=True)
class Bucketer:
    """Turns one split's pairs into `(partition, frame)` pairs.

    `choose` is Spark's partition function, and `memory` the worker's limit in bytes.
    """

    partitions: int
    choose: Callable[[Any], int]
    memory: int
    by_position: bool = False
    """The keys say only where a record stood in its split, as in `repartition`."""

    def flat(self, records: Iterable[Any]) -> Frames:
        """Frame the pairs as they come, with no grouping or combining."""
        with rare_collections():
            yield from self._scatter(records)

    def grouped(self, records: Iterable[Any]) -> Frames:
        """Frame the pairs for `groupByKey`. Values are grouped here only if keys repeat: otherwise it is slower."""
        with rare_collections():
            shared = self._shared_parts()
            rest = batches(records, shared.discount)
            first: list[tuple[Any, Any]] = []
            heavy = 0
            for batch, more in rest:
                first += [(key, value) for key, value in batch]
                heavy += more
                if len(first) >= _RECORDS_TO_JUDGE or heavy > self._window:
                    break
            stream = chain([(first, heavy)], rest)
            # Another function could send equal keys, such as 1 and 1.0, to different partitions.
            if self.choose is portable_hash and len({key for key, _ in first}) > _MOSTLY_DISTINCT * len(first):
                windows = self._fill(stream, shared)
            else:
                windows = self._group(stream)
            yield from once_settled(windows, int(_SPARK_SPILLS_AT * self.memory))

    def combined(
        self, records: Iterable[Any], create: Callable[[Any], Any], merge: Callable[[Any, Any], Any]
    ) -> Frames:
        """Fold each key's values into a combiner, and frame those. A key recurs if the table outgrows the memory."""
        with rare_collections():
            combiners = Combiners(create, merge, counts=routing.is_wanted())
            for pairs, heavy in batches(records):
                combiners.add(pairs, heavy)
                if combiners.is_over(self.memory):
                    yield from self._scatter(combiners.table.items(), combiners.counts)
                    combiners = Combiners(create, merge, counts=routing.is_wanted())
            yield from self._scatter(combiners.table.items(), combiners.counts)

    @property
    def _window(self) -> int:
        """The most weight to buffer: enough for keys to recur, and for what records share to be sent seldom."""
        return min(max(8, self.partitions) << 20, self.memory // 4)

    def _shared_parts(self) -> SharedParts:
        """Weighs once a large object that records share, so that few frames carry it."""
        return SharedParts(self._window, self.memory // 4)

    def _scatter(self, records: Iterable[Any], counts: Counts = None) -> Frames:
        shared = self._shared_parts()
        for window in self._fill(batches(records, shared.discount), shared, counts):
            yield from window.frames()

    def _fill(self, stream: Batches, shared: SharedParts, counts: Counts = None) -> Iterator[Window]:
        buckets = Buckets(self.partitions, self.choose)
        for pairs, heavy in stream:
            buckets.add(pairs, heavy)
            if buckets.weight > self._window or (not shared.were_seen and buckets.is_ample()):
                yield self._noted(buckets.take(grouped=False), counts)
        yield self._noted(buckets.take(grouped=False), counts)

    def _group(self, stream: Batches) -> Iterator[Window]:
        groups = Groups()
        for pairs, heavy in stream:
            groups.add(pairs, heavy)
            if groups.is_over(self._window):
                yield self._emptied(groups)
                groups = Groups()
        yield self._emptied(groups)

    def _emptied(self, groups: Groups) -> Window:
        buckets = Buckets(self.partitions, self.choose)
        buckets.add(groups.table.items(), groups.weight)
        return self._noted(buckets.take(grouped=True), None)

    def _noted(self, window: Window, counts: Counts) -> Window:
        """The window, whose keys have been added to the split's routing."""
        for partition, (keys, values, grouped) in window.chunks if routing.is_wanted() else ():
            times = map(len, values) if grouped else counts and map(counts.__getitem__, keys)
            routing.note_keys(partition, values if self.by_position else keys, times or None, whole=self.by_position)
        return window
