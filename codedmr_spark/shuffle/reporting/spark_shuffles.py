"""The shuffles that Spark itself ran, whether or not we were offered them. `java/ShuffleTally.java` counts."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark.jvm import janino
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

TALLY_UNIT = "shuffle/reporting/java/ShuffleTally"
_NO_CALLER = re.compile(r"Spark Connect - .*|.* at (\w*(Future|Accessor|Executor)\w*\.java|<unknown>):\d+")
"""Spark names a stage after its caller, which for SQL's is mostly a thread pool, or a client's whole request."""


class SparkShuffle(NamedTuple):
    """A stage that wrote a shuffle."""

    stage: int
    written_bytes: int
    name: str


class SparkShuffles(NamedTuple):
    """How many there were, what they wrote, and the few that wrote most."""

    number: int = 0
    written_bytes: int = 0
    largest: Sequence[SparkShuffle] = ()

    @classmethod
    def together(cls, parts: Sequence["SparkShuffles"]) -> "SparkShuffles":
        """Those of several applications."""
        numbers, sizes, lists = zip(*parts)
        return cls(sum(numbers), sum(sizes), [each for listed in lists for each in listed])


class SparkShuffleCounter:
    """Follows one application."""

    def __init__(self, sc: SparkContext) -> None:
        self._java, self.latest = None, SparkShuffles()
        with tolerating(Py4JError, _log, "Spark's own shuffles cannot be counted", logging.INFO):
            self._java = janino.load(sc, TALLY_UNIT, ship=False)
            self._java.follow(sc._jsc.sc())

    def refresh(self) -> None:
        """Bring `latest` up to date."""
        with tolerating(Py4JError, _log, "Spark's own shuffles cannot be counted", logging.INFO):
            total, *rows = (line.split(" ", 2) for line in (self._java.lines() if self._java else "0 0").split("\n"))
            largest = [SparkShuffle(int(stage), int(size), _NO_CALLER.sub("-", name)) for stage, size, name in rows]
            self.latest = SparkShuffles(int(total[0]), int(total[1]), sorted(largest))
