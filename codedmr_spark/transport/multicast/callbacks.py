"""A thread that does the work on received data, in order, so that the multicast loop need not."""

import threading
from collections import deque
from collections.abc import Callable
from typing import NoReturn

_MOST_BYTES = 8 << 20


class CallbackQueue:
    """Runs callbacks one after another. Adding one never blocks, so it may be done under a lock."""

    def __init__(self) -> None:
        self._queued: deque[tuple[Callable[[], None], int]] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name="decode", daemon=True).start()

    def add(self, callback: Callable[[], None], size: int = 0) -> None:
        """Queue a callback that holds `size` bytes of data."""
        with self._changed:
            self._queued.append((callback, size))
            self._bytes += size
            self._changed.notify_all()

    def wait_for_room(self) -> None:
        """Wait while much data is queued. A slow disk then slows the senders, and does not fill the memory."""
        with self._changed:
            self._changed.wait_for(lambda: self._bytes <= _MOST_BYTES)

    def drain(self) -> None:
        """Wait until all that is queued now has run."""
        done = threading.Event()
        self.add(done.set)
        done.wait()

    def _run(self) -> NoReturn:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queued)
                callback, size = self._queued.popleft()
            callback()
            del callback  # It may be all that still refers to a shuffle.
            with self._changed:
                self._bytes -= size
                self._changed.notify_all()
