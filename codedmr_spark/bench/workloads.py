"""The jobs that are raced. Each makes its input on the executors, or first puts it in a cache or in HDFS, and boils its
result down to a small answer.

An answer depends on every key and value and on the partition that holds it, and for a sort on their order.
"""

import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
from pyspark import RDD, SparkContext, StorageLevel

from codedmr_spark.bench import parquet
from codedmr_spark.errors import SettingsError

Via = Callable[[Any], Any]
"""What a side puts around the input of the shuffle."""
Job = Callable[[Via], tuple[object, Any]]
"""Runs once, and gives the answer and the shuffle's result."""

_ZIPF_EXPONENT, _ZIPF_KEYS = 1.0, 100_000
_STEP = 8192


@dataclass(frozen=True)
class Size:
    """How much input a workload makes, and into how many splits and partitions it is cut.

    Workloads on a book read `copies` of `text`, and the others make `records` rows. Those that read files write them
    in `folder`.
    """

    records: int
    copies: int
    splits: int
    partitions: int
    text: str = ""
    folder: str = ""
    hdfs: str = ""
    """The URL of a folder for the input of `hdfs-sort`."""


def read_text(path: str | None) -> str:
    """Read the book at `path`, or with no path the King James Bible from Debian's `bible` command."""
    if path:
        try:
            with open(path, encoding="utf-8-sig") as file:
                return file.read()
        except (OSError, UnicodeError) as error:
            raise SettingsError(f"--text {path} cannot be read as UTF-8 ({error}). Give another file.") from None
    if not shutil.which("bible"):
        raise SettingsError("This workload needs a book. Give --text FILE, or install Debian's bible-kjv.")
    return subprocess.run(["bible", "-f", "gen1:1-rev22:21"], capture_output=True, text=True, check=True).stdout


def _splits(sc: SparkContext, size: Size) -> RDD[int]:
    return sc.parallelize(range(size.splits), size.splits)


def _random_records(records: int, splits: int, key_bytes: int, split: int) -> Iterator[tuple[bytes, bytes]]:
    """Of each 100 random bytes the first ten, or fewer, are the key, and the last 90 the value."""
    rng, count = np.random.default_rng(split), len(range(split, records, splits))
    for done in range(0, count, _STEP):
        data = rng.bytes(100 * min(_STEP, count - done))
        yield from [(data[at : at + key_bytes], data[at + 10 : at + 100]) for at in range(0, len(data), 100)]


def _zipf_records(records: int, splits: int, split: int) -> Iterator[tuple[int, bytes]]:
    weights = np.arange(1, _ZIPF_KEYS + 1) ** -_ZIPF_EXPONENT
    count = len(range(split, records, splits))
    keys = np.random.default_rng([split, 1]).choice(_ZIPF_KEYS, count, p=weights / weights.sum()).tolist()
    return zip(keys, (value for _, value in _random_records(records, splits, 0, split)))


