"""Run a function under the guard, or put the rest of this process's life under it."""

import ctypes
import fcntl
import logging
import os
import resource
import socket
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
_SMALL_KIB = 48 << 10
_STILL_SMALL, _GROWN = b"s", b"g"

Work = Callable[[IO[bytes], IO[bytes], str], object]
"""Reads its input from the first stream, writes frames to the second, and may use the folder."""


def write_frame(stream: IO[bytes], *parts: bytes) -> None:
    """Write the parts as one frame."""
    stream.writelines([_LENGTH.pack(sum(map(len, parts))), *parts])


class GuardedRun:
    """A guarded child, which does its work once for each input. Closing it deletes its folder, in `parent_folder`.

    Raises `GuardUnavailable`.
    """

    def __init__(self, work: Work, parent_folder: str, is_overdue: Overdue | None = None) -> None:
        self.is_reusable = False
        """Whether its last work ended well, and took so little memory that the child may as well stay."""
        with ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(".replica", dir=parent_folder, ignore_cleanup_errors=True)
            folder = stack.enter_context(scratch)
            self._orders, orders = socket.socketpair()
            stack.enter_context(self._orders)
            with orders, orders.dup() as source, orders.dup() as sink:  # The pipes of each input take these numbers.
                _give_back_free_memory()
                self._process = GuardedProcess([each.fileno() for each in (orders, source, sink)], folder, is_overdue)
                if not self._process.pid:
                    _serve(work, orders, (source.fileno(), sink.fileno()), folder)
            stack.enter_context(closing(self._process))
            self.close = stack.pop_all().close

    @property
    def has_printed(self) -> bool:
        """Whether the child has written to its standard output or error."""
        return self._process.has_printed

    def frames(self, feed: Iterable[bytes]) -> Iterator[bytes]:
        """Give the work an input, and yield its frames. Raises `Effect`, `GivenUp` or `GuardUnavailable`."""
        self.is_reusable, orders = False, self._orders.fileno()
        with ExitStack() as stack:
            (source, feeding), (results, sink) = (_pipe(stack), _pipe(stack))
            with source, sink:
                _unless_gone(lambda: socket.send_fds(self._orders, [b"."], [source.fileno(), sink.fileno()]))
            yield from _split(_converse(self._process, iter(feed), feeding, results, orders))
        if not (answer := self._process.supervise([orders]) and _unless_gone(lambda: self._orders.recv(1))):
            self._process.check_ending()
        self.is_reusable = answer == _STILL_SMALL


def _unless_gone(talk: Callable[[], object]) -> object:
    try:
        return talk()
    except ConnectionError as error:
        _log.debug("A guarded child has ended: %r", error)
        return None


def _serve(work: Work, orders: socket.socket, numbers: tuple[int, int], folder: str) -> NoReturn:
    """The child's life. Each order brings two pipes, and is answered once the work has ended well."""
    try:
        largest = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + _SMALL_KIB
        while pipes := socket.recv_fds(orders, 1, len(numbers))[1]:
            for pipe, number in zip(pipes, numbers):
                os.dup2(pipe, number, inheritable=False)
                os.close(pipe)
            if not _run(work, *numbers, folder):
                break
            for number in numbers:
                os.dup2(orders.fileno(), number, inheritable=False)
            orders.send(_STILL_SMALL if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < largest else _GROWN)
    finally:
        os._exit(1)


def _run(work: Work, source: int, sink: int, folder: str) -> bool:
    with (
        open(source, "rb", _BUFFER_BYTES, closefd=False) as given,
        open(sink, "wb", _BUFFER_BYTES, closefd=False) as results,
    ):
        try:
            work(given, results, folder)
            sys.stdout.flush()
            sys.stderr.flush()
        except BaseException as error:
            text = " ".join(f"raised {type(error).__name__}: {error}".split()).rstrip(":")[:300]
            results.write(_LENGTH.pack(-len(data := text.encode(errors="replace"))) + data)
            return False
    return True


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
    process: GuardedProcess, feed: Iterator[bytes], feeding: IO[bytes], results: IO[bytes], ended: int
) -> Iterator[bytes]:
    """Write the feed as the process takes it, and yield what it writes back until `ended` can be read."""
    os.set_blocking(feeding.fileno(), False)
    pending = memoryview(b"")
    while True:
        if not pending and not feeding.closed and not (pending := memoryview(next(feed, b""))):
            feeding.close()
        # The kernel looks in this order, so results that were written before the end are seen with it.
        ready = process.supervise([ended, results.fileno()], [] if feeding.closed else [feeding.fileno()])
        if not feeding.closed and feeding.fileno() in ready:
            try:
                pending = pending[feeding.write(pending) or 0 :]
            except BrokenPipeError:
                feeding.close()
        if results.fileno() in ready:
            if not (data := results.read(_PIPE_BYTES)):
                return
            yield data
        elif not ready or ended in ready:
            return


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
        with closing(GuardedRun(work, folder)) as run:
            list(run.frames(()))
    except Effect as effect:
        return None if str(effect).endswith(".replica") else f"a harmless trial was stopped as it tried to {effect}"
    except Exception as error:
        return str(error)
    return "the kernel let a forbidden call through"
