"""The DataFrame workload: random rows from Parquet, repartitioned by a key. Rows have 100 bytes and do not compress."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import SparkContext
from pyspark.sql import DataFrame, SparkSession, functions

_WIDTHS = {"key": 10, "value": 90}
_GROUP_ROWS = 100_000
_LARGER_THAN_ANY_FILE = str(1 << 40)


def prepare(sc: SparkContext, rows: int, splits: int, folder: str) -> None:
    """Write `splits` files of equal size into `folder`, which all executors must see, and which holds nothing else."""
    sc.parallelize(range(splits), splits).foreach(partial(_write, rows, splits, os.path.abspath(folder)))


def run(sc: SparkContext, folder: str, partitions: int, via: Callable[[DataFrame], Any]) -> tuple[object, DataFrame]:
    """Repartition the files in `folder` by key, and return a digest and the shuffled DataFrame.

    The digest depends on every byte and on each row's partition.
    """
    spark = SparkSession(sc).newSession()
    for key in "spark.sql.files.maxPartitionBytes", "spark.sql.files.openCostInBytes":
        spark.conf.set(key, _LARGER_THAN_ANY_FILE)  # So that each file is one split.
    data = spark.read.schema("key binary, value binary").parquet(f"file://{os.path.abspath(folder)}")
    result = via(data).repartition(partitions, "key")
    digests = result.select(functions.xxhash64(functions.spark_partition_id(), *_WIDTHS).alias("digest"))
    [answer] = digests.selectExpr("count(*)", "bit_xor(digest)").collect()
    return tuple(answer), result


def _write(rows: int, splits: int, folder: str, split: int) -> None:
    from pyarrow import parquet  # Slow to load, and only needed here.

    os.makedirs(folder, exist_ok=True)
    random, count = np.random.default_rng(split), len(range(split, rows, splits))
    schema = pa.schema([(name, pa.binary()) for name in _WIDTHS])
    path = os.path.join(folder, f"part-{split:05}.parquet")
    with parquet.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
        for start in range(0, count, _GROUP_ROWS):
            size = min(_GROUP_ROWS, count - start)
            columns = [
                pa.Array.from_buffers(pa.binary(width), size, [None, pa.py_buffer(random.bytes(size * width))])
                for width in _WIDTHS.values()
            ]
            writer.write_table(pa.table([column.cast(pa.binary()) for column in columns], schema=schema))
