"""Scratch space for a reducer. Its file is encrypted and has no name, so nothing is left however the task ends."""

import io
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from codedmr_spark.records import codec
from codedmr_spark.records.chunks import Chunk, decode, encode
from codedmr_spark.records.sealing import ScratchKey

Run = list[tuple[int, int]]
"""Where some frames lie in a spill file."""

_VALUES_A_FRAME = 1024


class SpillFile:
    """A temporary file on a local disk of Spark's, with many runs of frames. The caller keeps each run's index."""

    def __init__(self, folder: str | None = None, *, compress: bool = True) -> None:
        folder = folder or secrets.choice(os.environ.get("SPARK_LOCAL_DIRS", "").split(","))
        self._key, self._compress = ScratchKey(), compress
        self._file = tempfile.TemporaryFile(dir=folder or None)  # noqa: SIM115

    def __del__(self) -> None:
        """Groups that live on disk may outlast the reducer that made them, so the last user closes the file."""
        if hasattr(self, "_file"):
            self.close()

    def close(self) -> None:
        """Delete the file."""
        self._file.close()

    def append(self, run: Run, frame: bytes) -> None:
        """Write a frame at the end of the file, and note its place in `run`."""
        start = self._file.seek(0, io.SEEK_END)
        packed = codec.pack(frame, self._key.seal(start), compress=self._compress)
        run.append((start, self._file.write(packed)))

    def read(self, run: Run) -> Iterator[bytes]:
        """Yield a run's frames in order. Several runs may be read, and others written, in turns."""
        for start, size in run:
            self._file.seek(start)
            yield from codec.unpack(self._file, size, self._key.seal(start))


class SpilledValues:
    """One key's values, on disk. It can be iterated any number of times, and is pickled as a list."""

    def __init__(self, file: SpillFile) -> None:
        self._file = file
        self._run: Run = []
        self._stored = 0
        self._recent: list[Any] = []
        self.append = self._recent.append
        self.extend = self._recent.extend

    def spill(self) -> None:
        """Move to disk the values that were added since the last call."""
        for values in slices(self._recent, _VALUES_A_FRAME):
            self._file.append(self._run, encode(Chunk([], values)))
        self._stored += len(self._recent)
        self._recent.clear()

    def __len__(self) -> int:
        return self._stored + len(self._recent)

    def __iter__(self) -> Iterator[Any]:
        for frame in self._file.read(self._run):
            yield from decode(frame)[0].values
        yield from self._recent

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (), None, iter(self)


def slices(values: Iterable[Any], count: int) -> Iterator[list[Any]]:
    """Cut `values` into lists of `count`, of which the last may be shorter."""
    stream = iter(values)
    while part := list(islice(stream, count)):
        yield part
