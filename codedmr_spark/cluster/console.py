"""Keep our words out of a submitted job's standard output.

`spark-submit` copies both of a Python driver's streams to its own standard output. Only the JVM's standard error is
the command's.
"""

import logging
import os
import sys

from py4j.protocol import Py4JError

from codedmr_spark.jvm import driver

_package_log = logging.getLogger("codedmr_spark")


def say(text: str) -> None:
    """Write a line to the command's standard error."""
    try:
        driver.write_to_standard_error(f"{text}\n".encode(errors="backslashreplace"))
    except (Py4JError, OSError):  # The JVM is gone, and so is the merging.
        print(text, file=sys.stderr)


class _LastResort(logging.Handler):
    """Stands in for Python's own, which prints the warnings that no handler takes."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._said: set[object] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Each kind of fallback is said once, since a server may meet it in every query."""
        is_unhandled = _package_log.handlers == [self] and not (_package_log.propagate and logging.root.handlers)
        if is_unhandled and (kind := vars(record).get("fallback", record.msg)) not in self._said:
            self._said.add(kind)
            say(self.format(record))


_handler = _LastResort()


def route_warnings(*, only_there: bool = False) -> None:
    """Under `spark-submit`, send our warnings to its standard error. `only_there` keeps them from the job's own log."""
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        _package_log.addHandler(_handler)
        _package_log.propagate &= not only_there
