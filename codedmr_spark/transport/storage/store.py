"""One shuffle's files on a server's disks. A file is written under a scratch name, and renamed when it is whole.

A store is known by its first folder, which lists those that it has on other disks. A file's disk follows from its name
up to the first dot, so every process finds it alike, and a scratch file is on the disk of its final name.
"""

import json
import logging
import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from codedmr_spark.transport.messages import Digest, FileRange

_log = logging.getLogger(__name__)

LOST_FILE = "lost.txt"
"""Left by a task that found a block lost, for its retry to report. A failed task's own report reaches nobody."""
_OTHER_DISKS = "disks.json"


def private(path: str | Path, flags: int) -> int:
    """An `opener` for files that only this user may read."""
    return os.open(path, flags, 0o600)


def spread_store(store: str, others: Sequence[str]) -> None:
    """Give a new store folders on other disks. This must come before any use of it."""
    for folder in others:
        os.makedirs(folder, 0o700, exist_ok=True)
    if others:
        with open(os.path.join(store, _OTHER_DISKS), "w", opener=private) as file:
            json.dump([os.path.abspath(folder) for folder in others], file)


def store_folders(store: str) -> list[str]:
    """A store's folder on each of its disks."""
    try:
        return [store, *json.loads(Path(store, _OTHER_DISKS).read_bytes())]
    except FileNotFoundError:
        return [store]


class ShuffleStore:
    """One shuffle's folders in a server's store, one on each disk. `folder` is the first."""

    def __init__(self, store: str, shuffle: int) -> None:
        self.root, self.shuffle = store, shuffle
        self.folders = [os.path.join(folder, str(shuffle)) for folder in store_folders(store)]
        self.folder = self.folders[0]

    def create(self) -> None:
        """Make the folders that are missing."""
        for folder in self.folders:
            Path(folder).mkdir(0o700, exist_ok=True)

    def path(self, name: str) -> str:
        """The path of a file, on whichever disk its name leads to."""
        disk = zlib.crc32(name.partition(".")[0].encode()) % len(self.folders)
        return f"{self.folders[disk]}/{name}"

    def has(self, digest: Digest) -> bool:
        """Whether a parcel is here. A disk may have damaged it, or those from which it was decoded."""
        return os.path.exists(self.path(digest))

    def parcels(self) -> list[str]:
        """The names of the parcels that are whole."""
        return [
            name for folder in filter(os.path.isdir, self.folders) for name in os.listdir(folder) if "." not in name
        ]

    def read(self, digest: Digest, offset: int, size: int) -> bytes:
        """A range of a parcel, unchecked. Raises `OSError` if the parcel is missing or too short."""
        descriptor = os.open(self.path(digest), os.O_RDONLY)
        try:
            data = os.pread(descriptor, size, offset)
        finally:
            os.close(descriptor)
        if len(data) < size:
            raise OSError(f"the parcel {digest} is cut short")
        return data

    def open_range(self, digest: Digest, offset: int, size: int) -> FileRange:
        """As `read`, but the caller is given the open file, and must close it."""
        file = open(self.path(digest), "rb", buffering=0)  # noqa: SIM115
        if os.fstat(file.fileno()).st_size < offset + size:
            file.close()
            raise OSError(f"the parcel {digest} is cut short")
        return FileRange(file, offset, size)

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file to write and read back, which gets its name only if the block ends well."""
        scratch = Path(self.path(f"{name}.{os.urandom(6).hex()}"))
        try:
            with open(scratch, "w+b", opener=private) as file:
                yield file
            scratch.replace(self.path(name))
        finally:
            scratch.unlink(missing_ok=True)

    def drop(self) -> None:
        """Delete the folders and all in them."""
        for folder in self.folders:
            shutil.rmtree(folder, ignore_errors=True)
            if os.path.exists(folder):
                _log.warning("%s could not be deleted", folder)
