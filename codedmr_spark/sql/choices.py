"""Choose whether a SQL exchange is worth taking from Spark, and then how its rows travel.

Before the map there is only Spark's estimate of its size. Once each split has been mapped, its bytes and its time are
known, and so is what each task will read. On one host nothing is saved in any case, so there nothing is held back.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from codedmr_spark.cluster.servers import Servers
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.scheme.model import AGENT_RATE, START_SECONDS, Job, redundancy_after_first_map, spark_wire_seconds
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.sampling import MapSample
from codedmr_spark.sql.tasks import SliceRead
from codedmr_spark.units import format_size

_REPLICA_BYTES = 40_000
"""What a split must send for another replica to save more than its task, its manifest and its orders cost."""
_BLOCK_BYTES = 500
"""What a block must hold for our frames to save more than its headers and its digest cost."""
_SURELY_SAVED = 0.5
"""The share of Spark's time on the network that is taken to be saved, before anything is known of the map."""
_MOST_ELSEWHERE = 0.2
"""The share of the bytes that may be read elsewhere than they would be sent, before sending ahead stops paying."""


def check_size(size: float | None, splits: int, partitions: int) -> None:
    """Raise `LeftToSpark` if, by Spark's estimate, an exchange is too small for coding to save bytes."""
    if size is not None and size < max(_REPLICA_BYTES, _BLOCK_BYTES * partitions) * max(splits, 4):
        raise LeftToSpark(None, f"Spark expects only {format_size(round(size))}, too little to save.")


def check_gain(app: Application, servers: Servers, size: float | None, splits: int) -> None:
    """Raise `LeftToSpark` unless the network is slow enough to win back what our first map costs beyond Spark's."""
    network, count = app.network(servers), len(servers.roster)
    size = min(size or 1e15, 1e15)
    wire = spark_wire_seconds(Job(count, splits, size, 0.0, hosts=len(set(servers.topology.hosts))), network)
    cost = 2 * START_SECONDS + auto.TASK_SECONDS * ceil_div(splits, count) + size / count / AGENT_RATE
    if _SURELY_SAVED * wire < cost:
        rate = f"{network.rate * 8e-6:,.0f} Mbit/s"
        raise LeftToSpark(None, f"At {rate}, Spark's shuffle spends too little time on the network to win any back.")


class Delivery(NamedTuple):
    """How the rows of an exchange travel: with a fixed redundancy, and sent ahead or fetched by their readers."""

    settings: Settings
    prefetched: bool
    reason: str | None


def reads_elsewhere(reads: Sequence[SliceRead], reducers: Sequence[int], sizes: Sequence[int], splits: int) -> bool:
    """Whether tasks read too much of other servers' partitions, as when adaptive execution has merged or split many."""
    elsewhere = sum(
        sizes[q] * len(read.splits) for read in reads for q in read.partitions if reducers[q] != read.server
    )
    return elsewhere > _MOST_ELSEWHERE * splits * sum(sizes)


def delivery(settings: Settings, first: MapSample, *, elsewhere: bool) -> Delivery:
    """Choose the delivery of an exchange whose `first` replicas have run."""
    job, reason = auto.job_of(first), None
    bytes_matter = not (settings.strict or first.servers.channel.loopback)
    prefetched = not (elsewhere and bytes_matter)
    if bytes_matter and job.shuffle_bytes < _REPLICA_BYTES * job.splits:
        settings = settings.mapped_once()
        reason = f"It has only {format_size(round(job.shuffle_bytes))}, too little for another replica to save."
    elif settings.redundancy == "auto":
        network = first.app.network(first.servers)
        multicast = network.multicast and prefetched and settings.transport in ("auto", "multicast")
        redundancy, reason = redundancy_after_first_map(job, replace(network, multicast=multicast))
        transport = "tcp" if settings.transport == "auto" and not multicast else settings.transport
        settings = replace(settings, redundancy=redundancy, design="combinatorial", transport=transport)
    if not prefetched:
        settings = replace(settings, transport="tcp")
        reason = reason or "Adaptive execution merged or split its partitions, so each task fetches what it lacks."
    return Delivery(settings, prefetched, reason)
