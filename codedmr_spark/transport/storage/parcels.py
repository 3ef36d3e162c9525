"""The format of a parcel, and the writer of a replica's parcels.

A parcel is one file: an index, and then a server's blocks of one split. The index has the split, the server and the
number of blocks, and then each block's size and digest. The parcel's name is the digest of its index, which the
manifest gives. So a name leads to one content, and the name and size are enough to check every byte.
"""

import hashlib
import logging
import os
import secrets
import struct
import tempfile
from array import array
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from codedmr_spark.transport.messages import DIGEST_BYTES, Digest, ParcelRef, digest_of
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

HEADER = struct.Struct(">III")
"""The start of an index: its split, its server, and how many entries follow."""
ENTRY = struct.Struct(f">Q{DIGEST_BYTES}s")
"""A block's size and digest. An empty block has zeros for a digest."""
_ENTRIES = np.dtype([("size", ">u8"), ("digest", f"V{DIGEST_BYTES}")])
_BUFFERED_BYTES = 4 << 20


class Block(NamedTuple):
    """Where a block lies in its parcel, and its digest."""

    offset: int
    size: int
    digest: bytes


class Index(NamedTuple):
    """The layout of one split's parcel for one server."""

    split: int
    server: int
    owned: Sequence[int]
    """The partitions that the server reduces, in the order of their blocks."""

    @property
    def size(self) -> int:
        """The length of the index, in bytes."""
        return HEADER.size + len(self.owned) * ENTRY.size

    @property
    def header(self) -> bytes:
        """What the index starts with."""
        return HEADER.pack(self.split, self.server, len(self.owned))

    def digest(self, data: bytes) -> Digest:
        """The name of the parcel whose index is `data`."""
        return digest_of(data)

    def blocks(self, data: bytes, partitions: Sequence[int]) -> list[Block]:
        """The blocks of partitions that follow each other in `owned`, from an index that has been checked."""
        return Layout(data).blocks(self.places(partitions))

    def places(self, partitions: Sequence[int]) -> range:
        """Where partitions that follow each other lie in `owned`."""
        first = self.owned.index(partitions[0])
        assert list(self.owned[first : first + len(partitions)]) == list(partitions)
        return range(first, first + len(partitions))


class Layout:
    """An index that has been checked against its digest. Block n lies from `offsets[n]` to `offsets[n + 1]`."""

    def __init__(self, index: bytes) -> None:
        self.index = index
        ends = np.frombuffer(index, _ENTRIES, offset=HEADER.size)["size"].cumsum(dtype=np.uint64)
        self.offsets = array("Q", [len(index)])
        self.offsets.frombytes((ends + np.uint64(len(index))).tobytes())

    def blocks(self, places: range) -> list[Block]:
        """The blocks at these places of the index."""
        return [Block(self.offsets[n], *ENTRY.unpack_from(self.index, HEADER.size + n * ENTRY.size)) for n in places]


class ReplicaWriter:
    """Collects a replica's blocks, in any interleaving, and stores them as one parcel for each server.

    A `spare` replica raises `OSError` as soon as the disk has no room to spare. A first one makes room, and keeps in
    memory what still does not fit, so that its parcels can be stored elsewhere.
    """

    def __init__(
        self, store: ShuffleStore, split: int, shares: Sequence[Sequence[int]], *, spare: bool = False
    ) -> None:
        """`shares` has the partitions of each server."""
        self._store, self._is_spare = store, spare
        self._indexes = [Index(split, server, owned) for server, owned in enumerate(shares)]
        self._parts: dict[int, list[bytes | tuple[int, int]]] = {}
        self._hashes: dict[int, hashlib._Hash] = {}
        self._sizes = [0] * sum(map(len, shares))
        self._buffered = self._spilled = 0
        self._spill: IO[bytes] | None = None

    def add(self, partition: int, data: bytes) -> None:
        """Append to a partition's block."""
        if partition not in self._parts:
            if not 0 <= partition < len(self._sizes):
                raise IndexError(f"there is no partition {partition} among {len(self._sizes)}")
            self._parts[partition], self._hashes[partition] = [], hashlib.sha256()
        self._hashes[partition].update(data)
        self._sizes[partition] += len(data)
        self._buffered += len(data)
        self._parts[partition].append(data if self._buffered <= _BUFFERED_BYTES else self._spill_part(data))

    def parcels(self) -> Iterator[tuple[ParcelRef, Iterator[bytes]]]:
        """Each server's parcel, with its bytes. One without records has size 0."""
        for index in self._indexes:
            head = index.header + b"".join(
                ENTRY.pack(self._sizes[q], self._hashes[q].digest() if q in self._hashes else b"") for q in index.owned
            )
            size = sum(self._sizes[q] for q in index.owned)
            yield ParcelRef(index.digest(head), size and len(head) + size), self._content(head, index.owned)

    def finish(self) -> list[ParcelRef]:
        """Store the parcels that have records, and list all."""
        try:
            return self._write_parcels()
        except OSError as error:
            if self._is_spare or not room.is_full(error):
                raise
        room.delete_spares(self._store.root)
        return self._write_parcels()

    def close(self) -> None:
        """Delete the scratch file, if the blocks outgrew the memory."""
        if self._spill:
            self._spill.close()

    def _write_parcels(self) -> list[ParcelRef]:
        parcels = list(self.parcels())
        self._store.create()
        if self._is_spare:
            room.check_room_for_spare(self._store, sum(self._sizes))
        else:
            room.keep(self._store, (parcel.digest for parcel, _ in parcels if parcel.size))
        for parcel, content in parcels:
            if parcel.size:
                with self._store.writing(parcel.digest) as file:
                    file.writelines(content)
        return [parcel for parcel, _ in parcels]

    def _spill_part(self, data: bytes) -> bytes | tuple[int, int]:
        """Where the data lies in the scratch file, or the data itself if the disk has no room."""
        try:
            if not self._spill:
                self._store.create()
                self._spill = tempfile.TemporaryFile(buffering=0, dir=secrets.choice(self._store.folders))  # noqa: SIM115
            if self._is_spare:
                room.check_room_for_spare(self._store, len(data))
            if os.pwrite(self._spill.fileno(), data, self._spilled) < len(data):
                return data
        except OSError as error:
            if self._is_spare or not room.is_full(error):
                raise
            _log.debug("shuffle %d: a frame stays in memory: %r", self._store.shuffle, error)
            return data
        self._spilled += len(data)
        return self._spilled - len(data), len(data)

    def _content(self, head: bytes, partitions: Sequence[int]) -> Iterator[bytes]:
        yield head
        for partition in partitions:
            for part in self._parts.get(partition, ()):
                if isinstance(part, bytes):
                    yield part
                else:
                    assert self._spill
                    yield os.pread(self._spill.fileno(), part[1], part[0])
