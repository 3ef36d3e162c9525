"""`codedmr doctor`: check a cluster, measure its network, and say whether coding can pay there."""

import argparse
import json
import platform
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from pyspark import SparkContext

from codedmr_spark import fallbacks
from codedmr_spark.cli import flags, progress
from codedmr_spark.cluster.java import java_version
from codedmr_spark.cluster.measure import NetworkMeter
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.cluster.session import application
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.settings import NetworkSettings, Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import check_application
from codedmr_spark.shuffle.inputs import locate
from codedmr_spark.streaming.hadoop import explained
from codedmr_spark.transport.messages import NETWORK_TEST, GetSocketBuffer
from codedmr_spark.units import format_rate, format_size

_SHAPES = {
    "shared": "shared: all hosts together get one link's rate",
    "egress": "switched: each host's sending is capped",
    "duplex": "switched (duplex): each host sends and receives at the link's rate",
}
_FAST_LINK = 100e6
"""Bytes a second for each server, beyond which Python cannot make records as fast as the network takes them."""
_REAL_SAVING = 1.3
_STEPS = 5
_MEASURING_BYTES, _MEASURING_SECONDS = 400_000_000, 1.3
"""Far more than a job may spend, so that a fast link and a long one are measured well."""


@dataclass
class Diagnosis:
    """All that the doctor found. `--json` prints these fields."""

    java: int
    driver: dict[str, str]
    executors: list[dict[str, str]] = field(default_factory=list)
    one_host: bool = False
    multicast: bool | None = None
    multicast_saving: float | None = None
    bytes_per_second: float | None = None
    shape: str | None = None
    problems: list[str] = field(default_factory=list)
    advice: str = ""
    hosts: dict[str, int] = field(default_factory=dict)
    """How many servers each host has."""
    zones: dict[str, int] = field(default_factory=dict)
    """How many servers each zone has, if there are several."""
    holders: dict[int, int] = field(default_factory=dict)
    """How many splits of `--input` have copies at so many sites that run an executor."""
    notes: list[str] = field(default_factory=list)
    socket_buffer: int | None = None
    """The bytes of the smallest buffer that an agent's multicast socket gets."""


def _versions() -> dict[str, str]:
    import numpy
    import pyarrow
    import pyspark

    from codedmr_spark import __version__

    return {
        "Python": platform.python_version(),
        "PySpark": pyspark.__version__,
        "NumPy": numpy.__version__,
        "PyArrow": pyarrow.__version__,
        "codedmr-spark": __version__,
    }


def _versions_task(slots: Iterable[Any]) -> Iterator[dict[str, str]]:
    list(slots)
    yield _versions()


def examine(
    sc: SparkContext, java: int, input_url: str | None = None, bar: progress.Progress | None = None
) -> Diagnosis:
    """Check an application's executors, measure the network between them, and see which of them hold an input."""
    found, app = Diagnosis(java, _versions()), Application.of(sc)
    next_step = (bar or progress.Progress()).next_step
    if not sc.version.startswith(".".join(found.driver["PySpark"].split(".")[:2]) + "."):
        found.problems.append(
            f"Python has PySpark {found.driver['PySpark']}, but the JVM runs Spark {sc.version}. Uninstall PySpark, "
            "and use the cluster's own; see docs/deploy.md."
        )
    try:
        check_application(app.conf)
        next_step("Starting agents")
        servers = app.cluster.servers(Settings.of(app.conf, redundancy=1, assignment=1, lenient=True))
        next_step("Checking versions")
        found.executors = servers.slots.tasks(range(len(servers.roster))).mapPartitions(_versions_task).collect()
        for name in "PySpark", "codedmr-spark":
            if others := {each[name] for each in found.executors} - {found.driver[name]}:
                found.problems.append(
                    f"The driver has {name} {found.driver[name]}, but executors have {', '.join(sorted(others))}. "
                    "Install one version everywhere."
                )
        if servers.guard_problem:
            found.notes.append(fallbacks.GUARD_UNAVAILABLE(problem=servers.guard_problem).message)
        next_step("Finding hosts and input")
        _locate(app, servers, input_url, found)
        next_step("Measuring the network")
        _measure(app, servers, found)
    except LeftToSpark as why:
        found.problems.append(why.message)
    found.advice = _advice(found)
    return found


def _locate(app: Application, servers: Servers, input_url: str | None, found: Diagnosis) -> None:
    found.hosts = dict(Counter(servers.machines))
    if servers.topology.is_zoned:
        found.zones = dict(Counter(zone or host for zone, host in zip(servers.zones, servers.machines)))
    if servers.channel.loopback:
        return
    found.notes += servers.notes
    if input_url:
        with explained(f"--input {input_url} cannot be read", "Give a file, or a folder of files."):
            lines = app.sc.textFile(input_url, 1)
            lines.getNumPartitions()
        located = locate(app, servers, [lines], reads_result=False)
        held = [split for split in located.splits if split.holders is not None]
        found.holders = dict(Counter(split.free_replicas(servers.topology) if split.holders else 0 for split in held))
        found.notes += located.notes() if held else ["No host is nearer to the input than another."]


