"""Choose the redundancy of one shuffle from the measured network, the holders of its input and a sample of its map."""

from dataclasses import replace
from statistics import median_low

from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.scheme.model import Advice, Job, Network, predict, recommend
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.placing import unrepeated
from codedmr_spark.shuffle.sampling import MapSample

TASK_SECONDS = 0.05
"""What Spark spends on a task beside its own work."""
_REDUCE_RATE = 40e6
"""Compressed bytes a second that a server reduces, at best."""


def choose(settings: Settings, sample: MapSample) -> Settings:
    """The settings, with the redundancy that is expected to be quickest. Raises `LeftToSpark` if Spark is quicker."""
    network, transport, draft = sample.app.network(sample.servers), settings.transport, sample.state.draft
    if transport == "auto" and not network.multicast:
        transport = "tcp"
    if not sample.take(range(len(sample.inputs))):
        if sample.obstacle:
            return unrepeated(settings, sample.state, sample.obstacle)
        raise LeftToSpark(None, "The sample of the map failed.")
    advice = _advise(
        job_of(sample), replace(network, multicast=network.multicast and transport in ("auto", "multicast"))
    )
    if advice.redundancy is None:
        raise LeftToSpark(None, advice.reason, advice.seconds)
    draft.reason, draft.predicted_seconds = advice.reason, advice.seconds
    return replace(settings, redundancy=advice.redundancy, design=advice.design or "auto", transport=transport)


def job_of(sample: MapSample) -> Job:
    """The whole job, as its sample suggests."""
    servers, inputs = sample.servers, sample.inputs
    topology, k, splits = servers.topology, len(servers.roster), len(inputs)
    outputs = [size or 0.0 for size in sample.outputs()]
    mapping = (TASK_SECONDS + sum(filter(None, sample.seconds())) / splits) * ceil_div(splits, k)
    reducing = max(mapping / 4, sum(outputs) / k / _REDUCE_RATE)
    job = Job(k, splits, sum(outputs), mapping, reducing, len(sample.reducers), hosts=len(set(topology.hosts)))
    held = {split: each for split, each in enumerate(inputs) if each.holders is not None or each.only_first_free}
    if not held or servers.channel.loopback:
        return job
    holders = median_low(each.free_replicas(topology) if each.holders != () else 0 for each in held.values())
    input_bytes = sum(outputs[split] if each.size is None else each.size for split, each in held.items())
    return replace(job, holders=holders, input_bytes=input_bytes)


def _advise(job: Job, network: Network) -> Advice:
    """As `recommend`, except that Spark would have to repeat the sample, and we would not."""
    advice = recommend(job, network)
    ours = predict(job, network, 1)
    if advice.redundancy is None and ours < advice.spark_seconds + job.map_seconds / ceil_div(job.splits, job.servers):
        reason = "The network is not the limit, so each split is mapped once."
        return Advice(1, 1, "combinatorial", ours, advice.spark_seconds, reason)
    return advice
