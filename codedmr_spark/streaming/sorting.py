"""Sort any number of records in bounded memory.

The sort is stable, so a key's values keep the order of their splits and lines. Runs that outgrow the budget go to
nameless, encrypted files, which vanish with the process.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import reduce
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codedmr_spark.records.sealing import require_ciphers
from codedmr_spark.records.spill import Run, SpillFile
from codedmr_spark.streaming.records import (
    RECORD_OVERHEAD,
    Column,
    Numbers,
    Records,
    content,
    distinct,
    offsets,
    take,
    transform,
)

Order: TypeAlias = Callable[[bytes], bytes] | None  # a key's sort key; None sorts by the key itself
_Rows: TypeAlias = list[Column]  # values, keys and, if there is an order, sort keys: the last column decides
_Spilled: TypeAlias = tuple[SpillFile, Run]

_FAN_IN = 32


def offset_order(key: bytes) -> bytes:
    """Pad a decimal byte offset with zeros, so that offsets sort as numbers."""
    return key.zfill(20)


class Sorter:
    """An external merge sort that holds about `budget` bytes, and spills into `folder`.

    `spilled` counts the records written to disk, once for each time that they were. If the application is `encrypted`,
    a Python that cannot encrypt raises `ShuffleError` rather than spill.
    """

    def __init__(self, order: Order, budget: int, folder: str, *, encrypted: bool = False) -> None:
        self.spilled = 0
        self._order, self._budget, self._folder, self._encrypted = order, budget, folder, encrypted
        self._batch_weight = min(max(budget // (2 * _FAN_IN), 1), 1 << 20)

    def sort(self, batches: Iterable[Records]) -> Iterator[Records]:
        """Read all the batches, and then yield their records in order, in batches of bounded weight."""
        levels: list[list[_Spilled]] = [[]]  # a run of one level is the merge of _FAN_IN runs of the level before
        held: list[_Rows] = []
        weight = 0
        try:
            for records in batches:
                sort_keys = [transform(records.keys, self._order)] if self._order else []
                held.append([records.values, records.keys, *sort_keys])
                weight += _weight(held[-1])
                if weight >= self._budget:
                    self._add_run(levels, self._spill(self._in_order(held)))
                    weight = 0
            runs = [_read(*run) for level in reversed(levels) for run in level]
            for rows in self._merge([*runs, self._in_order(held)]):
                yield Records(rows[1], rows[0])
        finally:
            for level in levels:
                for file, _ in level:
                    file.close()

    def _add_run(self, levels: list[list[_Spilled]], run: _Spilled) -> None:
        for level in levels:
            level.append(run)
            if len(level) < _FAN_IN:
                return
            run = self._spill(self._merge([_read(*each) for each in level]))
            level.clear()
        levels.append([run])

    def _spill(self, batches: Iterable[_Rows]) -> _Spilled:
        if self._encrypted:
            require_ciphers()
        file = SpillFile(self._folder, compress=False)  # Arrow's lz4 is quicker.
        run: Run = []
        names = ["value", "key", "order"][: 3 if self._order else 2]
        schema = pa.schema([(name, pa.large_binary()) for name in names])
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        for rows in batches:
            frame = pa.BufferOutputStream()
            with pa.ipc.new_stream(frame, schema, options=options) as writer:
                writer.write_batch(pa.RecordBatch.from_arrays(rows, schema=schema))
            file.append(run, frame.getvalue().to_pybytes())
            self.spilled += len(rows[0])
        return file, run

    def _in_order(self, held: list[_Rows]) -> Iterator[_Rows]:
        """Sort in memory. It empties `held`, so that the records are not kept twice."""
        if not held:
            return
        rows = _concatenate(held)
        held.clear()
        order = _stable_order(rows[-1])
        sizes = np.diff(reduce(np.add, map(offsets, rows)))
        weights = np.cumsum(sizes[order] + RECORD_OVERHEAD)
        cuts = np.searchsorted(weights, np.arange(self._batch_weight, weights[-1], self._batch_weight))
        for chosen in np.split(order, cuts):
            if len(chosen):
                yield [take(items, chosen) for items in rows]

    def _merge(self, runs: list[Iterator[_Rows]]) -> Iterator[_Rows]:
        """Each round passes on what no unread record can precede: all up to the least of the runs' last keys."""
        heads = [(rows, run) for run in runs if (rows := next(run, None))]
        while len(heads) > 1:
            bound, bounding = min((rows[-1][-1].as_py(), index) for index, (rows, _) in enumerate(heads))
            ready, remaining = [], []
            for index, (rows, run) in enumerate(heads):
                search = bisect_right if index <= bounding else bisect_left
                cut = search(rows[-1], bound, key=lambda item: item.as_py())
                if cut:
                    ready.append([items[:cut] for items in rows])
                rest = [items[cut:] for items in rows]
                if _weight(rest) <= self._batch_weight // 2 and (more := next(run, None)):
                    rest = _concatenate([rest, more])
                if len(rest[0]):
                    remaining.append((rest, run))
            heads = remaining
            yield from ready if len(ready) == 1 else self._in_order(ready)
        for rows, run in heads:
            yield rows
            yield from run


def _read(file: SpillFile, run: Run) -> Iterator[_Rows]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    with closing(file):
        for frame in file.read(run):
            yield pa.ipc.open_stream(frame, options=options).read_next_batch().columns


def _weight(rows: _Rows) -> int:
    return sum(len(content(items)) for items in rows) + RECORD_OVERHEAD * len(rows[0])


def _concatenate(batches: list[_Rows]) -> _Rows:
    return [pa.concat_arrays(list(pieces)) for pieces in zip(*batches)]


def _stable_order(keys: Column) -> Numbers:
    """Compare only the different keys, and then place the records by their keys' ranks."""
    different, places = distinct(keys)
    ascending = np.frombuffer(pc.sort_indices(different).buffers()[1], np.int64, len(different))
    if len(different) == len(keys):
        return ascending
    ranks = np.empty(len(different), np.min_scalar_type(len(different)))
    ranks[ascending] = np.arange(len(different))
    return np.argsort(ranks[places], kind="stable")
