"""Predict how long a job takes, with Spark's shuffle and with ours, and choose between them.

A job is a map, an exchange and a reduce. Spark starts its exchange when the map has ended; ours starts when the
first groups' splits are done. Both reduce while they exchange. Splits are equal and servers equally fast, so spare
replicas never pay here, and advice always has p = r.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import Literal

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.assignment import DESIGNS, MAX_GROUPS, Design, choose_design
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.scheme.simulation import effort, simulate, simulate_holders
from codedmr_spark.scheme.theory import expected_gain, full_gain

SHAPES = ("shared", "egress", "duplex")

GOODPUT = {"shared": 0.92, "egress": 0.88, "duplex": 0.80}
"""The share of a link's rate that carries payload."""
SPARK_RECORD_COST = 2.0
"""CPU time of PySpark's record path over ours."""
RECORD_RATE = 5e6
"""Fewest compressed bytes a second that our record path handles on a server. A slower stage is the user's code."""
AGENT_RATE = 150e6
"""Most bytes a second that an agent receives, decodes and checks."""
REDUCE_OVERLAP = 0.8
"""How much of the shorter of exchange and reduce is hidden behind the longer."""
START_SECONDS = 0.15
"""What each of our shuffles pays for manifests and orders."""
GROUP_SECONDS = 0.002
"""What an agent pays for each group that it is in."""
WORTHWHILE = 0.97
"""A more elaborate choice must cut the time to this share of a simpler one's."""

_CHEAP_EFFORT = 10_000
_CHEAP_PARCELS = 20_000


@dataclass(frozen=True)
class Network:
    """The link between the servers: its speed, what limits it, and whether it carries multicast.

    `rate` is in bytes a second. It limits all servers together if `shared`, what each sends if `egress`, and both what
    each sends and what each receives if `duplex`. With several `zones`, it limits only what passes between them.
    """

    rate: float
    shape: Literal["shared", "egress", "duplex"]
    multicast: bool
    zones: int = 1

    def __post_init__(self) -> None:
        if self.shape not in SHAPES:
            raise SettingsError(f"There is no network shape {self.shape!r}. Use one of {', '.join(SHAPES)}.")
        if self.zones < 1:
            raise SettingsError(f"A network needs at least 1 zone, but it has {self.zones}.")
        if not self.rate > 0:
            raise SettingsError(f"A network's rate must be above 0, but it is {self.rate}.")


@dataclass(frozen=True)
class Job:
    """The size and CPU time of a job with one shuffle.

    `shuffle_bytes` is all map output, compressed. The times are those of whole stages at r = 1, with no network.
    `partitions` and `hosts` default to one for each server. If the input lives on the cluster, `holders` is how many
    hosts, or zones, have each split; a replica beyond those fetches its share of `input_bytes`.
    """

    servers: int
    splits: int
    shuffle_bytes: float
    map_seconds: float
    reduce_seconds: float = 0.0
    partitions: int | None = None
    hosts: int | None = None
    holders: int | None = None
    input_bytes: float = 0.0

    def __post_init__(self) -> None:
        counts = (self.servers, self.splits, *(each for each in (self.partitions, self.hosts) if each is not None))
        amounts = (self.shuffle_bytes, self.map_seconds, self.reduce_seconds, self.input_bytes, self.holders or 0)
        if min(counts) < 1 or not all(0 <= amount < inf for amount in amounts):
            raise SettingsError(f"{self} needs counts of at least 1, and a size and times of at least 0.")


@dataclass(frozen=True)
class Advice:
    """The recommended settings, the predicted seconds with them and with Spark's shuffle, and a sentence on why.

    `redundancy`, `assignment` and `design` are None where the shuffle is best left to Spark.
    """

    redundancy: int | None
    assignment: int | None
    design: str | None
    seconds: float
    spark_seconds: float
    reason: str


def predict(job: Job, network: Network, redundancy: int | None, design: str = "auto") -> float:
    """Seconds from the first map task to the last reduce task. A redundancy of None is plain Spark."""
    if redundancy is None:
        return _spark_seconds(job, network)
    if not 1 <= redundancy <= job.servers:
        raise SettingsError(f"redundancy={redundancy} must be from 1 to the number of servers, {job.servers}.")
    if design not in DESIGNS:
        raise SettingsError(f"There is no design {design!r}. Use one of {', '.join(DESIGNS)}.")
    return _seconds(job, network, choose_design(design, job.servers, job.splits, redundancy, redundancy))


