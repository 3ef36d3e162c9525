"""Place records as `RDD.repartition` does: each split deals batches of them to the partitions in turn."""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice
from typing import Any

from pyspark import RDD
from pyspark.rdd import PipelinedRDD
from pyspark.serializers import BatchedSerializer, CPickleSerializer

from codedmr_spark.jvm.objects import jvm_of
from codedmr_spark.jvm.pinning import Unlisted
from codedmr_spark.shuffle.builder import count_splits

_LARGEST_BATCH = 10


def dealt(rdd: RDD[Any], partitions: int) -> RDD[tuple[int, Any]]:
    """Each record, after the number of the partition that Spark would give it."""
    sc = rdd.ctx
    size = min(_LARGEST_BATCH, sc._batchSize or _LARGEST_BATCH)
    serializer: Any = BatchedSerializer(CPickleSerializer(), size)  # type: ignore[no-untyped-call]
    # Spark keeps batches of that size that the JVM has already, and a short one may lie anywhere among those.
    is_batched = rdd._jrdd_deserializer == serializer and not (isinstance(rdd, PipelinedRDD) and rdd._is_pipelinable())
    source = RDD(rdd._jrdd, sc, serializer.serializer) if is_batched else rdd
    random = jvm_of(sc).org.apache.spark.util.random.XORShiftRandom
    unlisted = Unlisted([rdd])
    firsts = [random(split).nextInt(partitions) + 1 for split in range(count_splits([rdd]))]
    unlisted.restore()

    def deal(split: int, items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        turns = islice(cycle(range(partitions)), firsts[split], None)
        for turn, batch in zip(turns, items if is_batched else serializer._batched(items)):
            for record in batch:
                yield turn, record

    return source.mapPartitionsWithIndex(deal)
