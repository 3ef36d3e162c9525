"""The reduce side of sorting, within a memory limit. The sort is stable, and never compares values."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any

from codedmr_spark.rdd.records.garbage import note_buffered, rare_collections
from codedmr_spark.rdd.records.grouping import Pairs, pairs
from codedmr_spark.records.chunks import Chunk, decode, encode
from codedmr_spark.records.spill import Run, SpillFile, slices
from codedmr_spark.records.weights import total_weight

_FAN_IN = 64
_PAIR_WEIGHT = 80
_key_of, _value_of = itemgetter(0), itemgetter(1)


def sort(frames: Iterable[bytes], keyfunc: Callable[[Any], Any] | None, descending: bool, memory: int) -> Pairs:
    """Yield the frames' pairs ordered by key, or by `keyfunc` of it, merging from disk if they outgrow `memory`."""
    order: Callable[[Any], Any] = _key_of if keyfunc is None else lambda pair: keyfunc(pair[0])
    records: list[tuple[Any, Any]] = []
    runs: list[Run] = []
    file, heavy, frame_rows = None, 0, 1

    def write(ordered: Iterable[tuple[Any, Any]]) -> Run:
        assert file
        run: Run = []
        for part in slices(ordered, frame_rows):
            file.append(run, encode(Chunk(list(map(_key_of, part)), list(map(_value_of, part)))))
        return run

    def merged(some: list[Run], *others: Iterator[tuple[Any, Any]]) -> Pairs:
        assert file
        return iter(heapq.merge(*(pairs(file.read(run)) for run in some), *others, key=order, reverse=descending))

    with rare_collections():
        for chunk, values_weight in map(decode, frames):
            arrived = list(zip(chunk.keys, chunk.values))
            if keyfunc is None:
                # Sorted now, while later blocks are still on their way, it need only be merged at the end.
                arrived.sort(key=order, reverse=descending)
            records += arrived
            heavy += values_weight + total_weight(chunk.keys) + _PAIR_WEIGHT * len(arrived)
            note_buffered(min(memory, heavy))
            if heavy > memory * 4 // 5:
                file, frame_rows = file or SpillFile(), len(records) // (4 * _FAN_IN) + 1
                records.sort(key=order, reverse=descending)
                runs.append(write(records))
                records, heavy = [], 0
        records.sort(key=order, reverse=descending)
        while len(runs) > _FAN_IN:
            runs = [write(merged(some)) for some in slices(runs, _FAN_IN)]
        yield from merged(runs, iter(records)) if runs else records
