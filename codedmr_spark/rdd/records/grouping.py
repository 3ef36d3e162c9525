"""The reduce side of grouping and combining, within a memory limit.

What does not fit is dealt by hash into runs on disk, and each run is then gathered in the same way. Keys are never
ordered or serialised to be compared, and a key's values keep their order. When a few keys alone fill the memory,
their values move to disk.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from codedmr_spark.rdd.records.bucketing import Buckets
from codedmr_spark.rdd.records.garbage import note_buffered, rare_collections
from codedmr_spark.rdd.records.tables import ENTRY_WEIGHT, Combiners, Groups
from codedmr_spark.records.chunks import decode
from codedmr_spark.records.spill import Run, SpilledValues, SpillFile
from codedmr_spark.records.weights import batches, total_weight

_RUNS = 32
_FEW_KEYS = 32
_DEEPEST = 6
"""Keys that are still together after this many deals have equal hashes."""

Pairs = Iterator[tuple[Any, Any]]
_Part = tuple[Iterable[tuple[Any, Any]], int, bool]
"""Pairs, the weight of their values, and whether those are lists of values."""


def pairs(frames: Iterable[bytes]) -> Pairs:
    """Decode frames into their pairs, in order, one frame at a time."""
    return chain.from_iterable(zip(chunk.keys, chunk.values) for chunk, _ in map(decode, frames))


def values(frames: Iterable[bytes]) -> Iterator[Any]:
    """Decode frames into the values of their pairs, in order, one frame at a time."""
    return chain.from_iterable(chunk.values for chunk, _ in map(decode, frames))


def group(frames: Iterable[bytes], memory: int) -> Pairs:
    """Yield each key with a sized iterable of its values, spilling to disk to stay within `memory` bytes."""
    return _gather(frames, Groups, memory, 0)


def combine(frames: Iterable[bytes], merge: Callable[[Any, Any], Any], memory: int) -> Pairs:
    """Yield each key with its combiners merged in order, spilling to disk to stay within `memory` bytes."""
    return _gather(frames, lambda: Combiners(lambda combiner: combiner, merge), memory, 0)


def _parts(frames: Iterable[bytes]) -> Iterator[_Part]:
    for chunk, heavy in map(decode, frames):
        yield zip(chunk.keys, chunk.values), heavy + total_weight(chunk.keys) // 4, chunk.grouped


def _gather(frames: Iterable[bytes], empty: Callable[[], Groups | Combiners], memory: int, depth: int) -> Pairs:
    gathered, parts, file = empty(), _parts(frames), None
    with rare_collections():
        for part, heavy, grouped in parts:
            if grouped and isinstance(gathered, Groups):
                gathered.extend(part, heavy)
            else:
                gathered.add(part, heavy)
            values_weight = gathered.values_weight if isinstance(gathered, Groups) else 0
            note_buffered(min(memory, values_weight + ENTRY_WEIGHT * len(gathered.table)))
            if not gathered.is_over(memory * 4 // 5):
                continue
            file = file or SpillFile()
            if len(gathered.table) > _FEW_KEYS and depth < _DEEPEST:
                break
            if isinstance(gathered, Groups):
                _move_to_disk(gathered, file)
        else:
            yield from gathered.table.items()
            return
        runs = _repartition(chain(_drain(gathered), parts), file, memory // 16, depth)
    for run in runs:
        yield from _gather(file.read(run), empty, memory, depth + 1)


def _move_to_disk(groups: Groups, file: SpillFile) -> None:
    for key, values in groups.table.items():
        if not isinstance(values, SpilledValues):
            groups.table[key] = SpilledValues(file)
            groups.table[key].extend(values)
        groups.table[key].spill()
    groups.values_weight = 0


def _drain(gathered: Groups | Combiners) -> Iterator[_Part]:
    """Empty a table into parts of bounded weight."""
    if isinstance(gathered, Groups):
        records: Pairs = ((key, value) for key, values in gathered.table.items() for value in values)
    else:
        records = iter(gathered.table.items())
    for batch, heavy in batches(records):
        yield batch, heavy, False
    gathered.table.clear()


def _repartition(parts: Iterable[_Part], file: SpillFile, window: int, depth: int) -> list[Run]:
    runs: list[Run] = [[] for _ in range(_RUNS)]
    buckets, layout = Buckets(_RUNS, lambda key: hash((depth, key)) >> 8), False

    def flush() -> None:
        for number, frame in buckets.flush(layout):
            file.append(runs[number], frame)

    for part, heavy, grouped in parts:
        if grouped != layout or buckets.weight > window:
            flush()
            layout = grouped
        buckets.add(part, heavy)
    flush()
    return runs
