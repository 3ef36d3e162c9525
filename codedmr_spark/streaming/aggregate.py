"""`-reducer aggregate`: fold the values of each `Type:name` key as Hadoop's aggregators do.

An aggregator's partial results, fed to another of its type, give the same report. That makes it its own combiner.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from operator import itemgetter
from typing import TypeAlias

from codedmr_spark.streaming.failure import TaskFailure
from codedmr_spark.streaming.javatext import decode, format_double, parse_double, parse_long, wrap_long
from codedmr_spark.streaming.records import Records, column

_Aggregator: TypeAlias = Callable[[Iterator[str], bool], Iterable[str]]  # values, partial -> results


def _double_sum(values: Iterator[str], partial: bool) -> list[str]:
    total = 0.0
    for value in values:  # `sum` compensates for rounding since Python 3.12, and Java does not
        total += parse_double(value)
    return [format_double(total)]


def _java_order(text: str) -> bytes:
    return text.encode("utf-16-be")


def _unique_count(values: Iterator[str], partial: bool) -> Iterable[str]:
    different = dict.fromkeys(values)
    return different if partial else [str(len(different))]


def _histogram(values: Iterator[str], partial: bool) -> list[str]:
    seen: dict[str, int] = {}
    for value in values:
        item, tab, count = value.rpartition("\t")
        item = item if tab else value
        seen[item] = wrap_long(seen.get(item, 0) + (parse_long(count) if tab else 1))
    if partial:
        return [f"{item}\t{count}" for item, count in seen.items()]
    counts = sorted(seen.values())
    mean = float(wrap_long(sum(counts))) / len(counts)
    squares = 0.0
    for number in counts:
        squares += (number - mean) * (number - mean)
    deviation = math.sqrt(squares / len(counts))
    figures = len(counts), counts[0], counts[len(counts) // 2], counts[-1], *map(format_double, (mean, deviation))
    return ["\t".join(map(str, figures))]


_AGGREGATORS: dict[str, _Aggregator] = {
    "LongValueSum": lambda values, _: [str(wrap_long(sum(map(parse_long, values))))],
    "LongValueMax": lambda values, _: [str(max(map(parse_long, values)))],
    "LongValueMin": lambda values, _: [str(min(map(parse_long, values)))],
    "DoubleValueSum": _double_sum,
    "StringValueMax": lambda values, _: [max(values, key=_java_order)],
    "StringValueMin": lambda values, _: [min(values, key=_java_order)],
    "UniqValueCount": _unique_count,
    "ValueHistogram": _histogram,
}
_BY_LOWER_NAME = {name.lower(): aggregator for name, aggregator in _AGGREGATORS.items()}


def aggregate(batches: Iterable[Records], partial: bool, source: str) -> Iterator[Records]:
    """Fold sorted records into reports under their bare names or, if `partial`, into records for another fold."""
    results = _results(batches, partial, source)
    while pairs := list(islice(results, 20_000)):
        keys, values = zip(*pairs)
        yield Records(column(keys), column(values))


def _results(batches: Iterable[Records], partial: bool, source: str) -> Iterator[tuple[bytes, bytes]]:
    pairs = (pair for records in batches for pair in zip(records.keys.to_pylist(), records.values.to_pylist()))
    for key, group in groupby(pairs, itemgetter(0)):
        kind, colon, name = decode(key).partition(":")
        if not colon or kind.lower() not in _BY_LOWER_NAME:
            raise TaskFailure(
                f"aggregate cannot use the key {decode(key[:80])!r}, from {source}. "
                f"Have the mapper print TYPE:name, where TYPE is one of {', '.join(_AGGREGATORS)}."
            )
        try:
            results = _BY_LOWER_NAME[kind.lower()](map(decode, map(itemgetter(1), group)), partial)
        except ValueError as error:
            raise TaskFailure(
                f"aggregate cannot use a value of {decode(key[:80])!r}, from {source}: {error}. "
                "Correct what the mapper prints."
            ) from None
        for result in results:
            yield key if partial else name.encode(), result.encode()
