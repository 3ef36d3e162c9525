"""What tasks tell the driver: reducers for the report, and map tasks for recovery."""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from codedmr_spark.fallbacks import Fallback
from codedmr_spark.jvm.lineage import OwnAccumulatorParam
from codedmr_spark.transport.messages import Counters, MapSummary


@dataclass
class ReduceMetrics:
    """What one reducer saw of a shuffle."""

    shuffle: int
    stage: int
    started: float
    ended: float = 0.0
    summary: MapSummary | None = None
    counters: Counters | None = None
    fallbacks: list[Fallback] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    crossing_bytes: int = 0
    """About what Spark brought this reducer from other zones, if it asked for manifests."""

    def __getstate__(self) -> dict[str, object]:
        """PySpark pickles accumulators as a task's last act, after the user's own steps. That is when it ended."""
        return {**vars(self), "ended": time.time()}


class MapRun(NamedTuple):
    """What one map task did. Spark gives it to the driver just before it accepts the task's output."""

    shuffle: int
    split: int
    turn: int
    executor: str
    task: int
    may_be_read: bool
    """Whether it can change which of the split's outputs is read. A guarded replica cannot."""
    routing: int | None
    """A digest of the keys that it sent to each partition, if it may be read and was not given up."""
    fallback: Fallback | None
    seconds: float = 0.0


class MetricsParam(OwnAccumulatorParam):
    """Carries lists. Tasks fill one; the driver's value takes them in, by its `extend`."""

    def zero(self, value: Any) -> list[Any]:
        """A task's starting value."""
        return []

    def addInPlace(self, value1: Any, value2: Any) -> Any:
        """Extend the first value by the second."""
        value1.extend(value2)
        return value1
