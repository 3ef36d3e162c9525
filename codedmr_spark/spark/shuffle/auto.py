"""Choose the redundancy of one shuffle from the measured network and a sample of its map.

The sample is the map's first wave: one split on each server. Its parcels are kept, so the replicas that would have
made them again have nothing left to do.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyspark import RDD

from codedmr_spark.exchange.messages import Address, ParcelRef
from codedmr_spark.exchange.storage.store import ShuffleStore
from codedmr_spark.scheme.model import Advice, Job, Network, predict, recommend
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.cluster.servers import Servers
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.private.driver import unless_job_fails
from codedmr_spark.spark.private.lineage import has_accumulators
from codedmr_spark.spark.private.rdds import ExecutorSlots, named
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.tasks.local_agent import AgentLocator
from codedmr_spark.spark.tasks.mapping import MapInput, Sampled

_TASK_SECONDS = 0.05
"""What Spark spends on a task beside its own work."""
_REDUCE_RATE = 40e6
"""Compressed bytes a second that a server reduces, at best."""


class Sample(NamedTuple):
    split: int
    agent: Address
    parcels: list[ParcelRef]
    seconds: float
    reusable: bool


@dataclass(frozen=True)
class _Sampler:
    site: AgentLocator
    shuffle: int
    servers: int
    partitions: int

    def run(
        self, pins: ExecutorSlots, bases: Sequence[RDD[Any]], sides: Sequence[MapInput]
    ) -> tuple[Job, list[Sample]]:
        """The whole job as its sample suggests, and the sample."""
        total = seconds = 0.0
        samples, splits = [], sum(base.getNumPartitions() for base in bases)
        for base, side in zip(bases, sides):
            if count := base.getNumPartitions():
                first_wave = [(n, (side.first + n) % self.servers) for n in range(min(count, self.servers))]
                taken = pins.replicas(base, first_wave).mapPartitionsWithIndex(_SampleTask(self, side)).collect()
                total += count * sum(parcel.size for sample in taken for parcel in sample.parcels) / len(taken)
                seconds += count * (_TASK_SECONDS + sum(sample.seconds for sample in taken) / len(taken))
                samples += taken
        mapping = seconds / splits * ceil_div(splits, self.servers)
        reducing = max(mapping / 4, total / self.servers / _REDUCE_RATE)
        return Job(self.servers, splits, total, mapping, reducing, self.partitions), samples


@dataclass(frozen=True)
class _SampleTask:
    sampler: _Sampler
    side: MapInput

    def __call__(self, split: int, records: Iterable[Any]) -> Iterator[Sample]:
        sampler, number = self.sampler, self.side.first + split
        server, started = sampler.site.open(number % sampler.servers), time.monotonic()
        parcels = self.side.store(
            ShuffleStore(server.store, sampler.shuffle), split, records, sampler.servers, sampler.partitions
        )
        # Accumulators are to count in the map itself, which must then really run.
        reusable = not has_accumulators()
        worker.discard_accumulator_updates()
        yield Sample(number, server.agent, parcels, time.monotonic() - started, reusable)


def _advise(job: Job, network: Network) -> Advice:
    """As `recommend`, except that Spark would have to repeat the sample, and we would not."""
    advice = recommend(job, network)
    ours = predict(job, network, 1)
    if advice.redundancy is None and ours < advice.spark_seconds + job.map_seconds / ceil_div(job.splits, job.servers):
        reason = "The network is not the limit, so each split is mapped once, and the sample is not mapped again."
        return Advice(1, 1, "combinatorial", ours, advice.spark_seconds, reason)
    return advice


def choose(
    app: Application,
    servers: Servers,
    settings: Settings,
    record: ShuffleState,
    bases: Sequence[RDD[Any]],
    sides: Sequence[MapInput],
    partitions: int,
) -> tuple[Settings, Sampled]:
    """Settings with a fixed redundancy, and the sample's parcels. Raises `LeftToSpark` if that is quickest."""
    network, transport = app.network(servers), settings.transport
    if transport == "auto" and not network.multicast:
        transport = "tcp"
    sampler, job = _Sampler(app.cluster.site, record.number, len(servers.roster), partitions), None
    started = time.monotonic()
    with unless_job_fails(), named(app.sc, f"codedmr: sample of {record.draft.name}"):
        job, samples = sampler.run(servers.pins, bases, sides)
    if job is None:
        raise LeftToSpark(None, "The sample of the map failed.")
    record.sample_seconds = time.monotonic() - started
    advice = _advise(job, replace(network, multicast=network.multicast and transport in ("auto", "multicast")))
    if advice.redundancy is None:
        raise LeftToSpark(None, advice.reason, advice.seconds)
    record.draft.reason, record.draft.predicted_seconds = advice.reason, advice.seconds
    chosen = replace(settings, redundancy=advice.redundancy, design=advice.design or "auto", transport=transport)
    return chosen, {(sample.split, sample.agent): sample.parcels for sample in samples if sample.reusable}
