"""Frames in a block: each is a small header and its bytes, compressed with zstd where that helps."""

import struct
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

_HEAD = struct.Struct(">QQ")
_ZSTD = pa.Codec("zstd", compression_level=1)
_SAMPLE_BYTES = 8 << 10
_WORTHWHILE = 0.97


def _shrinks(frame: bytes) -> bool:
    """Judge a large frame by three samples, since trying is the dearest step of the map."""
    if len(frame) < 8 * _SAMPLE_BYTES:
        return True
    starts = (len(frame) * sixths // 6 for sixths in (0, 3, 5))
    sample = b"".join(frame[start : start + _SAMPLE_BYTES] for start in starts)
    return bool(len(_ZSTD.compress(sample)) < _WORTHWHILE * len(sample))


def pack(frame: bytes) -> bytes:
    """Put a header before a frame, and compress it if that helps. Two equal sizes in the header mean it did not."""
    if _shrinks(frame) and len(packed := _ZSTD.compress(frame)) < len(frame):
        return b"".join((_HEAD.pack(len(packed), len(frame)), memoryview(packed)))
    return _HEAD.pack(len(frame), len(frame)) + frame


def unpack(file: IO[bytes], size: int) -> Iterator[bytes]:
    """Read and decompress the frames in the next `size` bytes of `file`."""
    while size:
        stored, whole = _HEAD.unpack(file.read(_HEAD.size))
        data = file.read(stored)
        size -= _HEAD.size + stored
        yield data if stored == whole else _ZSTD.decompress(data, whole, asbytes=True)
