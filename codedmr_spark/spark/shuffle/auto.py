"""Choose the redundancy of one shuffle from the measured network and a sample of its map."""

import time
from collections.abc import Sequence
from dataclasses import replace

from codedmr_spark.scheme.model import Advice, Job, Network, predict, recommend
from codedmr_spark.scheme.placement import choose_reducers, partitions_by_server
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.cluster.servers import Servers
from codedmr_spark.spark.private.driver import unless_job_fails
from codedmr_spark.spark.private.rdds import named
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.shuffle.sampling import Sample, Sampler
from codedmr_spark.spark.shuffle.stages import Source
from codedmr_spark.spark.tasks.mapping import Sampled

_TASK_SECONDS = 0.05
"""What Spark spends on a task beside its own work."""
_REDUCE_RATE = 40e6
"""Compressed bytes a second that a server reduces, at best."""


def _sample_job(
    app: Application, servers: Servers, state: ShuffleState, sources: Sequence[Source], partitions: int
) -> tuple[Job, list[Sample]]:
    """The whole job as its first wave suggests, and that wave."""
    k, splits = len(servers.roster), sources[-1].splits.stop
    sampler = Sampler(app.cluster.locator, state.number, partitions_by_server(choose_reducers(k, partitions), k))
    total, seconds, samples = 0.0, 0.0, []
    for source in sources:
        if count := len(source.splits):
            taken = sampler.run(servers.slots, source, {split: split % k for split in source.splits[:k]})
            total += count * sum(parcel.size for sample in taken for parcel in sample.parcels) / len(taken)
            seconds += count * (_TASK_SECONDS + sum(sample.seconds for sample in taken) / len(taken))
            samples += taken
    mapping = seconds / splits * ceil_div(splits, k)
    return Job(k, splits, total, mapping, max(mapping / 4, total / k / _REDUCE_RATE), partitions), samples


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
    state: ShuffleState,
    sources: Sequence[Source],
    partitions: int,
) -> tuple[Settings, Sampled]:
    """Settings with a fixed redundancy, and the sample's parcels. Raises `LeftToSpark` if that is quickest."""
    network, transport = app.network(servers), settings.transport
    if transport == "auto" and not network.multicast:
        transport = "tcp"
    job, started = None, time.monotonic()
    with unless_job_fails(), named(app.sc, f"codedmr: sample of {state.draft.name}"):
        job, samples = _sample_job(app, servers, state, sources, partitions)
    if job is None:
        raise LeftToSpark(None, "The sample of the map failed.")
    state.sample_seconds = time.monotonic() - started
    advice = _advise(job, replace(network, multicast=network.multicast and transport in ("auto", "multicast")))
    if advice.redundancy is None:
        raise LeftToSpark(None, advice.reason, advice.seconds)
    state.draft.reason, state.draft.predicted_seconds = advice.reason, advice.seconds
    chosen = replace(settings, redundancy=advice.redundancy, design=advice.design or "auto", transport=transport)
    return chosen, {(sample.split, sample.agent): sample.parcels for sample in samples if sample.reusable}