def best_design(job: Job, network: Network, redundancy: int) -> tuple[str, float] | None:
    """The quickest design at this redundancy and its seconds, or None if all have too many groups."""
    timed = [(design.name, _seconds(job, network, design)) for design in _designs(job, network, redundancy)]
    return min(timed, key=lambda pair: pair[1], default=None)


def sent_bytes(job: Job, network: Network, redundancy: int, design: str = "combinatorial") -> float:
    """Bytes between hosts, or zones, with the input that replicas fetch. At a redundancy of 1 they are Spark's too."""
    gain = _gain(job, network, Design(design, job.servers, redundancy, redundancy))
    shared = Network(1 / GOODPUT["shared"], "shared", network.multicast, network.zones)
    return _wire_seconds(job, shared, redundancy, gain)


def recommend(job: Job, network: Network) -> Advice:
    """Choose the quickest redundancy and design, or Spark's own shuffle.

    A higher redundancy wins only if it cuts the time to `WORTHWHILE` of the best simpler choice.
    """
    spark = seconds = _spark_seconds(job, network)
    chosen = None
    for redundancy in range(1, job.servers + 1):
        if _map_seconds(job, redundancy) + START_SECONDS >= seconds * WORTHWHILE:
            break
        best = best_design(job, network, redundancy)
        if best and best[1] < seconds * WORTHWHILE:
            chosen, seconds = (redundancy, best[0]), best[1]
    if chosen is None:
        wire = _wire_seconds(job, network, 1, 1.0)
        reason = f"Spark's shuffle spends only {wire:,.1f} s of {spark:,.1f} s on the network, too little to win back."
        return Advice(None, None, None, spark, spark, reason)
    redundancy, name = chosen
    design = Design(name, job.servers, redundancy, redundancy)
    return Advice(redundancy, redundancy, name, seconds, spark, _reason(job, network, design))


def redundancy_after_first_map(job: Job, network: Network) -> tuple[int, str]:
    """The redundancy that delivers soonest once every split has been mapped once, and a sentence on why."""
    chosen, plain = 1, _wire_seconds(job, network, 1, 1.0)
    best = plain
    for redundancy in range(2, job.servers + 1):
        if (mapping := _map_seconds(job, redundancy) - job.map_seconds + START_SECONDS) >= best:
            break
        for design in _designs(job, network, redundancy):
            wire = _wire_seconds(job, network, redundancy, _gain(job, network, design))
            seconds = mapping + wire - (1 - min(1.0, redundancy / _waves(job, redundancy))) * min(mapping, wire)
            if design.name == "combinatorial" and seconds < best * WORTHWHILE:
                chosen, best = redundancy, seconds
    if chosen == 1:
        return 1, f"Mapping again takes {job.map_seconds:,.1f} s, too long to save of {plain:,.1f} s on the network."
    return chosen, f"Further replicas are expected to cut the delivery from {plain:,.1f} s to {best:,.1f} s."


def spark_wire_seconds(job: Job, network: Network) -> float:
    """How long the network needs for a conventional shuffle."""
    return _wire_seconds(job, network, 1, 1.0)


def _reason(job: Job, network: Network, design: Design) -> str:
    before = _wire_seconds(job, network, 1, 1.0)
    if design.redundancy == 1 and job.holders is not None and job.holders < 2:
        return (
            f"A second replica would have to fetch its input, which costs more than it saves of the {before:,.1f} s on "
            "the network, but a lighter record path and sending during the map still help."
        )
    if design.redundancy == 1:
        return (
            f"Mapping splits again would cost more than it saves of the {before:,.1f} s on the network, "
            "but a lighter record path and sending during the map still help."
        )
    gain = _gain(job, network, design)
    after = _wire_seconds(job, network, design.redundancy, gain)
    coding_helps = after < _wire_seconds(job, network, design.redundancy, 1.0)
    return (
        f"{'Redundancy and coding cut' if coding_helps else 'Redundancy alone cuts'} time on the network from "
        f"{before:,.1f} s to {after:,.1f} s, while the map grows from {job.map_seconds:,.1f} s to "
        f"{_map_seconds(job, design.redundancy):,.1f} s."
    )


