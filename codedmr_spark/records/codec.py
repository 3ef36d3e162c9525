"""Frames in a block: each is a small header and its bytes, compressed with zstd where that helps.

The header has the stored size and the whole size, which are equal if the frame is not compressed. A sealed frame is
all that encrypted, behind a second header that has its length and a mark. So neither kind can be read as the other.
"""

import struct
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from codedmr_spark.errors import ShuffleError
from codedmr_spark.records.sealing import Seal

_HEAD = struct.Struct(">QQ")
_SEALED = 2**64 - 1
_ZSTD = pa.Codec("zstd", compression_level=1)
_POOL = pa.system_memory_pool()
"""Arrow's own would keep a second heap."""
_SAMPLE_BYTES, _TINY_BYTES = 8 << 10, 256
_WORTHWHILE = 0.97


def _shrinks(frame: bytes) -> bool:
    """Judge a large frame by three samples, since trying is the dearest step of the map. A tiny one gains little."""
    if len(frame) < 8 * _SAMPLE_BYTES:
        return len(frame) > _TINY_BYTES
    starts = (len(frame) * sixths // 6 for sixths in (0, 3, 5))
    sample = b"".join(frame[start : start + _SAMPLE_BYTES] for start in starts)
    return bool(len(_ZSTD.compress(sample, memory_pool=_POOL)) < _WORTHWHILE * len(sample))


def pack(frame: bytes, seal: Seal | None = None, *, compress: bool = True) -> bytes:
    """Put a header before a frame, compress it if that helps, and then encrypt it if there is a `seal`."""
    if compress and _shrinks(frame) and len(smaller := _ZSTD.compress(frame, memory_pool=_POOL)) < len(frame):
        packed = b"".join((_HEAD.pack(len(smaller), len(frame)), memoryview(smaller)))
    else:
        packed = _HEAD.pack(len(frame), len(frame)) + frame
    return b"".join((_HEAD.pack(len(packed), _SEALED), *seal.encrypt(packed))) if seal else packed


def unpack(file: IO[bytes], size: int, seal: Seal | None = None) -> Iterator[bytes]:
    """Read the frames in the next `size` bytes of `file`. For a block, `seal` comes from `BlockKey.seal`."""
    while size:
        stored, whole = _HEAD.unpack(file.read(_HEAD.size))
        if (whole == _SEALED) != (seal is not None):
            found = "is not encrypted, and should be" if seal else "is encrypted, and its reader has no key"
            raise ShuffleError(f"A frame {found}. Use the same version of codedmr-spark everywhere, or report this.")
        size -= _HEAD.size + (seal.sealed_size(stored) if seal else stored)
        if seal:
            data = seal.decrypt(file, stored)
            (stored, whole), data = _HEAD.unpack_from(data), data[_HEAD.size :]
        else:
            data = file.read(stored)
        yield data if stored == whole else _ZSTD.decompress(data, whole, asbytes=True)
