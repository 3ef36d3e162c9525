"""The format of a parcel, and the writer of a replica's parcels.

A parcel is one file: an index, and then a server's blocks of one split. The index has the split, the server and the
number of blocks, and then each block's size and digest. The parcel's name is the digest of its index, which the
manifest gives. So a name leads to one content, and the name and size are enough to check every byte.
"""

import hashlib
import secrets
import struct
import tempfile
from array import array
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from codedmr_spark.exchange.messages import DIGEST_BYTES, Digest, ParcelRef, digest_of
from codedmr_spark.exchange.storage.store import ShuffleStore

HEADER = struct.Struct(">III")
"""The start of an index: its split, its server, and how many entries follow."""
ENTRY = struct.Struct(f">Q{DIGEST_BYTES}s")
"""A block's size and digest. An empty block has zeros for a digest."""
_ENTRIES = np.dtype([("size", ">u8"), ("digest", f"V{DIGEST_BYTES}")])
_BUFFERED_BYTES = 16 << 20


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

    def block(self, data: bytes, partition: int) -> Block:
        """Find a partition's block in `data`, an index that has been checked against its digest."""
        return self.blocks(data, [partition])[0]

    def blocks(self, data: bytes, partitions: Sequence[int]) -> list[Block]:
        """As `block`, for partitions that follow each other in `owned`, and whose blocks therefore lie end to end."""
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
    """Collects a replica's blocks, in any interleaving, and stores them as one parcel for each server."""

    def __init__(self, store: ShuffleStore, split: int, shares: Sequence[Sequence[int]]) -> None:
        """`shares` has the partitions of each server."""
        store.create()
        self._store = store
        self._indexes = [Index(split, server, owned) for server, owned in enumerate(shares)]
        self._parts: dict[int, list[bytes | tuple[int, int]]] = {}
        self._hashes: dict[int, hashlib._Hash] = {}
        self._sizes = [0] * sum(map(len, shares))
        self._buffered = 0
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
        if self._buffered <= _BUFFERED_BYTES:
            self._parts[partition].append(data)
            return
        self._spill = self._spill or tempfile.TemporaryFile(dir=secrets.choice(self._store.folders))  # noqa: SIM115
        self._parts[partition].append((self._spill.tell(), len(data)))
        self._spill.write(data)

    def finish(self) -> list[ParcelRef]:
        """Store each server's parcel, and list them. One without records has size 0, and no file."""
        return [self._write_parcel(index) for index in self._indexes]

    def close(self) -> None:
        """Delete the scratch file, if the blocks outgrew the memory."""
        if self._spill:
            self._spill.close()

    def _write_parcel(self, index: Index) -> ParcelRef:
        head = index.header + b"".join(
            ENTRY.pack(self._sizes[q], self._hashes[q].digest() if q in self._hashes else b"") for q in index.owned
        )
        digest, size = index.digest(head), sum(self._sizes[q] for q in index.owned)
        if not size:
            return ParcelRef(digest, 0)
        with self._store.writing(digest) as file:
            file.write(head)
            for partition in index.owned:
                for part in self._parts.get(partition, ()):
                    file.write(part if isinstance(part, bytes) else self._spilled(*part))
        return ParcelRef(digest, len(head) + size)

    def _spilled(self, offset: int, size: int) -> bytes:
        assert self._spill
        self._spill.seek(offset)
        return self._spill.read(size)