def _designs(job: Job, network: Network, redundancy: int) -> Iterator[Design]:
    servers, is_free = job.servers, not job.holders and _sites(job, network) == job.servers
    can_resolve = is_free and redundancy >= 3 and servers % redundancy == 0
    names = ["combinatorial", "resolvable"] if can_resolve else ["combinatorial"]
    for name in names:
        design = Design(name, servers, redundancy, redundancy)
        if redundancy == 1 or design.groups <= MAX_GROUPS:
            yield design


def _spark_seconds(job: Job, network: Network) -> float:
    records = job.shuffle_bytes / job.servers / RECORD_RATE
    mapping, reducing = (
        stage + (SPARK_RECORD_COST - 1) * min(stage, records) for stage in (job.map_seconds, job.reduce_seconds)
    )
    return mapping + _overlapped(_wire_seconds(job, network, 1, 1.0), reducing)


def _seconds(job: Job, network: Network, design: Design) -> float:
    k, r = job.servers, design.redundancy
    groups = min(design.groups, job.splits * (k - r)) * (full_gain(design) + 1) / k
    agent = _lacking(job, r) / _receivers(job) / AGENT_RATE + groups * GROUP_SECONDS
    exchange = max(_wire_seconds(job, network, r, _gain(job, network, design)), agent)
    mapping = _map_seconds(job, r)
    # A group needs r splits from each member: so much of the map comes before the first message, and so much of the
    # exchange after the last split.
    apart = min(1.0, r / _waves(job, r))
    exposed = exchange - (1 - apart) * min(mapping, exchange)
    return START_SECONDS + mapping + _overlapped(exposed, job.reduce_seconds)


def _overlapped(exchange: float, reducing: float) -> float:
    return exchange + reducing - REDUCE_OVERLAP * min(exchange, reducing)


def _waves(job: Job, redundancy: int) -> int:
    """Replicas that the busiest server maps."""
    return ceil_div(redundancy * job.splits, job.servers)


def _map_seconds(job: Job, redundancy: int) -> float:
    return job.map_seconds * _waves(job, redundancy) / _waves(job, 1)


def _lacking(job: Job, redundancy: int) -> float:
    return job.shuffle_bytes * (1 - redundancy / job.servers)


def _receivers(job: Job) -> float:
    """All the partitions over those of the busiest server."""
    partitions = job.partitions or job.servers
    return partitions / ceil_div(partitions, job.servers)


def _sites(job: Job, network: Network) -> int:
    """How many places there are between which bytes take time."""
    return min(job.servers, network.zones if network.zones > 1 else job.hosts or job.servers)


def _wire_seconds(job: Job, network: Network, redundancy: int, gain: float) -> float:
    sites = _sites(job, network)
    lacking = job.shuffle_bytes * max(0.0, 1 - redundancy / sites)
    fetched = 0.0 if job.holders is None else job.input_bytes * max(0, min(redundancy, sites) - job.holders)
    busiest = lacking / gain + fetched
    if network.shape != "shared":
        busiest /= min(sites, redundancy * job.splits)
    if network.shape == "duplex":
        busiest = max(busiest, lacking / min(sites, _receivers(job)) + fetched / sites)
    return busiest / (network.rate * GOODPUT[network.shape])


def _gain(job: Job, network: Network, design: Design) -> float:
    if not network.multicast or design.redundancy == 1 or design.redundancy >= _sites(job, network):
        return 1.0
    partitions = job.partitions or job.servers
    if job.holders and design.redundancy <= job.holders < job.servers and job.splits * job.servers <= _CHEAP_PARCELS:
        return _held_gain(design, job.splits, partitions, job.holders)
    return _coding_gain(design, job.splits, partitions)


@lru_cache(maxsize=1024)
def _held_gain(design: Design, splits: int, partitions: int, holders: int) -> float:
    loads = simulate_holders(design, splits, partitions, holders)
    return loads.uncoded / loads.coded if loads.coded else 1.0


@lru_cache(maxsize=1024)
def _coding_gain(design: Design, splits: int, partitions: int) -> float:
    if effort(design, splits) > _CHEAP_EFFORT:
        # Servers with no partition lack nothing, so a message serves fewer.
        return max(1.0, expected_gain(design, splits) * min(1.0, partitions / design.servers))
    loads = simulate(design, splits, partitions)
    return loads.uncoded / loads.uneven_segments if loads.uncoded else 1.0
