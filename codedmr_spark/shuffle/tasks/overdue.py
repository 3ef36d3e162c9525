"""Tell the guarded processes of a replica that it has taken far too long.

Python beneath a JVM step runs in other workers than the map task's, so the word is a file in the executor's folder.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from codedmr_spark.jvm import worker


def _mark(task: int) -> Path:
    return Path(worker.local_folders()[0], f"codedmr-overdue-{task}")


def is_overdue(task: int) -> bool:
    """Whether the replica of the task attempt with this id is to be given up."""
    return _mark(task).exists()


@contextmanager
def watching(patience: Callable[[], float | None], every: float = 5.0) -> Iterator[None]:
    """Mark this task as overdue if the block takes more seconds than `patience` gives. That is asked now and then."""
    mark, started, over = _mark(worker.task().taskAttemptId()), time.monotonic(), threading.Event()

    def watch() -> None:
        while not over.wait(every):
            if (seconds := patience()) is not None and time.monotonic() - started > seconds:
                mark.touch()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        mark.unlink(missing_ok=True)
