"""Let the JVM call Python. `java/Callers.java` is the other side."""

from collections.abc import Callable
from typing import Any

from pyspark import SparkContext
from pyspark.java_gateway import ensure_callback_server_started


class Callback:
    """A Python function that the JVM can call."""

    class Java:
        """What Py4J is to make of it."""

        implements = ("java.util.function.Function",)

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.apply = function


def accept_callbacks(sc: SparkContext) -> None:
    """Listen for the JVM's calls, unless this process does already."""
    ensure_callback_server_started(sc._gateway)  # type: ignore[no-untyped-call]


def parse_settings(text: str) -> dict[str, str]:
    """A session's settings for coding, as `Callers.settings` writes them."""
    words = text.split("\0")
    return dict(zip(words[::2], words[1::2]))
