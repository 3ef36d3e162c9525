"""Predict how long a job takes and what it sends, with Spark's shuffle and with ours. `decision` chooses between them.

A job is a map, a transfer and a reduce. Spark starts its transfer when the map has ended; ours starts when the first
groups' splits are done, or for SQL after the whole first map. Both reduce while they transfer. Splits are equal and
servers equally fast, so spare replicas never pay here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from typing import Literal, get_args

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.assignment import DESIGNS, MAX_GROUPS, Design, choose_design
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.scheme.simulation import effort, simulate, simulate_holders
from codedmr_spark.scheme.theory import expected_gain, full_gain

Shape = Literal["shared", "egress", "duplex"]
SHAPES: tuple[Shape, ...] = get_args(Shape)

GOODPUT = {"shared": 0.92, "egress": 0.88, "duplex": 0.80}
"""The share of a link's rate that carries payload."""
SPARK_RECORD_COST = 2.0
"""CPU time of PySpark's record path over ours."""
RECORD_RATE = 5e6
"""Fewest compressed bytes a second that our record path handles on a core. A slower stage is the user's code."""
AGENT_TCP_RATE, AGENT_MULTICAST_RATE = 190e6, 100e6
"""Bytes a second that an agent with a core receives while it sends its share, by `benchmarks/data_path.py`."""
REDUCE_OVERLAP = 0.8
"""How much of the shorter of exchange and reduce is hidden behind the longer."""
START_SECONDS = 0.15
"""What each of our shuffles pays for manifests and orders."""
GROUP_SECONDS = 0.002
"""What an agent pays for each group that it is in."""
TASK_SECONDS = 0.05
"""What Spark spends on a task beside its own work."""
AGENTS_START_SECONDS = 3.0
"""What an application pays once, to start its agents."""
BROADCAST_SECONDS, BROADCAST_RATE = 0.05, 30e6
"""What carrying a broadcast costs beside the network: so many seconds, and its bytes at this rate."""
SQL_FRAME_RATIO = 0.75
"""The size of a SQL exchange in our column-wise frames, over its size in Spark's shuffle files under zstd, in TPC-H."""

_CHEAP_EFFORT = 10_000
_CHEAP_PARCELS = 20_000


@dataclass(frozen=True)
class Network:
    """The link between the servers: its speed, what limits it, and whether it carries multicast.

    `rate` is in bytes a second. It limits all servers together if `shared`, what each sends if `egress`, and both what
    each sends and what each receives if `duplex`. With several `zones`, it limits only what passes between them.
    """

    rate: float
    shape: Shape
    multicast: bool
    zones: int = 1

    def __post_init__(self) -> None:
        if self.shape not in SHAPES:
            raise SettingsError(f"There is no network shape {self.shape!r}. Use one of {', '.join(SHAPES)}.")
        if self.zones < 1:
            raise SettingsError(f"A network needs at least 1 zone, but it has {self.zones}.")
        if not self.rate > 0:
            raise SettingsError(f"A network's rate must be above 0, but it is {self.rate}.")


FASTEST = Network(100e9 / 8, "duplex", True)


@dataclass(frozen=True)
class Job:
    """The size and CPU time of a job with one shuffle.

    `shuffle_bytes` is all of our map output, compressed. The times are those of whole stages at r = 1, with no network.
    `partitions`, `hosts` and `cores` default to one for each server. If the input lives on the cluster, `holders` is
    how many hosts, or zones, have each split; a replica beyond those fetches its share of `input_bytes`.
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
    cores: int | None = None
    is_sql: bool = False
    is_mapped: bool = False
    """Each split has been mapped once already, for our shuffle, so Spark's is no longer a choice."""

    def __post_init__(self) -> None:
        counts = (self.servers, self.splits, *(each for each in (self.partitions, self.hosts) if each is not None))
        amounts = (self.shuffle_bytes, self.map_seconds, self.reduce_seconds, self.input_bytes, self.holders or 0)
        if min(counts) < 1 or not all(0 <= amount < inf for amount in amounts):
            raise SettingsError(f"{self} needs counts of at least 1, and a size and times of at least 0.")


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


def sent_bytes(job: Job, network: Network, redundancy: int | None, design: str | None = None) -> float:
    """Bytes between hosts, or zones, with the input that replicas fetch. A redundancy of None is plain Spark."""
    shared = Network(1 / GOODPUT["shared"], "shared", network.multicast, network.zones)
    return wire_seconds(job, shared, redundancy, design)


