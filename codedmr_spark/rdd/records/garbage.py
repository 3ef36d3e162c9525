"""Spare the garbage collector its walks over buffered records, for as long as they would find nothing.

Young objects are always collected as Python would, so a short-lived cycle goes as soon as it does under Spark. Only
the collections of older objects wait.

| state | older objects | until |
|---|---|---|
| waiting | are not collected | the process, less its buffers, outgrows a ceiling: checking |
| checking | are collected as usual | one such collection ends. With no garbage: waiting, under a higher ceiling |
| littered | are collected as usual | the end, since that collection found garbage |
"""

import gc
import logging
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

_log = logging.getLogger(__name__)

_LEAST_HEADROOM = 32 << 20
_COLLECTIONS_A_LOOK = 10
_NEVER = 1 << 20


def _resident_bytes() -> int:
    """The memory that this process holds or, where that cannot be read, the most that it has held."""
    if sys.platform == "linux":
        try:
            with open("/proc/self/statm", "rb", buffering=0) as file:
                return int(file.read(128).split()[1]) * resource.getpagesize()
        except OSError as error:
            _log.debug("Going by the peak of memory: %s", error)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class _State(Enum):
    WAITING = auto()
    CHECKING = auto()
    LITTERED = auto()


class _Pacer:
    """The process's one pacer. Its users are generators, which overlap and may end in any order."""

    def __init__(self) -> None:
        self._users = self._collections = self._start = self._ceiling = self._usual = self.buffered = 0
        self._state = _State.CHECKING

    def enter(self) -> None:
        self._users += 1
        if self._users == 1:
            if gc.isenabled():
                gc.collect(1)  # What came before must not count as this task's garbage.
            self._start = self._unexplained()
            self._wait()
            gc.callbacks.append(self._on_collection)

    def leave(self) -> None:
        self._users -= 1
        self.buffered = 0
        if not self._users:
            if self._on_collection in gc.callbacks:
                gc.callbacks.remove(self._on_collection)
            self._check()

    def _unexplained(self) -> int:
        return _resident_bytes() - self.buffered

    def _wait(self) -> None:
        resident = self._unexplained()
        self._state, self._ceiling = _State.WAITING, resident + max(_LEAST_HEADROOM, (resident - self._start) // 2)
        young, self._usual, _ = gc.get_threshold()
        gc.set_threshold(young, _NEVER)

    def _check(self) -> None:
        self._state = _State.CHECKING
        young, older, _ = gc.get_threshold()
        if older == _NEVER:  # Otherwise the user's code has set its own.
            gc.set_threshold(young, self._usual)

    def _on_collection(self, phase: str, info: dict[str, int]) -> None:
        if phase == "start":
            return
        if self._state is _State.WAITING:
            self._collections += 1
            if self._collections % _COLLECTIONS_A_LOOK == 0 and self._unexplained() > self._ceiling:
                self._check()
        elif self._state is _State.CHECKING and info["generation"]:
            if info["collected"]:
                self._state = _State.LITTERED
            else:
                self._wait()


_PACER = _Pacer()


def note_buffered(weight: int) -> None:
    """Say, inside `rare_collections`, how many bytes of records are held, so that they are not taken for garbage."""
    _PACER.buffered = weight


@contextmanager
def rare_collections() -> Iterator[None]:
    """Keep the garbage collector from walking buffered records again and again, unless garbage is piling up."""
    _PACER.enter()
    try:
        yield
    finally:
        _PACER.leave()