def _lines(sc: SparkContext, size: Size) -> RDD[str]:
    book, copies, splits = sc.broadcast(size.text.splitlines()), size.copies, size.splits

    def share(split: int) -> Iterator[str]:
        total = len(book.value) * copies
        return (book.value[n % len(book.value)] for n in range(total * split // splits, total * (split + 1) // splits))

    return _splits(sc, size).flatMap(share)


def _in_context(line: str) -> list[tuple[str, tuple[str, str]]]:
    """Each word with its line's label and the nine words around it."""
    label, *words = line.split() or [""]
    return [(word, (label, " ".join(words[max(0, at - 4) : at + 5]))) for at, word in enumerate(words)]


def _groups_digest(groups: Iterable[tuple[Any, Iterable[Any]]]) -> Iterator[int]:
    yield sum(hash((key, sum(map(hash, values)))) for key, values in groups)


def _order_digest(records: Iterable[tuple[Any, Any]]) -> Iterator[int]:
    digest = 0
    for record in records:
        digest = hash((digest, record))
    yield digest


def _grouping(pairs: RDD[Any], size: Size) -> Job:
    def job(via: Via) -> tuple[object, Any]:
        groups = via(pairs).groupByKey(size.partitions)
        return groups.mapPartitions(_groups_digest).collect(), groups

    return job


def _group_by_key(sc: SparkContext, size: Size) -> Job:
    return _grouping(_splits(sc, size).flatMap(partial(_random_records, size.records, size.splits, 2)), size)


def _cached(level: StorageLevel, sc: SparkContext, size: Size) -> Job:
    pairs = _splits(sc, size).flatMap(partial(_random_records, size.records, size.splits, 2)).persist(level)
    pairs.count()
    return _grouping(pairs, size)


def _zipf(sc: SparkContext, size: Size) -> Job:
    return _grouping(_splits(sc, size).flatMap(partial(_zipf_records, size.records, size.splits)), size)


def _concordance(sc: SparkContext, size: Size) -> Job:
    return _grouping(_lines(sc, size).flatMap(_in_context), size)


def _concordance_of_file(sc: SparkContext, size: Size) -> Job:
    book = Path(size.folder, f"book-{size.copies}-{len(size.text)}.txt").absolute()
    book.write_text("".join(f"{line}\n" for line in size.text.splitlines()) * size.copies, encoding="utf-8")
    return _grouping(sc.textFile(f"file://{book}", size.splits).flatMap(_in_context), size)


def _terasort(sc: SparkContext, size: Size) -> Job:
    return _sorting(_splits(sc, size).flatMap(partial(_random_records, size.records, size.splits, 10)), size)


def _random_lines(records: int, splits: int, split: int) -> Iterator[bytes]:
    """99 printable bytes each, which with a line's end are 100."""
    rng, count = np.random.default_rng(split), len(range(split, records, splits))
    for done in range(0, count, _STEP):
        yield from (
            rng.integers(ord(" "), ord("~") + 1, (min(_STEP, count - done), 99), np.uint8).view("V99")[:, 0].tolist()
        )


def _hdfs_sort(sc: SparkContext, size: Size) -> Job:
    folder = f"{size.hdfs}/{size.records}"
    _splits(sc, size).flatMap(partial(_random_lines, size.records, size.splits)).saveAsTextFile(folder)
    return _sorting(sc.textFile(folder, 1, use_unicode=False).map(lambda line: (line[:10], line[10:])), size)


def _sorting(records: RDD[Any], size: Size) -> Job:
    def job(via: Via) -> tuple[object, Any]:
        result = via(records).sortByKey(numPartitions=size.partitions)
        return result.mapPartitions(_order_digest).collect(), result

    return job


def _word_count(sc: SparkContext, size: Size) -> Job:
    ones = _lines(sc, size).flatMap(str.split).map(lambda word: (word, 1))

    def job(via: Via) -> tuple[object, Any]:
        counts = via(ones).reduceByKey(add, size.partitions)
        return counts.mapPartitions(lambda pairs: [sum(map(hash, pairs))]).collect(), counts

    return job


def _parquet(sc: SparkContext, size: Size) -> Job:
    folder = f"{size.folder}/{size.records}"
    parquet.prepare(sc, size.records, size.splits, folder)
    return partial(parquet.run, sc, folder, size.partitions)


def _ten_records(sc: SparkContext, size: Size) -> Job:
    return _grouping(sc.parallelize([(n % 3, n) for n in range(10)], size.partitions), size)


WORKLOADS: dict[str, Callable[[SparkContext, Size], Job]] = {
    "groupByKey": _group_by_key,
    "terasort": _terasort,
    "concordance": _concordance,
    "concordance-file": _concordance_of_file,
    "wordcount": _word_count,
    "zipf": _zipf,
    "parquet": _parquet,
    "cached-once": partial(_cached, StorageLevel.MEMORY_AND_DISK),
    "cached-twice": partial(_cached, StorageLevel.MEMORY_AND_DISK_2),
    "hdfs-sort": _hdfs_sort,
    "tiny": _ten_records,
}
NEED_TEXT = {"concordance", "concordance-file", "wordcount"}
