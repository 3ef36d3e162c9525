"""The log of a server's agent and tasks, and helpers that let no failure pass without a line in it."""

import logging
import os
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple

_FORMAT = "%(asctime)s %(levelname)s {role}[%(process)d] %(message)s"
_MOST_BYTES = 32 << 20
_QUIET_SECONDS = 10.0


def log_to(path: str, role: str, *, trace: bool) -> None:
    """Send all of this process's lines to the end of a file, and nowhere else. `trace` adds the debug lines."""
    logger = logging.getLogger("codedmr_spark")
    if [getattr(handler, "baseFilename", None) for handler in logger.handlers] == [os.path.abspath(path)]:
        return
    while logger.handlers:
        logger.handlers.pop().close()
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter(_FORMAT.format(role=role)))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if trace else logging.INFO)
    logger.propagate = False


def rotate(path: str) -> None:
    """Move a long log's lines to `path.1`. It is emptied and not renamed, since several processes hold it open."""
    if os.path.getsize(path) > _MOST_BYTES:
        shutil.copyfile(path, f"{path}.1")
        os.truncate(path, 0)


@contextmanager
def tolerating(
    errors: type[Exception] | tuple[type[Exception], ...], log: logging.Logger, what: str, level: int = logging.WARNING
) -> Iterator[None]:
    """Go on after the block if it raises one of `errors`, and log `what` went wrong with the error."""
    try:
        yield
    except errors as error:
        log.log(level, "%s: %r", what, error)


def log_failure(future: "Future[Any]", log: logging.Logger, what: str) -> None:
    """Log the error of a future that nobody waits for. One that is no `OSError` is a fault, and gets its traceback."""

    def check(done: "Future[Any]") -> None:
        if error := done.exception():
            log.warning("%s: %r", what, error, exc_info=None if isinstance(error, OSError) else error)

    future.add_done_callback(check)


class DropReason(NamedTuple):
    """A kind of input that is dropped, in the plural, and the level at which it is logged."""

    what: str
    level: int


class DropLog:
    """Counts input that is dropped, and logs at most one line for each reason in ten seconds.

    Reasons are constants, and only the latest source of each is kept, so strangers can fill neither memory nor disk.
    """

    def __init__(self, log: logging.Logger) -> None:
        self.counts: Counter[DropReason] = Counter()
        self._log = log
        self._unlogged: dict[DropReason, str] = {}
        self._quiet_until: dict[DropReason, float] = {}
        self._lock = threading.Lock()

    def add(self, reason: DropReason, source: str, count: int = 1) -> None:
        """Count what came from `source`. The first drop after a quiet time is logged at once."""
        with self._lock:
            self.counts[reason] += count
            self._unlogged[reason] = source
        self.flush()

    def flush(self) -> None:
        """Log the counts that are due. Call it now and then, so that the end of a flood is logged too."""
        with self._lock:
            now = time.monotonic()
            for reason in [each for each in self._unlogged if now >= self._quiet_until.get(each, now)]:
                self._quiet_until[reason] = now + _QUIET_SECONDS
                text = "dropped %s: %d so far, the latest from %s"
                self._log.log(reason.level, text, reason.what, self.counts[reason], self._unlogged.pop(reason))
