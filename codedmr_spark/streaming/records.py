"""Batches of keys and values, as Arrow columns of bytes, and their forms as lines and as frames.

Nothing here decodes a byte or loops over records. Where a batch ends depends on the data alone, so replicas agree.
Arrays are built from buffers, because `pyarrow.array` would import pandas into every worker.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Column: TypeAlias = Any  # a pyarrow.LargeBinaryArray without nulls
Numbers: TypeAlias = NDArray[Any]

RECORD_OVERHEAD = 40  # bytes of offsets and indices that sorting needs for each record


@dataclass(frozen=True)
class Records:
    """A batch of records, as a column of keys and a column of values of the same length."""

    keys: Column
    values: Column

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def weight(self) -> int:
        """The memory that these records take while they are sorted."""
        return len(content(self.keys)) + len(content(self.values)) + RECORD_OVERHEAD * len(self)

    def take(self, rows: Numbers) -> "Records":
        """Copy the records at these positions, in this order. The positions are not checked."""
        return Records(take(self.keys, rows), take(self.values, rows))

    def slice(self, start: int, stop: int) -> "Records":
        """View the records from `start` up to `stop`, without copying them."""
        return Records(self.keys[start:stop], self.values[start:stop])


def concatenate(batches: Sequence[Records]) -> Records:
    """Join one or more batches in order. A lone batch is returned as it is."""
    if len(batches) == 1:
        return batches[0]
    keys, values = [records.keys for records in batches], [records.values for records in batches]
    return Records(pa.concat_arrays(keys), pa.concat_arrays(values))


def column(items: Sequence[bytes]) -> Column:
    """Copy byte strings into one Arrow column."""
    return _from_lengths(np.fromiter(map(len, items), np.int64, len(items)), b"".join(items))


def offsets(items: Column) -> Numbers:
    """Where each item starts in `content(items)`, and where the last one ends."""
    bounds = _bounds(items)
    return bounds - bounds[0] if bounds[0] else bounds


def content(items: Column) -> Numbers:
    """All the items' bytes, end to end."""
    bounds = _bounds(items)
    return np.frombuffer(items.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]


def take(items: Column, rows: Numbers) -> Column:
    """Copy the items at these positions into a new column. The positions are not checked."""
    indices = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return pc.take(items, pa.Array.from_buffers(pa.int64(), len(rows), [None, indices]), boundscheck=False)


def distinct(items: Column) -> tuple[Column, Numbers]:
    """The different items, and each item's place among them."""
    encoded = items.dictionary_encode()
    return encoded.dictionary, np.frombuffer(encoded.indices.buffers()[1], np.int32, len(items))


def transform(items: Column, function: Callable[[bytes], bytes]) -> Column:
    """Apply `function` once to each different item."""
    different, places = distinct(items)
    return take(column([function(item) for item in different.to_pylist()]), places)


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Recut a stream so that each piece is whole lines that end in LF. CRLF and a lone CR become LF."""
    unended: list[bytes] = []
    after_return = False
    for block in blocks:
        text = block[1:] if after_return and block.startswith(b"\n") else block
        after_return = block.endswith(b"\r")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if cut := text.rfind(b"\n") + 1:
            yield b"".join([*unended, memoryview(text)[:cut]])
            unended = []
        unended.append(text[cut:])
    if any(unended):
        yield b"".join([*unended, b"\n"])


def split_lines(text: bytes, separator: bytes, key_fields: int) -> Records:
    """Cut each line at its `key_fields`th separator. A line with fewer is all key."""
    data = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    starts = np.concatenate(([0], ends[:-1] + 1))
    marks = np.flatnonzero(data[: max(len(data) - len(separator), 0)] == separator[0])
    for step, byte in enumerate(separator[1:], 1):
        marks = marks[data[marks + step] == byte]

    if key_fields <= 1 and len(marks) == len(ends) and (marks >= starts).all() and (marks <= ends).all():
        cuts = marks
    else:
        marks = np.append(marks, len(data))
        cuts = marks[np.searchsorted(marks, starts)]
        for _ in range(key_fields - 1):
            if (cuts >= ends).all():
                break
            cuts = marks[np.searchsorted(marks[:-1], cuts + len(separator))]
    found = cuts + len(separator) <= ends

    # Each line is four adjoining pieces: key, separator, value and line end.
    bounds = np.empty(4 * len(ends) + 1, np.int64)
    bounds[0:-1:4], bounds[3::4], bounds[-1] = starts, ends, len(data)
    bounds[1::4] = np.where(found, cuts, ends)
    bounds[2::4] = np.where(found, cuts + len(separator), ends)
    pieces = _from_bounds(bounds, text)
    rows = np.arange(0, len(pieces), 4)
    return Records(take(pieces, rows), take(pieces, rows + 2))


def join_lines(records: Records, separator: bytes) -> bytes:
    """Write each record as a line: key, separator, value and LF."""
    between, end, nothing = column([separator, b"\n", b""])
    return content(pc.binary_join_element_wise(records.keys, between, records.values, end, nothing)).tobytes()


def to_frame(records: Records) -> bytes:
    """Serialise a batch for the shuffle.

    A frame is the count (4 bytes), the width of a length (1 byte), the keys' and the values' lengths, the keys, and the
    values.
    """
    lengths = np.concatenate((np.diff(_bounds(records.keys)), np.diff(_bounds(records.values))))
    width = np.min_scalar_type(lengths.max(initial=0)).itemsize
    head = len(records).to_bytes(4, "big") + bytes([width])
    return b"".join([head, lengths.astype(f">u{width}").data, content(records.keys).data, content(records.values).data])


def from_frame(frame: bytes) -> Records:
    """Read a frame made by `to_frame` or by `Bridge.java`. The records share the frame's memory."""
    count, width = int.from_bytes(frame[:4], "big"), frame[4]
    both = _from_lengths(np.frombuffer(frame, f">u{width}", 2 * count, 5), memoryview(frame)[5 + 2 * count * width :])
    return Records(both[:count], both[count:])


def _bounds(items: Column) -> Numbers:
    return np.frombuffer(items.buffers()[1], np.int64, len(items) + 1, 8 * items.offset)


def _from_bounds(bounds: Numbers, data: bytes | memoryview) -> Column:
    return pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(data)])


def _from_lengths(lengths: Numbers, data: bytes | memoryview) -> Column:
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=bounds[1:])
    return _from_bounds(bounds, data)
