"""Give up a replica once enough others of its split have finished.

A thread asks, and interrupts the map with a signal. The user's code may swallow the exception, so the flag is what
counts: once it is set, the replica is empty whatever the map went on to do.
"""

import logging
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

_log = logging.getLogger(__name__)

_ASK_SECONDS = 0.1
_SIGNAL = signal.SIGURG
"""Ignored by default and seldom used, unlike SIGALRM, which the user's code may want."""

T = TypeVar("T")


class _Abandoned(BaseException):
    pass


def unless_needless(work: Callable[[], T | None], is_needless: Callable[[], bool]) -> T | None:
    """The result of `work`, or None if it was abandoned."""
    if is_needless():
        return None
    if threading.current_thread() is not threading.main_thread():
        return work()
    flagged, over, working = threading.Event(), threading.Event(), True

    def watch(worker: int) -> None:
        while not over.wait(_ASK_SECONDS):
            if (flagged.is_set() or is_needless()) and not over.is_set():
                flagged.set()
                signal.pthread_kill(worker, _SIGNAL)

    def interrupt(*_: object) -> None:
        if working and flagged.is_set():
            raise _Abandoned

    previous = signal.signal(_SIGNAL, interrupt)
    try:
        try:
            threading.Thread(target=watch, args=(threading.get_ident(),), daemon=True).start()
            result = work()
        finally:
            working = False
    except BaseException as error:
        if not flagged.is_set():
            raise
        _log.debug("an abandoned replica ended with %r", error)
        return None
    finally:
        over.set()
        signal.signal(_SIGNAL, previous)
    return None if flagged.is_set() else result
