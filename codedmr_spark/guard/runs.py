"""Run a function under the guard, or put the rest of this process's life under it."""

import ctypes
import fcntl
import logging
import os
import struct
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import cache
from typing import IO, NoReturn

from codedmr_spark.guard.policy import Effect
from codedmr_spark.guard.process import GivenUp, GuardedProcess, GuardUnavailable, Overdue

_log = logging.getLogger(__name__)

_LENGTH = struct.Struct(">i")
"""It leads each frame, as in PySpark's streams. A negative one leads the text of an error."""
_PIPE_BYTES = 1 << 20
_BUFFER_BYTES = 1 << 16

Work = Callable[[IO[bytes], IO[bytes], str], object]
"""Reads its input from the first stream, writes frames to the second, and may use the folder."""


def write_frame(stream: IO[bytes], *parts: bytes) -> None:
    """Write the parts as one frame."""
    stream.writelines([_LENGTH.pack(sum(map(len, parts))), *parts])


class GuardedRun:
    """One run of some work in a guarded child. Its folder is made in `parent_folder`, and deleted afterwards."""

    def __init__(self, work: Work, parent_folder: str, is_overdue: Overdue | None = None) -> None:
        self._work, self._parent_folder, self._is_overdue = work, parent_folder, is_overdue
        self.has_printed = False

    def frames(self, feed: Iterable[bytes]) -> Iterator[bytes]:
        """Give the work its input, and yield its frames. Raises `Effect`, `GivenUp` or `GuardUnavailable`."""
        with ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(".replica", dir=self._parent_folder, ignore_cleanup_errors=True)
            folder = stack.enter_context(scratch)
            (source, feeding), (results, sink) = (_pipe(stack), _pipe(stack))
            _give_back_free_memory()
            process = GuardedProcess((source.fileno(), sink.fileno()), folder, self._is_overdue)
            if not process.pid:
                self._run(source.fileno(), sink.fileno(), folder)
            stack.enter_context(closing(process))
            source.close()
            sink.close()
            yield from _split(_converse(process, iter(feed), feeding, results))
            process.check_ending()
            self.has_printed = process.has_printed

    def _run(self, source: int, sink: int, folder: str) -> NoReturn:
        status = 1
        try:
            with open(source, "rb", _BUFFER_BYTES) as given, open(sink, "wb", _BUFFER_BYTES) as results:
                try:
                    self._work(given, results, folder)
                    sys.stdout.flush()
                    sys.stderr.flush()
                    status = 0
                except BaseException as error:
                    text = (
                        " ".join(f"raised {type(error).__name__}: {error}".split())
                        .rstrip(":")[:300]
                        .encode(errors="replace")
                    )
                    results.write(_LENGTH.pack(-len(text)) + text)
        finally:
            os._exit(status)


def _give_back_free_memory() -> None:
    """A worker keeps what its last task has freed, and a child that used it would make a second copy."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        trim(0)


def _pipe(stack: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
    source, sink = os.pipe()
    try:
        fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    except (AttributeError, OSError) as error:
        _log.debug("A pipe keeps its default size: %s", error)
    return stack.enter_context(open(source, "rb", 0)), stack.enter_context(open(sink, "wb", 0))


def _converse(
    process: GuardedProcess, feed: Iterator[bytes], feeding: IO[bytes], results: IO[bytes]
) -> Iterator[bytes]:
    """Write the feed as the process takes it, and yield what it writes back."""
    os.set_blocking(feeding.fileno(), False)
    pending = memoryview(b"")
    while True:
        if not pending and not feeding.closed and not (pending := memoryview(next(feed, b""))):
            feeding.close()
        ready = process.supervise([results.fileno()], [] if feeding.closed else [feeding.fileno()])
        if not feeding.closed and feeding.fileno() in ready:
            try:
                pending = pending[feeding.write(pending) or 0 :]
            except BrokenPipeError:
                feeding.close()
        if not ready or results.fileno() in ready:
            if not ready or not (data := results.read(_PIPE_BYTES)):
                return
            yield data


def _split(chunks: Iterable[bytes]) -> Iterator[bytes]:
    buffer = bytearray()
    for chunk in chunks:
        buffer += chunk
        while len(buffer) >= _LENGTH.size:
            (length,) = _LENGTH.unpack_from(buffer)
            if len(buffer) < (end := _LENGTH.size + abs(length)):
                break
            frame = bytes(memoryview(buffer)[_LENGTH.size : end])
            del buffer[:end]
            if length < 0:
                raise GivenUp(frame.decode(errors="replace"))
            yield frame


def stay_guarded(
    kept: Collection[int], folder: str | None, is_overdue: Overdue, on_stop: Callable[[Exception], object]
) -> None:
    """Return in a guarded child, which has the descriptors in `kept`. This process supervises it, and ends with it.

    `on_stop` is given the `Effect`, `GivenUp` or `GuardUnavailable` that stopped the child.
    """
    process = GuardedProcess(kept, folder, is_overdue)
    if not process.pid:
        return
    try:
        with closing(process):
            process.check_ending()
    except (Effect, GivenUp, GuardUnavailable) as error:
        on_stop(error)
    finally:
        os._exit(0)


@cache
def obstacle(folder: str) -> str | None:
    """Why nothing can be guarded here, or None if a trial in `folder` shows that it can."""

    def work(_given: IO[bytes], _results: IO[bytes], folder: str) -> None:
        os.mkdir(f"{folder}/allowed")
        os.rmdir(folder)

    try:
        list(GuardedRun(work, folder).frames(()))
    except Effect as effect:
        return None if str(effect).endswith(".replica") else f"a harmless trial was stopped as it tried to {effect}"
    except Exception as error:
        return str(error)
    return "the kernel let a forbidden call through"
