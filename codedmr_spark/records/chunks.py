"""A chunk of records as a frame, and back. Equal records give equal bytes in every process."""

import gc
import pickle
from itertools import chain
from operator import countOf
from typing import Any, NamedTuple

import numpy as np

from codedmr_spark.records.aliases import aliased, flat, immutable, shares_nan
from codedmr_spark.records.pickling import exact, plain
from codedmr_spark.records.weights import total_weight

_FEWEST_TO_PACK = 16
_MOST_WEIGHT_A_BYTE = 256
"""Values that seem to weigh more than this for each byte of their frame share what they hold."""

_Column = list[Any] | tuple[int, bytes]
_Columns = tuple[_Column, _Column, bool]


class Chunk(NamedTuple):
    """Keys, and beside each a value or, if `grouped`, a list of values."""

    keys: list[Any]
    values: list[Any]
    grouped: bool = False

    def values_weight(self) -> int:
        """Estimate from a sample the bytes that the values take in memory."""
        if not self.grouped:
            return total_weight(self.values)
        sample = [value for values in self.values[:: len(self.values) // 8 + 1] for value in (values[0], values[-1])]
        sample.append(max(self.values, key=len)[0])
        return sum(map(len, self.values)) * total_weight(sample) // len(sample)


def dumps(value: object) -> bytes:
    """Pickle one record. The bytes do not depend on which of its equal immutable values are the same object."""
    data = plain(value, 1)
    return exact(value) if data is None or aliased([value]) or shares_nan([value], data) else data


def _packed(column: list[Any]) -> _Column:
    """Bytes of one length need no framing of their own."""
    if len(column) >= _FEWEST_TO_PACK and type(column[0]) is bytes and 0 < (width := len(column[0])) <= 1024:
        count = len(column)
        if countOf(map(type, column), bytes) == count and countOf(map(len, column), width) == count:
            return width, b"".join(column)
    return column


def _unpacked(column: _Column) -> list[Any]:
    return column if isinstance(column, list) else np.frombuffer(column[1], f"V{column[0]}").tolist()


def _has_aliases(keys: list[Any], values: list[Any], grouped: bool) -> bool:
    """Whether a key and its value hold one mutable object twice. The keys of groups are hashable, so hold none."""
    if grouped:
        return not flat(values) and aliased(list(chain.from_iterable(values)))
    return aliased(values if immutable(keys) else list(zip(keys, values)) or keys)


def encode(chunk: Chunk) -> bytes:
    """Pickle a chunk into a frame, which is not yet compressed.

    A mutable object that occurs twice in a record stays one object. One that records share may or may not.
    """
    columns, frame = _pickled_plainly(chunk)
    keys, values = (column if isinstance(column, list) else [] for column in columns[:2])
    if frame is None or _has_aliases(keys, values, chunk.grouped):
        return exact(columns)
    return _keeping_nans(columns, frame)


def encode_if_immutable(chunk: Chunk) -> bytes | None:
    """As `encode`, for hashable keys. The result is None unless the values are built in, and cannot change."""
    columns, frame = _pickled_plainly(chunk)
    if frame is None:
        return None
    if isinstance(columns[1], list) and not (chunk.grouped and flat(chunk.values)):
        values = list(chain.from_iterable(chunk.values)) if chunk.grouped else chunk.values
        # Of what the garbage collector does not track, only a dict can change.
        if countOf(map(type, values), dict) or not immutable(list(filter(gc.is_tracked, values))):
            return None
    return _keeping_nans(columns, frame)


def _pickled_plainly(chunk: Chunk) -> tuple[_Columns, bytes | None]:
    columns = _packed(chunk.keys), _packed(chunk.values), chunk.grouped
    return columns, plain(columns, sum(map(len, chunk.values)) if chunk.grouped else len(chunk.values))


def _keeping_nans(columns: _Columns, frame: bytes) -> bytes:
    return exact(columns) if isinstance(columns[1], list) and shares_nan([*columns[:2]], frame) else frame


def decode(frame: bytes) -> tuple[Chunk, int]:
    """Unpickle a frame, and return its chunk with the weight of the chunk's values."""
    keys, values, grouped = pickle.loads(frame)
    chunk = Chunk(_unpacked(keys), _unpacked(values), grouped)
    sampled = min(chunk.values_weight(), _MOST_WEIGHT_A_BYTE * len(frame))
    # A sample can miss a few huge values, but the frame's length cannot.
    return chunk, max(sampled, len(frame) - total_weight(chunk.keys))
