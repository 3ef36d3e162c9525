"""Learn how large and how slow a map is, by running its first wave: one split on each server.

The sample's parcels are kept, so the replicas that would have made them again have nothing left to do.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from codedmr_spark.exchange.messages import Address, ParcelRef
from codedmr_spark.exchange.storage.store import ShuffleStore
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.private.lineage import has_accumulators
from codedmr_spark.spark.private.slots import ExecutorSlots
from codedmr_spark.spark.shuffle.stages import Source
from codedmr_spark.spark.tasks.local_agent import AgentLocator
from codedmr_spark.spark.tasks.mapping import MapInput


class Sample(NamedTuple):
    """One split's run. It is not `reusable` if the map has accumulators, which must count in the map itself."""

    split: int
    agent: Address
    parcels: list[ParcelRef]
    seconds: float
    reusable: bool


@dataclass(frozen=True)
class Sampler:
    """Runs samples of one shuffle's map. `shares` has the partitions of each server."""

    locator: AgentLocator
    shuffle: int
    shares: Sequence[Sequence[int]]

    def run(self, slots: ExecutorSlots, source: Source, servers: dict[int, int]) -> list[Sample]:
        """Map some of a source's splits, each on the server that `servers` gives it."""
        tasks = [(split - source.map_input.first, server) for split, server in sorted(servers.items())]
        pinned = slots.replicas(source.base, tasks)
        return pinned.mapPartitionsWithIndex(_SampleTask(self, source.map_input, tasks)).collect()


@dataclass(frozen=True)
class _SampleTask:
    sampler: Sampler
    map_input: MapInput
    tasks: list[tuple[int, int]]

    def __call__(self, index: int, records: Iterable[Any]) -> Iterator[Sample]:
        sampler, (split, server) = self.sampler, self.tasks[index]
        agent, started = sampler.locator.open(server), time.monotonic()
        parcels = self.map_input.write(ShuffleStore(agent.store, sampler.shuffle), split, records, sampler.shares)
        reusable = not has_accumulators()
        worker.discard_accumulator_updates()
        yield Sample(self.map_input.first + split, agent.address, parcels, time.monotonic() - started, reusable)
