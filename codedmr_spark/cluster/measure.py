"""Measure the network between agents: its rate, its shape, and what a multicast costs beside copies.

A few servers at different sites stand for all. There are at most four tests, which share a budget of bytes. In a job
each takes a fraction of a second, unless the link is very slow.
"""

import time
from collections.abc import Sequence
from functools import partial

from codedmr_spark import fallbacks
from codedmr_spark.cluster.servers import Cluster, Servers
from codedmr_spark.cluster.threads import at_once
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.scheme.model import Network, Shape
from codedmr_spark.transport.messages import NETWORK_TEST, TimeFetching

TCP_PAYLOAD = 1448 / 1514
"""The share of an Ethernet frame that is not headers."""

_BUDGET_BYTES = 6_600_000
"""With headers, acknowledgements and some resends, it stays below 8 MB."""
_SHORTEST, _LONGEST, _LONGEST_MULTICAST = 0.2, 1.5, 5.0
_ENOUGH_BYTES = 500_000
_CONNECTIONS = 2
_MOST_SITES = 4
_FAR_SECONDS = 0.02
"""From this round trip on, random loss can hold a connection far below the link's rate."""
_SET_UPS = 10
"""A multicast is timed for so many times as long as it takes to set one up, and for at least a second."""
_CLEARLY_MORE = 1.5


class NetworkMeter:
    """Tests the network between two servers or more. It raises `LeftToSpark` if those cannot reach each other."""

    def __init__(self, cluster: Cluster, servers: Servers, budget: int = _BUDGET_BYTES) -> None:
        self._cluster, self._servers, self._budget = cluster, servers, budget
        self._payload = 0

    @property
    def sent_bytes(self) -> int:
        """What the tests have sent so far, with packets' headers."""
        return round(self._payload / TCP_PAYLOAD)

    def network(self, shortest: float = _SHORTEST) -> Network:
        """The network's rate and shape, by tests of at least so many seconds. Multicast is taken to pass."""
        topology = self._servers.topology
        count = min(len(set(topology.sites)), _MOST_SITES)
        one = self._throughput([(0, 1)], shortest)
        seconds = min(_LONGEST, max(shortest, _ENOUGH_BYTES / one))
        if seconds > _CLEARLY_MORE * shortest:
            one = self._throughput([(0, 1)], seconds)
        ring = self._throughput([(k, (k + 1) % count) for k in range(count)], seconds)
        shape: Shape = "duplex"
        if ring < _CLEARLY_MORE * one:
            shape, one = "shared", max(one, ring)
        elif count > 2 and self._throughput([(1, 0), (2, 0)], seconds) > _CLEARLY_MORE * one:
            shape = "egress"
        return Network(one / TCP_PAYLOAD, shape, True, len(set(topology.zones)))

    def multicast_saving(self, network: Network) -> float | None:
        """How many times faster one multicast reaches two sites than two copies do, or None if it does not arrive."""
        cluster, servers = self._cluster, self._servers
        sender, *receivers = map(servers.topology.sites.index, range(3))

        def seconds_for(size: int) -> float | None:
            started = time.monotonic()
            problem = cluster.try_multicast(servers, [(sender, receivers, size)], cluster.client.timeout)
            return None if problem else time.monotonic() - started

        if not (set_up := seconds_for(1)):
            return None
        size = int(min(network.rate * min(max(1.0, _SET_UPS * set_up), _LONGEST_MULTICAST), 20e6))
        seconds = seconds_for(size)
        return seconds and 2 * size / max(seconds - set_up, seconds / 2) / self._throughput([(0, 1), (0, 2)], 1.0)

    def _throughput(self, flows: Sequence[tuple[int, int]], seconds: float) -> float:
        """Bytes a second over all `(sender, receiver)` TCP flows at once. Those are numbers of sites."""
        servers = self._servers

        def pull(most: int, round_trip: float, flow: tuple[int, int]) -> tuple[int, float]:
            sender, receiver = (servers.roster[servers.topology.sites.index(site)] for site in flow)
            request = TimeFetching(NETWORK_TEST, sender, seconds, most, round_trip)
            try:
                return self._cluster.client.call(receiver, request)
            except OSError as error:
                problem = f"they cannot reach each other ({error})"
                raise LeftToSpark(*fallbacks.AGENTS_UNAVAILABLE(problem=problem)) from None

        _, round_trip = min(pull(1, 0.0, flows[0]) for _ in range(3))
        # On a long path every test has as many connections as the ring, whose greater number would pass for a switch.
        flows = [*flows] * (_CONNECTIONS * (_MOST_SITES // len(flows) if round_trip > _FAR_SECONDS else 1))
        most = min(self._budget // 3, self._budget - self._payload) // len(flows)
        at_once(partial(pull, 1, 0.0), flows)  # With their connections open, the flows start together.
        sizes, times = zip(*at_once(partial(pull, most, round_trip), flows))
        self._payload += sum(sizes)
        return float(max(1, sum(sizes)) / max(times))
