"""Say whether coding pays, and at which redundancy. Running jobs and `codedmr plan` both ask `decide`.

The answer depends on the arguments alone.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from codedmr_spark.scheme import model
from codedmr_spark.scheme.model import Job, Network

WORTHWHILE = 0.97
"""A more elaborate choice must cut the time, or the cost, to this share of a simpler one's."""

_REPLICA_BYTES = 40_000
"""What a split must send for another replica to save more than its task, its manifest and its orders cost."""
_PIECE_BYTES = 4 << 20
_BLOCK_BYTES = 500
"""What a block must hold for our frames to save more than its headers and its digest cost."""


class Prices(NamedTuple):
    """What a GB between zones costs, and what a core costs for an hour, in any one currency."""

    per_gb: float
    per_core_hour: float

    def cost(self, sent_bytes: float, core_seconds: float) -> float:
        """The price of so many bytes between zones, and so much time on the cores."""
        return sent_bytes / 1e9 * self.per_gb + core_seconds / 3600 * self.per_core_hour


@dataclass(frozen=True)
class Plan:
    """The settings to use, the predicted seconds with them and with Spark's shuffle, and a sentence on why.

    `redundancy`, `assignment` and `design` are None where the shuffle is best left to Spark.
    """

    redundancy: int | None
    assignment: int | None
    design: str | None
    seconds: float
    spark_seconds: float
    reason: str


def decide(job: Job, network: Network, prices: Prices | None = None, setup_seconds: float = 0.0) -> Plan:
    """The quickest plan or, with prices and several zones, the cheapest. Every plan but Spark's pays for the setup."""
    prices = prices if network.zones > 1 else None
    network = replace(network, multicast=False) if prices else network  # Clouds pass none.

    def score(seconds: float, sent: float) -> float:
        return prices.cost(sent, seconds * (job.cores or job.servers)) if prices else seconds

    spark = model.predict(job, network, None)
    plan = Plan(None, None, None, spark, spark, "")
    best = inf if job.is_mapped else score(spark, model.sent_bytes(job, network, None))
    most = model.count_sites(job, network)
    if job.is_sql and is_too_small(job.shuffle_bytes, job.splits):
        most = int(job.is_mapped)
    for r in range(1, most + 1):
        if score(setup_seconds + model.map_seconds(job, r) + model.START_SECONDS, 0) >= best * WORTHWHILE:
            break
        if quickest := model.best_design(job, network, r):
            design, seconds = quickest
            if (ours := score(setup_seconds + seconds, model.sent_bytes(job, network, r, design))) < best * WORTHWHILE:
                plan, best = Plan(r, r, design, seconds, spark, ""), ours
    reason = _on_cost(job, network, plan) if prices else _on_time(job, network, plan)
    return replace(plan, reason=reason)


class Costs(NamedTuple):
    """What a job costs by a plan, with Spark's shuffle, and with Spark's shuffle in one zone."""

    cost: float
    spark_cost: float
    one_zone_cost: float


def costs(job: Job, network: Network, prices: Prices, plan: Plan) -> Costs:
    """The costs that `decide` compared, and that of needing no coding."""
    cores = job.cores or job.servers
    return Costs(
        prices.cost(model.sent_bytes(job, network, plan.redundancy, plan.design), cores * plan.seconds),
        prices.cost(model.sent_bytes(job, network, None), cores * plan.spark_seconds),
        prices.cost(0, cores * model.predict(job, model.FASTEST, None)),
    )


def broadcast_gain(size: int, servers: int, copies: int, network: Network, prices: Prices | None = None) -> float:
    """The seconds saved if a broadcast passes between sites in so many `copies`, and not once for each server.

    With prices, the money saved counts as the time for which it would hire a core on each server.
    """
    sparks: float = servers
    if prices and network.zones > 1:
        saved = prices.cost((servers - copies) * size, 0) / (prices.cost(0, servers) or 1e-12)
    else:
        if network.shape != "shared":  # Executors pass Spark's pieces on, but all ask the driver for their first.
            sparks = min(servers, 2 + servers * _PIECE_BYTES / size)
        saved = (sparks - copies) * size / (network.rate * model.GOODPUT[network.shape])
    return saved - model.BROADCAST_SECONDS - size / model.BROADCAST_RATE


def is_too_small(size: float, splits: int, partitions: int = 1) -> bool:
    """Whether a shuffle of this size would send more bytes if it were coded, whatever the network."""
    return size < max(_REPLICA_BYTES, _BLOCK_BYTES * partitions) * max(splits, 4)


def _on_cost(job: Job, network: Network, plan: Plan) -> str:
    if plan.redundancy is None:
        return "At these prices, coding would not cost less than Spark's shuffle."
    before, after = (model.sent_bytes(job, network, r, plan.design) / 1e9 for r in (None, plan.redundancy))
    return f"It is cheapest to send {after:,.3f} GB between zones, where Spark would send {before:,.3f} GB."


def _on_time(job: Job, network: Network, plan: Plan) -> str:
    r, before = plan.redundancy, model.wire_seconds(job, network, None)
    if r is None:
        return f"Spark's shuffle is expected to spend {before:,.1f} s on the network, too little to pay for coding."
    if job.is_mapped and is_too_small(job.shuffle_bytes, job.splits):
        return "Its first map gave too little for a second replica to pay."
    if r == 1:
        extra = "have to fetch its input" if job.holders is not None and job.holders < 2 else "have to be computed"
        helps = "Smaller frames still help" if job.is_sql else "Cheaper pickling and sending during the map still help"
        return (
            f"A second replica would {extra}, which costs more than it saves of the {before:,.1f} s on the network. "
            f"{helps}."
        )
    after = model.wire_seconds(job, network, r, plan.design)
    is_coded = after < model.wire_seconds(job, replace(network, multicast=False), r)
    return (
        f"{'Redundancy and coding cut' if is_coded else 'Redundancy alone cuts'} time on the network from "
        f"{before:,.1f} s to {after:,.1f} s, while the map grows from {job.map_seconds:,.1f} s to "
        f"{model.map_seconds(job, r):,.1f} s."
    )
