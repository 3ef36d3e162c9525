"""Choose how broadcasts reach an application's servers.

route       where                                            copies of a broadcast between sites
multicast   all servers hear an agent beside the driver      one
relay       they hear each other, but not the driver         two: the first server gets it, and multicasts it
sites       no multicast passes                              one for each zone or host, whose others fetch it there
"""

import logging
import os
import shutil
import time
from typing import Literal, NamedTuple

from pyspark import SparkFiles

from codedmr_spark.cluster.servers import Servers, call_all
from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.shuffle.application import Application
from codedmr_spark.transport.agent.launch import ensure_agent
from codedmr_spark.transport.coordinator.planning import new_tag
from codedmr_spark.transport.interfaces import path_mtu
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import NETWORK_TEST, Address, Channel, ShuffleSpec, Stream, TryMulticast
from codedmr_spark.transport.multicast.datagrams import piece_size

_log = logging.getLogger(__name__)

_PROBE_SECONDS, _REPROBE_SECONDS = 1.5, 600.0
_FIRST_RETRY_SECONDS = 5.0
"""After a miss, an agent may only be restarting. So the probe is soon repeated, and then ever less often."""


class Route(NamedTuple):
    """A way to all servers. Under `multicast`, the driver's agent is the last of the roster."""

    name: Literal["multicast", "relay", "sites"]
    servers: Servers
    roster: list[Address]
    channel: Channel

    @property
    def copies(self) -> int:
        """How often a broadcast passes between sites."""
        return {"multicast": 1, "relay": 2, "sites": len(set(self.servers.topology.sites))}[self.name]

    def spec(self, number: int) -> ShuffleSpec:
        """What agents must know. The driver is a site of its own."""
        hosts, zones, cores = topology = self.servers.topology
        if self.name == "multicast":
            topology = Topology([*hosts, len(hosts)], [*zones, len(zones) * any(zones)], [*cores, 1])
        return ShuffleSpec(number, self.roster, "combinatorial", 1, 1, Placement([], []), "tcp", self.channel, topology)


class Router:
    """Probes for the best route, and keeps the agent beside the driver."""

    def __init__(self, app: Application) -> None:
        self._app = app
        self.store = os.path.join(SparkFiles.getRootDirectory(), "codedmr")
        """That agent's. Broadcasts are written there on any route."""
        self._latest: tuple[float, Route] | None = None
        self._pause = _REPROBE_SECONDS

    def route(self, servers: Servers, *, may_multicast: bool) -> Route:
        """The best route to these servers."""
        by_sites = Route("sites", servers, servers.roster, servers.channel)
        if not may_multicast:
            return by_sites
        with self._app.lock:
            at, known = self._latest or (0.0, None)
            if not known or known.servers is not servers or (known.copies > 1 and time.monotonic() > at):
                known = self._probe(by_sites)
                self._latest = time.monotonic() + self._pause, known
                self._pause = min(2 * self._pause, _REPROBE_SECONDS)
                _log.info("Broadcasts go by the route %s.", known.name)
            return known

    def doubt(self) -> None:
        """Have the next broadcast probe again."""
        if self._latest and self._latest[1].name != "sites":
            self._pause = _FIRST_RETRY_SECONDS
        self._latest = None

    def close(self) -> None:
        """End the driver's agent, which lives as long as its store."""
        shutil.rmtree(self.store, ignore_errors=True)

    def _probe(self, by_sites: Route) -> Route:
        if not self._is_heard(relay := by_sites._replace(name="relay"), 0):
            return by_sites
        with tolerating(OSError, _log, "The driver can have no agent", logging.INFO):
            conf, (_, _, roster, channel) = self._app.conf, relay
            host = conf.get("spark.driver.bindAddress", "").replace("0.0.0.0", "") or conf["spark.driver.host"]
            own = ensure_agent(self.store, host, os.getpid(), self._app.cluster.locator.config)
            channel = channel._replace(piece=min(channel.piece, piece_size(path_mtu(roster[0].host))))
            if self._is_heard(direct := Route("multicast", relay.servers, [*roster, own], channel), len(roster)):
                return direct
        shutil.rmtree(self.store, ignore_errors=True)
        return min(by_sites, relay, key=lambda route: route.copies)

    def _is_heard(self, route: Route, sender: int) -> bool:
        others = [server for server in range(len(route.roster)) if server != sender]
        stream = Stream(new_tag(), sender, others, route.channel.piece)
        request = TryMulticast(NETWORK_TEST, route.roster, route.channel, [stream], _PROBE_SECONDS)
        return all(answer is True for answer in call_all(self._app.cluster.client, route.roster, request))
