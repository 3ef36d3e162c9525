"""Check indexes, blocks and whole parcels against their digests, in memory that does not depend on their size."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import IO

from codedmr_spark.transport.messages import DIGEST_BYTES, Digest, ParcelRef
from codedmr_spark.transport.storage.parcels import ENTRY, HEADER, Index

_CHUNK_BYTES = ENTRY.size << 14
"""A whole number of entries."""
_WRONG_INDEX = "its index does not match the manifest"

_Chunks = Iterable[bytes | memoryview]


class Damaged(OSError):
    """Bytes that do not match their digest."""


def checked_index(index: Index, digest: Digest, head: bytes) -> bytes:
    """`head`, if it is the index of the parcel `digest`, and that parcel has the expected layout."""
    if index.digest(head) != digest or len(head) != index.size or not head.startswith(index.header):
        raise Damaged(_WRONG_INDEX)
    return head


def check_block(digest: bytes, size: int, chunks: _Chunks) -> None:
    """Raise `Damaged` unless a block's chunks match its digest."""
    if size and _digest(chunks) != digest:
        raise Damaged("it does not match its digest")


def check_parcel(file: IO[bytes], parcel: ParcelRef) -> None:
    """Raise `Damaged` unless a file is exactly this parcel: its size, its index and each of its blocks."""
    if (size := file.seek(0, os.SEEK_END)) != parcel.size:
        raise Damaged(f"it has {size} bytes, which does not match the manifest")
    _check(file, parcel, partial(chunks_of, file))


def write_parcel(file: IO[bytes], parcel: ParcelRef, chunks: Iterator[bytes]) -> None:
    """Write a parcel's chunks to an empty file, and check them as `check_parcel` would, with no second reading."""
    rest = memoryview(b"")

    def arriving(_offset: int, size: int) -> Iterator[memoryview]:
        nonlocal rest
        while size:
            if not rest:
                if not (rest := memoryview(next(chunks, b""))):
                    raise Damaged("it is cut short")
                file.seek(0, os.SEEK_END)
                file.write(rest)
            part, rest = rest[:size], rest[size:]
            size -= len(part)
            yield part

    _check(file, parcel, arriving)
    if rest:
        raise Damaged("it is longer than the manifest says")


def _check(file: IO[bytes], parcel: ParcelRef, read: Callable[[int, int], _Chunks]) -> None:
    """`read(offset, size)` is asked for each byte once, in order. The index's entries are then read from `file`."""
    header = b"".join(read(0, HEADER.size))
    # Until the index has matched, its count says only how much to hash.
    entries_size = HEADER.unpack(header)[2] * ENTRY.size
    offset = HEADER.size + entries_size
    if offset > parcel.size or _digest(chain([header], read(HEADER.size, entries_size))).hex() != parcel.digest:
        raise Damaged(_WRONG_INDEX)
    for entries in chunks_of(file, HEADER.size, entries_size):
        for block_size, digest in ENTRY.iter_unpack(entries):
            check_block(digest, block_size, read(offset, block_size))
            offset += block_size
    if offset != parcel.size:
        raise Damaged("its size does not match its index")


def chunks_of(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    """A range of a file, in chunks of bounded size. Others may move the file's position between them."""
    for start in range(offset, offset + size, _CHUNK_BYTES):
        file.seek(start)
        wanted = min(_CHUNK_BYTES, offset + size - start)
        if len(chunk := file.read(wanted)) < wanted:
            raise Damaged("it is cut short")
        yield chunk


def _digest(chunks: _Chunks) -> bytes:
    running = hashlib.sha256()
    for chunk in chunks:
        running.update(chunk)
    return running.digest()[:DIGEST_BYTES]
