"""What tasks tell the driver: reducers for the report, and map tasks for recovery."""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from codedmr_spark.fallbacks import Fallback
from codedmr_spark.jvm.lineage import OwnAccumulatorParam
from codedmr_spark.transport.messages import Counters, Manifest, MapSummary

RAN_AWAY = "Spark ran some reducers away from their servers, so they fetched their blocks."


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


class DirectMap(msgspec.Struct, tag=True, array_like=True):
    """What `DirectMapRDD.java` says in the place of a `MapRun`. Its map routes alike each time."""

    shuffle: int
    executor: str
    manifest: Manifest

    def translated(self) -> MapRun:
        """As a Python task would have said it."""
        split, turn, task, _, _, _, started, ended = self.manifest
        return MapRun(self.shuffle, split, turn, self.executor, task, not turn, None, None, ended - started)


class DirectRead(msgspec.Struct, tag=True, array_like=True):
    """What `DirectReadRDD.java` says in the place of `ReduceMetrics`."""

    shuffle: int
    stage: int
    started: float
    ended: float
    moved: bool
    summary_and_at_home: tuple[MapSummary, bool]
    counters: Counters | None

    def translated(self) -> ReduceMetrics:
        """As a Python task would have said it."""
        summary, at_home = self.summary_and_at_home
        summary, notes = summary if self.moved else summary.unsent(), [] if at_home else [RAN_AWAY]
        return ReduceMetrics(self.shuffle, self.stage, self.started, self.ended, summary, self.counters, notes=notes)


_decode = msgspec.json.Decoder(DirectMap | DirectRead).decode


class MetricsParam(OwnAccumulatorParam):
    """Carries lists. Tasks fill one; the driver's value takes them in, by its `extend`."""

    def zero(self, value: Any) -> list[Any]:
        """A task's starting value."""
        return []

    def addInPlace(self, value1: Any, value2: Any) -> Any:
        """Extend the first value by the second. From a task of the JVM, that is JSON."""
        if isinstance(value2, bytes):
            value2 = [_decode(value2).translated()]
        value1.extend(value2)
        return value1
