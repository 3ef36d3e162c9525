"""Let tasks whose records stay in the JVM do without a Python worker. Each keeps its Python task, to fall back on."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

from pyspark import RDD, Accumulator, SparkContext
from pyspark.serializers import NoOpSerializer

from codedmr_spark.jvm import janino
from codedmr_spark.jvm.pinning import TASKS_UNIT
from codedmr_spark.jvm.rdds import take_apart


def _ints(values: Iterable[int]) -> bytes:
    return array("i", values).tobytes()


class DirectPath(NamedTuple):
    """What such tasks must know of their shuffle, and the accumulator that they report to."""

    shuffle: int
    is_virtual: bool
    timeout: float
    accumulator: Accumulator[Any]

    def map(
        self,
        python: Any,
        frames: RDD[Any],
        replicas: Sequence[tuple[int, int, int]],
        reducers: Sequence[int],
        servers: int,
        *,
        announces: bool,
    ) -> Any:
        """The JVM's RDD that stands for `python`, whose tasks store these `frames` and give their manifests."""
        tables = _ints(chain.from_iterable(replicas)), _ints(reducers)
        java = janino.load(frames.ctx, TASKS_UNIT)
        return java.directMap(python.rdd(), frames._jrdd.rdd(), self._java(frames.ctx), *tables, servers, announces)

    def read(
        self, python: RDD[bytes], slices: Sequence[tuple[range, range, int]], *, brings: bool, moved: bool
    ) -> RDD[bytes]:
        """The frames of `python`, whose tasks read these partitions of these splits on these servers."""
        sc, readers = python.ctx, take_apart(python).base._jrdd.rdd()
        rows = ((server, q.start, q.stop, n.start, n.stop) for q, n, server in slices)
        python._bypass_serializer = True  # type: ignore[attr-defined]
        arguments = python._jrdd.rdd(), readers, self._java(sc), _ints(chain.from_iterable(rows)), brings, moved
        return RDD(janino.load(sc, TASKS_UNIT).directRead(*arguments), sc, NoOpSerializer())

    def _java(self, sc: SparkContext) -> Any:
        arguments = self.shuffle, self.is_virtual, ceil(self.timeout), sc._javaAccumulator, self.accumulator.aid
        return janino.load(sc, TASKS_UNIT).directPath(*arguments)
