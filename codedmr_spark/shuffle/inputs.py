"""Find which servers hold a shuffle's input, from what Spark knows of it. No job is run."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from py4j.protocol import Py4JError
from pyspark import RDD, SparkContext

from codedmr_spark.cluster.servers import Servers
from codedmr_spark.jvm import inputs
from codedmr_spark.jvm.inputs import NEARLY_ALL, InputMeter, Origin
from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.input_traffic import METERED, InputTraffic

_log = logging.getLogger(__name__)

_SMALL_LIST_BYTES = 64 << 10
"""A split of a list that is no larger than this travels as part of its task, and lowers nothing."""
_HOSTS_NAMED = 3


class Located(NamedTuple):
    """Where the splits of a shuffle's inputs are: as Spark names it, and as servers."""

    origins: list[Origin]
    splits: list[SplitInput]
    problem: str | None
    """Why Spark did not say, if it did not. The input then counts as equally near to all."""

    def meter(self, sc: SparkContext) -> InputMeter | None:
        """A meter for the map, if it has input of a kind that can be metered."""
        return InputMeter(sc) if any(origin.kind in METERED for origin in self.origins) else None

    def traffic(self, servers: Servers, placement: Placement, meter: InputMeter | None) -> InputTraffic | None:
        """The input side of the report. On one host there is none."""
        if servers.channel.loopback:
            return None
        mappers = [[servers.hosts[server] for server in placed] for placed in placement.mappers]
        zones = dict(zip(servers.hosts, servers.topology.zones)) if servers.topology.is_zoned else {}
        return InputTraffic(self.origins, mappers, zones, meter)

    def notes(self) -> list[str]:
        """What the report should say of input that no server holds, or that could not be located."""
        if self.problem is not None:
            return [f"This Spark did not say where the input is ({self.problem}), so what was fetched is not counted."]
        away = [origin for origin, split in zip(self.origins, self.splits) if origin.hosts and not split.holders]
        if not away:
            return []
        hosts = sorted({host for origin in away for host in origin.hosts})
        named = ", ".join(hosts[:_HOSTS_NAMED]) + (" and others" if len(hosts) > _HOSTS_NAMED else "")
        return [
            f"The input of {len(away)} of {len(self.splits)} splits is only on hosts that have none of its "
            f"servers, or that Spark knows by other names ({named}), so it was fetched."
        ]


def origins_of(app: Application, bases: Sequence[RDD[Any]]) -> tuple[list[Origin], str | None]:
    """Where Spark says that the splits of these JVM RDDs are, in order; and why it did not say, if it did not."""
    try:
        return [origin for base in bases for origin in inputs.origins(base, app.history.results)], None
    except Py4JError as error:
        _log.warning("The input cannot be located.", exc_info=True)
        return _anywhere(bases), " ".join(str(error).splitlines()[1:2]).lstrip(": ")


def _anywhere(bases: Sequence[RDD[Any]]) -> list[Origin]:
    return [Origin() for base in bases for _ in range(base.getNumPartitions())]


def locate(app: Application, servers: Servers, bases: Sequence[RDD[Any]], *, reads_result: bool) -> Located:
    """Locate the splits of these JVM RDDs, in order. On one host only a coded result is nearer to one server."""
    is_known = reads_result or not servers.channel.loopback
    origins, problem = origins_of(app, bases) if is_known else (_anywhere(bases), None)
    names: dict[str, list[int]] = {}
    for server, aliases in enumerate(zip(servers.hosts, (agent.host for agent in servers.roster))):
        for name in set() if servers.channel.loopback else {alias.lower() for alias in aliases}:
            names.setdefault(name, []).append(server)
    located = [_locate(app, servers, names, origin) for origin in origins]
    return Located([origin for origin, _ in located], [split for _, split in located], problem)


def _locate(
    app: Application, servers: Servers, names: dict[str, list[int]], origin: Origin
) -> tuple[Origin, SplitInput]:
    holders: tuple[int, ...] | None = None
    if origin.result:
        earlier, partition = app.history.results[origin.result[0]], origin.result[1]
        agent = earlier.reducers[partition]
        holders = (servers.roster.index(agent),) if agent in servers.roster else ()
        if origin.kind == "result" and earlier.draft.ran:
            origin = origin._replace(size=round(earlier.draft.block_bytes / earlier.draft.partitions / origin.share))
    elif origin.hosts and names:
        holders = tuple(sorted({server for host in origin.hosts for server in names.get(host.lower(), ())}))
    elif origin.kind == "driver" and (origin.size or 0) > _SMALL_LIST_BYTES:
        holders = ()
    if holders:
        others = [host for host in origin.hosts if host.lower() not in names]
        origin = origin._replace(hosts=tuple(dict.fromkeys([*(servers.hosts[k] for k in holders), *others])))
    # A generator's seeds say nothing of how long a split takes.
    size = origin.size if holders is not None else None
    if origin.kind != "unfilled" and origin.carried > _SMALL_LIST_BYTES and holders:
        return origin, SplitInput(holders, origin.carried + (size or 0), only_first_free=True)
    return origin, SplitInput(holders, size, only_first_free=origin.kind == "unfilled" or origin.share < NEARLY_ALL)
