"""Check indexes, blocks and whole parcels against their digests, in memory that does not depend on their size."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from codedmr_spark.exchange.messages import DIGEST_BYTES, Digest, ParcelRef
from codedmr_spark.exchange.storage.parcels import ENTRY, HEADER, Index

_CHUNK_BYTES = ENTRY.size << 14
"""A whole number of entries."""
_WRONG_INDEX = "its index does not match the manifest"


class Damaged(OSError):
    """Bytes that do not match their digest."""


def checked_index(index: Index, digest: Digest, head: bytes) -> bytes:
    """`head`, if it is the index of the parcel `digest`, and that parcel has the expected layout."""
    if index.digest(head) != digest or len(head) != index.size or not head.startswith(index.header):
        raise Damaged(_WRONG_INDEX)
    return head


def check_block(digest: bytes, size: int, chunks: Iterable[bytes], keep: Callable[[bytes], object] = len) -> None:
    """Give each of a block's chunks to `keep`, and then raise `Damaged` unless they match the digest."""
    if size and _digest(chunks, keep) != digest:
        raise Damaged("it does not match its digest")


def check_parcel(file: IO[bytes], parcel: ParcelRef) -> None:
    """Raise `Damaged` unless a file is exactly this parcel: its size, its index and each of its blocks."""
    if (size := file.seek(0, os.SEEK_END)) != parcel.size or size < HEADER.size:
        raise Damaged(f"it has {size} bytes, which does not match the manifest")
    # Until the index has matched, its count says only how much to hash.
    offset = index_size = HEADER.size + HEADER.unpack(next(chunks_of(file, 0, HEADER.size)))[2] * ENTRY.size
    if index_size > size or _digest(chunks_of(file, 0, index_size)).hex() != parcel.digest:
        raise Damaged(_WRONG_INDEX)
    for entries in chunks_of(file, HEADER.size, index_size - HEADER.size):
        for block_size, digest in ENTRY.iter_unpack(entries):
            check_block(digest, block_size, chunks_of(file, offset, block_size))
            offset += block_size
    if offset != size:
        raise Damaged("its size does not match its index")


def chunks_of(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    """A range of a file, in chunks of bounded size. Others may move the file's position between them."""
    for start in range(offset, offset + size, _CHUNK_BYTES):
        file.seek(start)
        wanted = min(_CHUNK_BYTES, offset + size - start)
        if len(chunk := file.read(wanted)) < wanted:
            raise Damaged("it is cut short")
        yield chunk


def _digest(chunks: Iterable[bytes], keep: Callable[[bytes], object] = len) -> bytes:
    running = hashlib.sha256()
    for chunk in chunks:
        running.update(chunk)
        keep(chunk)
    return running.digest()[:DIGEST_BYTES]
