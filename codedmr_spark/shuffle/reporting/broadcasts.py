"""What the broadcasts that we carried have sent."""

import threading
from dataclasses import dataclass

from codedmr_spark.units import format_size

_lock = threading.Lock()


@dataclass
class BroadcastTally:
    """The sums for one application. docs/broadcasts.md has each field."""

    number: int = 0
    size: int = 0
    sent_bytes: int = 0
    crossing_bytes: int = 0
    spark_bytes: int = 0
    measuring_bytes: int = 0
    missed: int = 0
    problem: str | None = None

    def add(
        self, size: int, reached: int, servers: int, sent_bytes: int, crossing_bytes: int, problem: str | None
    ) -> None:
        """Count a broadcast that has reached so many of its servers."""
        with _lock:
            self.number += 1
            self.size += size
            self.sent_bytes += sent_bytes
            self.crossing_bytes += crossing_bytes
            self.spark_bytes += size * reached
            self.missed += servers - reached
            self.problem = problem or self.problem

    def __str__(self) -> str:
        sentences = []
        if self.number:
            sentences.append(
                f"We carried {self.number:,}, of {format_size(self.size)} in all, "
                f"and sent {format_size(self.sent_bytes)}. "
                f"A copy for each executor that they reached would be {format_size(self.spark_bytes)}."
            )
        if self.crossing_bytes:
            sentences.append(f"Of ours, {format_size(self.crossing_bytes)} entered a zone.")
        if self.missed:
            sentences.append(f"Spark served {self.missed:,} that did not arrive, the last for this: {self.problem}.")
        if self.measuring_bytes:
            sentences.append(f"Measuring the network for them took {format_size(self.measuring_bytes)}.")
        return " ".join(sentences)
