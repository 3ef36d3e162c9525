"""The trace of the multicast protocol, which `spark.codedmr.trace` switches on. Each event is one line of the log."""

import logging

_log = logging.getLogger(__name__)


def is_on() -> bool:
    """Whether events are logged, and so worth describing."""
    return _log.isEnabledFor(logging.DEBUG)


def event(shuffle: int, tag: int, text: str, *values: object) -> None:
    """Log what happened to the message `tag`. `values` fill in `text`, as `logging` does it."""
    if is_on():
        _log.debug("shuffle %d: message %x: " + text, shuffle, tag, *values)
