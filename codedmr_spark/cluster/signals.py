"""Let Ctrl-C, or a request to end, stop a command with no stack trace and with its clean-up done.

Nothing is raised in the midst of a call to the JVM, after which Py4J may fail the calls that clean up. Cancelling the
jobs ends that call instead. A second signal ends the process at once.
"""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark.errors import Stopped
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_CANCEL_SECONDS = 0.2


@contextmanager
def stoppable(sc: SparkContext) -> Iterator[None]:
    """Let a signal stop the block. It then raises `Stopped`, whatever else went wrong."""
    received: list[int] = []
    over = threading.Event()

    def cancel() -> None:
        with tolerating(Py4JError, _log, "Spark was gone before its jobs were cancelled", logging.DEBUG):
            sc.setLogLevel("OFF")
            while not over.wait(_CANCEL_SECONDS):
                sc.cancelAllJobs()

    canceller = threading.Thread(target=cancel, daemon=True)

    def stop(number: int, frame: FrameType | None) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        received.append(number)
        canceller.start()
        if not any(caller.f_globals.get("__package__") == "py4j" for caller, _ in walk_stack(frame)):
            raise Stopped(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        over.set()
        for number, handler in before.items():
            signal.signal(number, handler)
        if received:
            canceller.join()
            raise Stopped(received[0]) from None
