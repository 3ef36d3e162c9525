"""Gather what `decide` needs for a running shuffle, the cheapest facts first, and stop as soon as Spark wins.

    step             learns                                             costs
    check_network    whether there is a network at all                  nothing
    screen           whether coding could pay on the slowest network    the map's figures, from the caller
    choose           the plan                                           agents, and a measurement if that could matter

Each raises `LeftToSpark` if Spark's shuffle is the better choice.
"""

from dataclasses import replace
from statistics import fmean, median_low

from codedmr_spark.cluster.network import SLOWEST
from codedmr_spark.cluster.servers import NAME_ZONES, Extent, Servers, in_one_zone
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.scheme import model
from codedmr_spark.scheme.decision import Plan, decide
from codedmr_spark.scheme.model import FASTEST, Job, Network
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.inputs import Located
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.sampling import MapStats
from codedmr_spark.units import format_size

_REDUCE_RATE = 40e6
"""Compressed bytes a second that a core reduces, at best."""
LIKELY_ZONES = 3
_ONE_HOST = "All executors are on one host, so there is no network to save. To code it anyway, set redundancy=2."


def check_network(app: Application, settings: Settings) -> Extent:
    """The application's size, if it has a network. A `linkRate` is taken at its word even on one host."""
    extent = app.cluster.extent(settings)
    if extent.servers < 2:
        raise LeftToSpark(None, "One executor has nothing to send.")
    if extent.hosts < 2 and not settings.linkRate:
        raise LeftToSpark(None, _ONE_HOST)
    if settings.prices and not settings.linkRate and (zone := app.cluster.only_zone()):
        raise LeftToSpark(None, in_one_zone(zone))
    return extent if extent.hosts > 1 else extent._replace(hosts=extent.servers)


def job_of(extent: Extent, stats: MapStats, partitions: int) -> Job:
    """The job that these figures describe, as if every server had the input."""
    size, splits = sum(filter(None, stats.sizes)), len(stats.sizes)
    each = model.TASK_SECONDS + fmean(seconds or 0.0 for seconds in stats.seconds)
    mapping = each * ceil_div(splits, extent.cores)
    reducing = max(mapping / 4, size / extent.cores / _REDUCE_RATE)
    return Job(extent.servers, splits, size, mapping, reducing, partitions, extent.hosts, cores=extent.cores)


def job_on(servers: Servers, stats: MapStats, partitions: int, located: Located | None = None) -> Job:
    """As `job_of`, on these servers, and with the holders of the input if that has been located."""
    topology = servers.topology
    job = job_of(Extent(len(servers.roster), len(set(topology.hosts)), sum(topology.cores)), stats, partitions)
    inputs = enumerate(located.splits if located and not servers.channel.loopback else ())
    if not (held := {split: each for split, each in inputs if each.holders is not None or each.only_first_free}):
        return job
    holders = median_low(each.free_replicas(topology) if each.holders != () else 0 for each in held.values())
    input_bytes = sum((stats.sizes[split] or 0.0) if each.size is None else each.size for split, each in held.items())
    return replace(job, holders=holders, input_bytes=input_bytes)


def screen(app: Application, settings: Settings, job: Job, draft: ShuffleReport) -> None:
    """Go on only if our shuffle could win back the start of its agents, on the slowest network that this could be."""
    setup, known = 0.0 if app.cluster.has_agents else model.AGENTS_START_SECONDS, app.network
    zones = min(LIKELY_ZONES, job.hosts or 1) if settings.prices else 1
    if network := known.given(settings, zones):
        _unless_spark(decide(job, network, settings.prices, setup), draft)
        return
    if not decide(job, SLOWEST, None, setup).redundancy:
        size = format_size(round(job.shuffle_bytes))
        raise LeftToSpark(None, f"It is expected to send only {size}, too little to win time back on a slow network.")
    known.learn_from_spark()
    if not decide(job, known.at_worst(), None, setup).redundancy:
        raise LeftToSpark(None, "Spark's own shuffles have shown that the network is too fast to win time back.")


def choose(
    app: Application, servers: Servers, settings: Settings, job: Job, draft: ShuffleReport
) -> tuple[Settings, Plan]:
    """The plan, and settings with its redundancy. The `draft` is given the reason, and any bytes spent measuring."""
    if len(servers.roster) < 2 or (servers.channel.loopback and not settings.linkRate):
        raise LeftToSpark(None, _ONE_HOST)
    if settings.prices and not settings.linkRate and not servers.topology.is_zoned:
        raise LeftToSpark(
            None,
            " ".join(servers.notes) or f"No zone is known for any executor, so prices cannot be used. {NAME_ZONES}",
        )
    network = _network(app, servers, settings, job, draft)
    multicast = network.multicast and settings.transport in ("auto", "multicast")
    plan = decide(job, replace(network, multicast=multicast), settings.prices)
    is_probed = multicast and 1 < (plan.redundancy or 1) < model.count_sites(job, network)
    if is_probed and app.multicast_problem(servers):
        multicast, plan = False, decide(job, replace(network, multicast=False), settings.prices)
    redundancy = _unless_spark(plan, draft)
    draft.reason = plan.reason
    transport = "tcp" if settings.transport == "auto" and not (multicast and is_probed) else settings.transport
    return replace(
        settings, redundancy=redundancy, assignment=None, design=plan.design or "auto", transport=transport
    ), plan


def _network(app: Application, servers: Servers, settings: Settings, job: Job, draft: ShuffleReport) -> Network:
    """The network, which is measured only if the slowest that it could be and the fastest call for different plans."""
    known, zones = app.network, len(set(servers.topology.zones))
    with app.lock:
        if not known.given(settings, zones):
            extremes = known.at_worst(zones), replace(FASTEST, zones=zones)
            if len({decide(job, each).redundancy for each in extremes}) > 1:
                draft.measuring_bytes += known.measure(servers)
        return known.given(settings, zones) or replace(FASTEST, zones=zones)


def _unless_spark(plan: Plan, draft: ShuffleReport) -> int:
    draft.predicted_seconds = plan.seconds
    if plan.redundancy is None:
        raise LeftToSpark(None, plan.reason)
    return plan.redundancy