def wire_seconds(job: Job, network: Network, redundancy: int | None, design: str | None = None) -> float:
    """How long the network needs for the shuffle. A redundancy of None is plain Spark."""
    if redundancy is None:
        size = job.shuffle_bytes / SQL_FRAME_RATIO if job.is_sql else job.shuffle_bytes
        return _wire_seconds(replace(job, shuffle_bytes=size), network, 1, 1.0)
    gain = _gain(job, network, Design(design or "combinatorial", job.servers, redundancy, redundancy))
    return _wire_seconds(job, network, redundancy, gain)


def _designs(job: Job, network: Network, redundancy: int) -> Iterator[Design]:
    servers, is_free = job.servers, not job.holders and count_sites(job, network) == job.servers
    can_resolve = is_free and not job.is_sql and redundancy >= 3 and servers % redundancy == 0
    names = ["combinatorial", "resolvable"] if can_resolve else ["combinatorial"]
    for name in names:
        design = Design(name, servers, redundancy, redundancy)
        if redundancy == 1 or design.groups <= MAX_GROUPS:
            yield design


def _spark_seconds(job: Job, network: Network) -> float:
    records = 0.0 if job.is_sql else job.shuffle_bytes / (job.cores or job.servers) / RECORD_RATE
    mapping, reducing = (
        stage + (SPARK_RECORD_COST - 1) * min(stage, records) for stage in (job.map_seconds, job.reduce_seconds)
    )
    return mapping + _overlapped(wire_seconds(job, network, None), reducing)


def _seconds(job: Job, network: Network, design: Design) -> float:
    k, r = job.servers, design.redundancy
    groups = min(design.groups, job.splits * (k - r)) * (full_gain(design) + 1) / k
    gain = _gain(job, network, design)
    rate = AGENT_MULTICAST_RATE if gain > 1 else AGENT_TCP_RATE
    agent = _lacking(job, r) / _receivers(job) / rate + groups * GROUP_SECONDS
    exchange = max(_wire_seconds(job, network, r, gain), agent)
    mapping, first = map_seconds(job, r), 0.0
    if job.is_sql:
        mapping -= job.map_seconds
        first = job.map_seconds + START_SECONDS
    # A group needs r splits from each member: so much of the map comes before the first message, and so much of the
    # exchange after the last split.
    apart = min(1.0, r / _waves(job, r))
    exposed = exchange - (1 - apart) * min(mapping, exchange)
    return first + START_SECONDS + mapping + _overlapped(exposed, job.reduce_seconds)


def _overlapped(exchange: float, reducing: float) -> float:
    return exchange + reducing - REDUCE_OVERLAP * min(exchange, reducing)


def _waves(job: Job, redundancy: int) -> int:
    """Replicas that the busiest core maps."""
    return ceil_div(redundancy * job.splits, job.cores or job.servers)


def map_seconds(job: Job, redundancy: int) -> float:
    """The time of the whole map at this redundancy."""
    return job.map_seconds * _waves(job, redundancy) / _waves(job, 1)


def _lacking(job: Job, redundancy: int) -> float:
    return job.shuffle_bytes * (1 - redundancy / job.servers)


def _receivers(job: Job) -> float:
    """All the partitions over those of the busiest server."""
    partitions = job.partitions or job.servers
    return partitions / ceil_div(partitions, job.servers)


def count_sites(job: Job, network: Network) -> int:
    """How many places there are between which bytes take time."""
    return min(job.servers, network.zones if network.zones > 1 else job.hosts or job.servers)


def _wire_seconds(job: Job, network: Network, redundancy: int, gain: float) -> float:
    sites = count_sites(job, network)
    lacking = job.shuffle_bytes * max(0.0, 1 - redundancy / sites)
    fetched = 0.0 if job.holders is None else job.input_bytes * max(0, min(redundancy, sites) - job.holders)
    busiest = lacking / gain + fetched
    if network.shape != "shared":
        busiest /= min(sites, redundancy * job.splits)
    if network.shape == "duplex":
        busiest = max(busiest, lacking / min(sites, _receivers(job)) + fetched / sites)
    return busiest / (network.rate * GOODPUT[network.shape])


def _gain(job: Job, network: Network, design: Design) -> float:
    if not network.multicast or design.redundancy == 1 or design.redundancy >= count_sites(job, network):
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
