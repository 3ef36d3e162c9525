"""A chunk of records as a frame, and back. Equal records give equal bytes in every process."""

import io
import logging
import pickle
from typing import Any, NamedTuple

import numpy as np
from pyspark import cloudpickle

from codedmr_spark.records.weights import total_weight

_log = logging.getLogger(__name__)

_FEWEST_TO_PACK = 16
_MOST_UNSHARED_BYTES = 256 << 20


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


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() > _MOST_UNSHARED_BYTES:
            raise ValueError("the records share too much")
        return super().write(data)


def dumps(value: object) -> bytes:
    """Pickle without the memo, whose contents depend on which equal objects happen to be the same object.

    Records with cycles, classes that are pickled by value and large shared objects need the memo, and get it.
    """
    buffer = _Bounded()
    pickler: Any = cloudpickle.CloudPickler(buffer, pickle.HIGHEST_PROTOCOL)  # type: ignore[attr-defined, no-untyped-call, unused-ignore]
    pickler.fast = True
    try:
        pickler.dump(value)
    except (ValueError, RecursionError, pickle.PicklingError) as error:
        _log.debug("Pickling again, with the memo: %r", error)
        return bytes(cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL))  # type: ignore[attr-defined, no-untyped-call, unused-ignore]
    return buffer.getvalue()


def _packed(column: list[Any]) -> list[Any] | tuple[int, bytes]:
    """Bytes of one length need no framing of their own."""
    if len(column) >= _FEWEST_TO_PACK and type(column[0]) is bytes and set(map(type, column)) == {bytes}:
        width = len(column[0])
        if 0 < width <= 1024 and set(map(len, column)) == {width}:
            return width, b"".join(column)
    return column


def _unpacked(column: list[Any] | tuple[int, bytes]) -> list[Any]:
    return column if isinstance(column, list) else np.frombuffer(column[1], f"V{column[0]}").tolist()


def encode(chunk: Chunk) -> bytes:
    """Pickle a chunk into a frame, which is not yet compressed."""
    return dumps((_packed(chunk.keys), _packed(chunk.values), chunk.grouped))


def decode(frame: bytes) -> tuple[Chunk, int]:
    """Unpickle a frame, and return its chunk with the weight of the chunk's values."""
    keys, values, grouped = pickle.loads(frame)
    chunk = Chunk(_unpacked(keys), _unpacked(values), grouped)
    # A sample can miss a few huge values, but the frame's length cannot.
    return chunk, max(chunk.values_weight(), len(frame) - total_weight(chunk.keys))
