"""Parcels on disk.

A parcel is one file: an index with the size and digest of each of a server's blocks, then those blocks. Its name is
the digest of its split, server and index, which the manifest gives. So a name leads to one content, and every byte
can be checked against a manifest. Files are written under a scratch name and then renamed.
"""

import hashlib
import os
import shutil
import struct
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import IO, NamedTuple

from codedmr_spark.exchange.messages import DIGEST_BYTES, Digest, ParcelRef, digest_of

_ENTRY = struct.Struct(f">Q{DIGEST_BYTES}s")
_BUFFERED_BYTES = 16 << 20


def private(path: str | Path, flags: int) -> int:
    """An `opener` for files that only this user may read."""
    return os.open(path, flags, 0o600)


class ShuffleStore:
    """One shuffle's folder in a server's store."""

    def __init__(self, store: str, shuffle: int) -> None:
        self.folder = os.path.join(store, str(shuffle))

    def create(self) -> None:
        with suppress(FileExistsError):
            os.mkdir(self.folder, 0o700)

    def path(self, name: str) -> str:
        return f"{self.folder}/{name}"

    def has(self, digest: Digest) -> bool:
        return os.path.exists(self.path(digest))

    def parcels(self) -> list[str]:
        try:
            return [name for name in os.listdir(self.folder) if "." not in name]
        except FileNotFoundError:
            return []

    def read(self, digest: Digest, offset: int, size: int) -> bytes:
        descriptor = os.open(self.path(digest), os.O_RDONLY)
        try:
            data = os.pread(descriptor, size, offset)
        finally:
            os.close(descriptor)
        if len(data) < size:
            raise OSError(f"the parcel {digest} is cut short")
        return data

    def save(self, name: str, data: bytes) -> None:
        self.create()
        with self.writing(name) as file:
            file.write(data)

    def writing(self, name: str) -> "_Renamed":
        return _Renamed(self, name)

    def drop(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


class _Renamed:
    """A file that gets its name only when it is whole."""

    def __init__(self, shelf: ShuffleStore, name: str) -> None:
        self._target = shelf.path(name)
        self._scratch = f"{self._target}.{os.urandom(6).hex()}"

    def __enter__(self) -> IO[bytes]:
        self._file = open(self._scratch, "wb", opener=private)
        return self._file

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self._file.close()
            if kind is None:
                os.replace(self._scratch, self._target)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(self._scratch)


class Block(NamedTuple):
    offset: int
    size: int
    digest: bytes


class Index(NamedTuple):
    """The layout of one split's parcel for one server."""

    split: int
    server: int
    servers: int
    partitions: int

    @property
    def owned(self) -> range:
        return range(self.server, self.partitions, self.servers)

    @property
    def size(self) -> int:
        return len(self.owned) * _ENTRY.size

    def digest(self, data: bytes) -> Digest:
        return digest_of(b"%d/%d/%b" % (self.split, self.server, data))

    def block(self, data: bytes, partition: int) -> Block:
        """Where a partition's block lies. `data` has been checked against its digest."""
        entries = list(_ENTRY.iter_unpack(data[: (partition // self.servers + 1) * _ENTRY.size]))
        return Block(self.size + sum(size for size, _ in entries[:-1]), *entries[-1])


class ReplicaWriter:
    """Collects a replica's blocks, in any interleaving, and stores them as one parcel for each server."""

    def __init__(self, shelf: ShuffleStore, split: int, servers: int, partitions: int) -> None:
        shelf.create()
        self._shelf = shelf
        self._indexes = [Index(split, server, servers, partitions) for server in range(servers)]
        self._parts: dict[int, list[bytes | tuple[int, int]]] = {}
        self._hashes: dict[int, hashlib._Hash] = {}
        self._sizes = [0] * partitions
        self._buffered = 0
        self._spill: IO[bytes] | None = None

    def add(self, partition: int, data: bytes) -> None:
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
        self._spill = self._spill or tempfile.TemporaryFile(dir=self._shelf.folder)  # noqa: SIM115
        self._parts[partition].append((self._spill.tell(), len(data)))
        self._spill.write(data)

    def finish(self) -> list[ParcelRef]:
        """Each server's parcel. One without records has size 0, and no file."""
        return [self._store(index) for index in self._indexes]

    def close(self) -> None:
        if self._spill:
            self._spill.close()

    def _store(self, index: Index) -> ParcelRef:
        head = b"".join(
            _ENTRY.pack(self._sizes[q], self._hashes[q].digest() if q in self._hashes else b"") for q in index.owned
        )
        digest, size = index.digest(head), sum(self._sizes[q] for q in index.owned)
        if not size:
            return ParcelRef(digest, 0)
        with self._shelf.writing(digest) as file:
            file.write(head)
            for partition in index.owned:
                for part in self._parts.get(partition, ()):
                    file.write(part if isinstance(part, bytes) else self._spilled(*part))
        return ParcelRef(digest, len(head) + size)

    def _spilled(self, offset: int, size: int) -> bytes:
        assert self._spill
        self._spill.seek(offset)
        return self._spill.read(size)


class Demand:
    """Parcels laid end to end: what one member of a group lacks."""

    def __init__(self, shelf: ShuffleStore, parcels: Sequence[ParcelRef]) -> None:
        self.shelf = shelf
        self.parcels = parcels
        self._starts = [0, *accumulate(parcel.size for parcel in parcels)]
        self.size = self._starts[-1]

    def read(self, offset: int, size: int) -> bytes:
        return b"".join(self.shelf.read(parcel.digest, at, count) for parcel, at, count in self.spans(offset, size))

    def spans(self, offset: int, size: int) -> Iterator[tuple[ParcelRef, int, int]]:
        """The parcels that a range covers, each with an offset in it and a count."""
        number = bisect_right(self._starts, offset) - 1
        while size:
            count = min(size, self._starts[number + 1] - offset)
            yield self.parcels[number], offset - self._starts[number], count
            offset, size, number = offset + count, size - count, number + 1


class Assembly:
    """Writes a demand whose ranges arrive once each, in any order. A parcel gets its name when it is whole."""

    def __init__(self, demand: Demand, tag: int, on_whole: Callable[[Digest], None] = lambda _: None) -> None:
        self._demand = demand
        self._tag = tag
        self._on_whole = on_whole
        self.missing = {parcel.digest: parcel.size for parcel in demand.parcels}

    def write(self, offset: int, data: bytes) -> None:
        rest = memoryview(data)
        for parcel, at, count in self._demand.spans(offset, len(data)):
            with open(private(self._scratch(parcel.digest), os.O_WRONLY | os.O_CREAT), "wb") as file:
                file.seek(at)
                file.write(rest[:count])
            rest = rest[count:]
            self.missing[parcel.digest] -= count
            if not self.missing[parcel.digest]:
                os.replace(self._scratch(parcel.digest), self._demand.shelf.path(parcel.digest))
                self.missing.pop(parcel.digest)
                self._on_whole(parcel.digest)

    def conclude(self) -> None:
        """Name the parcels that earlier assemblies of this demand had begun. Readers find any gap by its digest."""
        for digest in self.missing:
            with suppress(FileNotFoundError):
                os.replace(self._scratch(digest), self._demand.shelf.path(digest))

    def discard(self) -> None:
        for digest in self.missing:
            with suppress(OSError):
                os.unlink(self._scratch(digest))

    def _scratch(self, digest: Digest) -> str:
        return self._demand.shelf.path(f"{digest}.{self._tag:x}")
