"""What tasks tell the driver: reducers for the report, and map tasks for recovery."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

from pyspark import Accumulator

from codedmr_spark.exchange.messages import Address, Counters, Manifest, ShuffleSpec
from codedmr_spark.spark.fallbacks import Fallback
from codedmr_spark.spark.private.lineage import OwnAccumulatorParam


class Summary(NamedTuple):
    """What the manifests say of a shuffle."""

    total_bytes: int
    conventional_bytes: int
    uncoded_bytes: int
    conventional_crossing_bytes: int
    abandoned: int
    short_of_holders: int
    started: float
    ended: float
    agents: frozenset[Address]
    largest_split: int


@dataclass
class ReduceMetrics:
    """What one reducer saw of a shuffle."""

    shuffle: int
    stage: int
    started: float
    ended: float = 0.0
    summary: Summary | None = None
    counters: Counters | None = None
    fallbacks: list[Fallback] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    crossing_bytes: int = 0
    """About what Spark brought this reducer from other zones, as manifests."""

    def __getstate__(self) -> dict[str, object]:
        """PySpark pickles accumulators as a task's last act, after the user's own steps. That is when it ended."""
        return {**vars(self), "ended": time.time()}


class MapRun(NamedTuple):
    """The executor that ran a map task of a shuffle, and Spark's id of that task."""

    shuffle: int
    executor: str
    task: int


Ledger = Accumulator[list[MapRun]]


class MetricsParam(OwnAccumulatorParam):
    """Carries lists. Tasks fill one; the driver's value takes them in, by its `extend`."""

    def zero(self, value: Any) -> list[Any]:
        """A task's starting value."""
        return []

    def addInPlace(self, value1: Any, value2: Any) -> Any:
        """Extend the first value by the second."""
        value1.extend(value2)
        return value1


def summarise(spec: ShuffleSpec, manifests: Sequence[Manifest], chosen: Sequence[Sequence[Manifest]]) -> Summary:
    """Add up the manifests. A lone replica could have been on any holder, so the conventional load is their mean."""
    numbers, topology = {agent: server for server, agent in enumerate(spec.roster)}, spec.topology

    def beyond(places: Sequence[int], sizes: Sequence[int], agents: Iterable[Address]) -> int:
        """The bytes for servers at other hosts, or in other zones, than these agents."""
        near = {places[numbers[agent]] for agent in agents if agent in numbers}
        return sum(size for place, size in zip(places, sizes) if place not in near)

    total, conventional, crossing, uncoded = 0, 0.0, 0.0, 0
    for replicas in chosen:
        sizes, agents = replicas[0].sizes, {each.agent for each in replicas}
        total += sum(sizes)
        conventional += fmean(beyond(topology.hosts, sizes, [agent]) for agent in agents)
        crossing += fmean(beyond(topology.zones, sizes, [agent]) for agent in agents) if topology.is_zoned else 0
        uncoded += beyond(topology.hosts, sizes, agents)
    return Summary(
        total,
        round(conventional),
        uncoded,
        round(crossing),
        abandoned=sum(not each.sizes for each in manifests),
        short_of_holders=sum(len({each.agent for each in true}) < min(len(true), spec.redundancy) for true in chosen),
        started=min(each.started for each in manifests),
        ended=max(each.ended for each in manifests),
        agents=frozenset(each.agent for each in manifests),
        largest_split=max(sum(replicas[0].sizes) for replicas in chosen),
    )
