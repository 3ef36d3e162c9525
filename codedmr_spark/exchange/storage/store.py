"""One shuffle's files on a server's disk. A file is written under a scratch name, and renamed when it is whole."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from codedmr_spark.exchange.messages import Digest

_log = logging.getLogger(__name__)


def private(path: str | Path, flags: int) -> int:
    """An `opener` for files that only this user may read."""
    return os.open(path, flags, 0o600)


class ShuffleStore:
    """One shuffle's folder in a server's store."""

    def __init__(self, store: str, shuffle: int) -> None:
        self.shuffle = shuffle
        self.folder = os.path.join(store, str(shuffle))

    def create(self) -> None:
        """Make the folder if it is missing."""
        Path(self.folder).mkdir(0o700, exist_ok=True)

    def path(self, name: str) -> str:
        """The path of a file in the folder."""
        return f"{self.folder}/{name}"

    def has(self, digest: Digest) -> bool:
        """Whether a parcel is here. It was right when it got its name, but a disk may have damaged it since."""
        return os.path.exists(self.path(digest))

    def parcels(self) -> list[str]:
        """The names of the parcels that are whole."""
        return [name for name in os.listdir(self.folder) if "." not in name] if os.path.isdir(self.folder) else []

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

    def save(self, name: str, data: bytes) -> None:
        """Write a small file."""
        self.create()
        with self.writing(name) as file:
            file.write(data)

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
        """Delete the folder and all in it."""
        shutil.rmtree(self.folder, ignore_errors=True)
        if os.path.exists(self.folder):
            _log.warning("%s could not be deleted", self.folder)
