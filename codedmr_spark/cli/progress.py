"""Show a command's progress on standard error, if that is a terminal."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm

NO_SPARK_BAR = {"spark.ui.showConsoleProgress": "false"}
"""The Spark setting for a command with a bar of its own, which Spark's would overwrite."""

_STEPS = "{desc} |{bar:20}| {n}/{total} [{elapsed}]"
_LONG_SECONDS = 1.0


class Progress:
    """A bar. Without one, as off a terminal, it shows only what is given to `say`."""

    def __init__(self, bar: "tqdm[NoReturn] | None" = None) -> None:
        self._bar = bar

    def describe(self, text: str) -> None:
        """Say what is being done now."""
        if self._bar is not None:
            self._bar.set_description_str(text)

    def advance(self, amount: int = 1) -> None:
        """Count so much more as done."""
        if self._bar is not None:
            self._bar.update(amount)

    def next_step(self, text: str) -> None:
        """Count one step as done, and describe the next."""
        self.advance()
        self.describe(text)

    def say(self, line: str) -> None:
        """Print a line that stays, above the bar."""
        if self._bar is None:
            print(line, file=sys.stderr)
        else:
            self._bar.write(line, file=sys.stderr)


def steps(first: str, total: int) -> AbstractContextManager[Progress]:
    """A bar for steps of unequal length, so with no estimate of the time left."""
    return _shown(desc=first, total=total, bar_format=_STEPS, mininterval=0, miniters=1)


def reading(what: str, size: int) -> AbstractContextManager[Progress]:
    """A bar for reading `size` bytes, which appears only if that takes a while."""
    return _shown(desc=what, total=size, unit="B", unit_scale=True, delay=_LONG_SECONDS)


@contextmanager
def _shown(**options: Any) -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield Progress()
        return
    from tqdm import tqdm  # Executors import the commands' modules, and need not have it.

    with tqdm(file=sys.stderr, leave=False, dynamic_ncols=True, **options) as bar:
        yield Progress(bar)
