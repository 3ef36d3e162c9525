"""Arrow record batches to frames, by vectorised calls. No row becomes a Python object.

A serialised batch holds buffers and no types. So each column is read by its layout alone, as bits and bytes, and no
time zone, NaN or broken string can be changed on the way. Equal batches give equal frames in every process.

SQL exchanges are framed in the JVM. These functions remain for programs written against version 0.1.0.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

_HELD_BYTES = 4 << 20

_LAYOUTS = {
    r"void": pa.null(),
    r"boolean": pa.bool_(),
    r"byte": pa.int8(),
    r"short": pa.int16(),
    r"integer|float|date|interval (year|month).*": pa.int32(),
    r"long|double|timestamp|timestamp_ntz|time\(\d\)|interval (day|hour|minute|second).*": pa.int64(),
    r"decimal\(.*": pa.binary(16),
    r"binary|(string|char\(\d+\)|varchar\(\d+\))( collate .*)?": pa.binary(),
    r"variant": pa.struct([("value", pa.binary()), ("metadata", pa.binary())]),
}


class NotCarried(Exception):
    """A column cannot be shuffled, because Arrow has no exact form for its type. The message names the type."""


def layout(kind: str | dict[str, Any]) -> pa.DataType:
    """Find the Arrow type with the same buffers as a Spark type, given in its JSON form, or raise `NotCarried`."""
    if isinstance(kind, str):
        for pattern, found in _LAYOUTS.items():
            if re.fullmatch(pattern, kind):
                return found
        raise NotCarried(kind)
    match kind["type"]:
        case "array":
            return pa.list_(layout(kind["elementType"]))
        case "map":
            return pa.list_(pa.struct([("key", layout(kind["keyType"])), ("value", layout(kind["valueType"]))]))
        case "struct":
            return pa.struct([(str(n), layout(field["type"])) for n, field in enumerate(kind["fields"])])
        case "udt":
            return layout(kind["sqlType"])
    raise NotCarried(kind["type"])


def by_last_column(batches: Iterable[bytes], columns: list[pa.DataType]) -> Iterator[tuple[int, bytes]]:
    """Cut serialised batches into `(partition, frame)` pairs, by the partition that each row names.

    That is an extra column after `columns`, which the frames leave out.
    """
    for batch in _merged(batches, [*columns, pa.int32()]):
        last = batch.column(len(columns))
        targets = np.frombuffer(last.buffers()[1], np.int32, len(last), 4 * last.offset)
        yield from _frames(batch.select(range(len(columns))), targets)


def in_turn(
    batches: Iterable[bytes], columns: list[pa.DataType], partitions: int, first: int
) -> Iterator[tuple[int, bytes]]:
    """Cut serialised batches into `(partition, frame)` pairs, round-robin by row from partition `first`."""
    for batch in _merged(batches, columns):
        yield from _frames(batch, np.arange(first, first + batch.num_rows) % partitions)
        first += batch.num_rows


def _merged(batches: Iterable[bytes], columns: list[pa.DataType]) -> Iterator[pa.RecordBatch]:
    """Small batches are joined, or many partitions would make frames that are mostly headers."""
    schema = pa.schema([(str(n), column) for n, column in enumerate(columns)])
    held: list[pa.RecordBatch] = []
    size = 0
    for data in batches:
        if held and size + len(data) > _HELD_BYTES:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, size = [], 0
        held.append(pa.ipc.read_record_batch(pa.py_buffer(data), schema))
        size += len(data)
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def _frames(batch: pa.RecordBatch, targets: Any) -> Iterator[tuple[int, bytes]]:
    """Rows keep their order within a partition. No frame is empty, which Spark's reader could not bear."""
    if not batch.num_rows:
        return
    counts = np.bincount(targets)
    order = np.argsort(targets.astype(np.min_scalar_type(len(counts))), kind="stable").astype(np.int64, copy=False)
    # Not `pa.array`, which imports pandas where that is installed.
    indices = pa.Array.from_buffers(pa.int64(), len(order), [None, pa.py_buffer(order)])
    start = 0
    for partition in np.flatnonzero(counts).tolist():
        count = int(counts[partition])
        rows = batch.take(indices.slice(start, count)) if batch.num_columns else batch.slice(0, count)
        yield partition, rows.serialize().to_pybytes()
        start += count