def _measure(app: Application, servers: Servers, found: Diagnosis) -> None:
    if len(servers.roster) < 2:
        raise LeftToSpark(None, "One server has nothing to send.")
    meter = NetworkMeter(app.cluster, servers, _MEASURING_BYTES)
    network = meter.network(_MEASURING_SECONDS)
    found.one_host, found.multicast = servers.channel.loopback, not app.cluster.multicast_problem(servers)
    found.bytes_per_second, found.shape = network.rate, network.shape
    if found.multicast:
        _check_buffers(app, servers, found)
    if found.multicast and len(set(servers.topology.sites)) > 2:
        found.multicast_saving = meter.multicast_saving(network)


def _check_buffers(app: Application, servers: Servers, found: Diagnosis) -> None:
    granted = [app.cluster.client.call(agent, GetSocketBuffer(NETWORK_TEST)) for agent in servers.roster]
    found.socket_buffer, wanted = min(granted), NetworkSettings.of(app.conf).socketBuffer
    if short := sum(size < wanted for size in granted):
        found.notes.append(
            f"On {short} of {len(granted)} executors a socket's buffer is smaller than the {format_size(wanted)} that "
            "it asks for. Senders keep to that, which can slow multicast on a fast link. To lift the limit, raise "
            f"net.core.rmem_max and net.core.wmem_max to {wanted} on those hosts."
        )


def _advice(found: Diagnosis) -> str:
    if found.problems or found.bytes_per_second is None:
        return "Put the problems right, and run this again."
    if found.one_host:
        return "All servers are on one host, so jobs run but no network is saved. Run this against a cluster's master."
    each = found.bytes_per_second / (len(found.executors) if found.shape == "shared" else 1)
    is_cloud = found.zones and not found.multicast
    if each > _FAST_LINK and not is_cloud:
        return (
            "The network is faster than Python makes records, so coding saves no time. It can still save money, "
            "but only between zones that are known."
        )
    if found.holders and max(found.holders, key=found.holders.__getitem__) < 2:
        return (
            "Most splits of the input have fewer than two copies beside executors, so a second replica would fetch "
            "them. That pays only if the map expands its input. Keep more copies, or run executors on the holders."
        )
    if is_cloud:
        zones = len(found.zones)
        partly = f"redundancy=2 leaves {(zones - 2) / (zones - 1):.0%}, and " * (zones > 2)
        return (
            f"Replicas go to different zones, which needs no multicast. Of Spark's bytes between them, {partly}"
            f"redundancy={zones} leaves none. Set pricePerGb and pricePerCoreHour, and each shuffle takes the "
            "cheapest. A job that fits in one zone is cheaper still."
        )
    if not found.multicast:
        return (
            "Multicast is blocked, so only redundancy itself can save bytes, over TCP. docs/deploy.md says how to let "
            'multicast through. Until then use redundancy="auto".'
        )
    if found.shape == "duplex" or (found.multicast_saving or _REAL_SAVING) < _REAL_SAVING:
        return (
            "Coding saves little time here, since receiving is the limit or a multicast costs as much as copies. "
            'Redundancy can still help large shuffles: use redundancy="auto".'
        )
    return 'Coding can pay here. Use redundancy="auto", or ask `codedmr plan` about your job at this rate and shape.'


def describe(found: Diagnosis) -> str:
    """The findings as a table."""

    def listed(versions: dict[str, str]) -> str:
        return ", ".join(f"{name} {version}" for name, version in versions.items())

    rows = [("Java", str(found.java)), ("driver", listed(found.driver))]
    kinds = [listed(each) for each in found.executors]
    rows += [("executors", f"{kinds.count(kind)} with {kind}") for kind in dict.fromkeys(kinds)]
    if len(found.hosts) > 1:
        rows.append(("hosts", f"{len(found.hosts)}, and the fullest has {max(found.hosts.values())} of the executors"))
    if found.zones:
        rows.append(("zones", ", ".join(f"{zone} ({count})" for zone, count in found.zones.items())))
    if found.holders:
        counts = sorted(found.holders.items(), reverse=True)
        rows.append(("holders", ", ".join(f"{copies} for {splits} splits" for copies, splits in counts)))
    if found.bytes_per_second is not None and found.shape:
        rows.append(("multicast", "works between all servers" if found.multicast else "blocked"))
        rows += [
            ("link rate", format_rate(found.bytes_per_second) + " between zones" * bool(found.zones)),
            ("network", "none: all servers are on one host" if found.one_host else _SHAPES[found.shape]),
        ]
    if found.socket_buffer:
        rows.append(("buffers", f"{format_size(found.socket_buffer)} for each multicast socket"))
    if found.multicast_saving and not found.one_host:
        rows.append(("saving", f"one multicast reaches two servers {found.multicast_saving:.1f}x as fast as copies"))
    rows += [("note", note) for note in found.notes]
    rows += [*(("problem", problem) for problem in found.problems), ("advice", found.advice)]
    return "\n".join(f"{label:<11}{text}" for label, text in rows)


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="codedmr doctor", description="Check a cluster and measure its network.")
    flags.add_cluster_flags(parser)
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    parser.add_argument("--input", metavar="URL", help="also check which executors hold this file or folder")
    options = parser.parse_args(arguments)
    conf, java = progress.NO_SPARK_BAR | flags.spark_conf(options), java_version()
    with progress.steps("Starting Spark", _STEPS) as bar, application("codedmr doctor", options.master, conf) as sc:
        found = examine(sc, java, options.input, bar)
    print(json.dumps(asdict(found)) if options.json else describe(found))
    return 1 if found.problems else 0
