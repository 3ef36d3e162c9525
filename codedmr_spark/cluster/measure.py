"""Measure the network between agents: its rate, its shape, and what a multicast costs beside copies.

A few servers at different sites stand for all. Each test takes a fraction of a second, unless the link is very slow.
"""

import time
from collections.abc import Sequence
from typing import Literal

from codedmr_spark.cluster.servers import Cluster, Servers
from codedmr_spark.cluster.threads import at_once
from codedmr_spark.scheme.model import Network
from codedmr_spark.transport.messages import NETWORK_TEST, TimeFetching

_SHORTEST, _LONGEST = 0.25, 2.0
_ENOUGH_BYTES = 750_000
_CONNECTIONS = 2
_MOST_SITES = 4
_CLEARLY_MORE = 1.5
TCP_PAYLOAD = 1448 / 1514
"""The share of an Ethernet frame that is not headers."""


def _throughput(cluster: Cluster, servers: Servers, flows: Sequence[tuple[int, int]], seconds: float) -> float:
    """Bytes a second over all `(sender, receiver)` TCP flows at once. Those are numbers of sites."""
    sites = servers.topology.sites

    def pull(flow: tuple[int, int]) -> int:
        sender, receiver = (servers.roster[sites.index(site)] for site in flow)
        return cluster.client.call(receiver, TimeFetching(NETWORK_TEST, sender, seconds))

    return max(1, sum(at_once(pull, [*flows] * _CONNECTIONS))) / seconds


def _test_seconds(rate: float) -> float:
    return min(_LONGEST, max(_SHORTEST, _ENOUGH_BYTES / rate))


def measuring_bytes(network: Network, sites: int) -> float:
    """About how much `measure_network` sends on such a network."""
    seconds = _test_seconds(network.rate)
    ring = 1 if network.shape == "shared" else min(sites, _MOST_SITES)
    inward = {"shared": 0, "duplex": 1, "egress": 2}[network.shape] * (sites > 2)
    return network.rate * (_SHORTEST + seconds * ((seconds > _CLEARLY_MORE * _SHORTEST) + ring + inward))


def measure_network(cluster: Cluster, servers: Servers) -> Network:
    """Measure the network between two servers or more. Raises `OSError` if they cannot reach each other."""
    count = min(len(set(servers.topology.sites)), _MOST_SITES)
    multicast = cluster.multicast_problem(servers) is None
    one = _throughput(cluster, servers, [(0, 1)], _SHORTEST)
    seconds = _test_seconds(one)
    if seconds > _CLEARLY_MORE * _SHORTEST:
        one = _throughput(cluster, servers, [(0, 1)], seconds)
    ring = _throughput(cluster, servers, [(k, (k + 1) % count) for k in range(count)], seconds)
    shape: Literal["shared", "egress", "duplex"] = "duplex"
    if ring < _CLEARLY_MORE * one:
        shape, one = "shared", max(one, ring)
    elif count > 2 and _throughput(cluster, servers, [(1, 0), (2, 0)], seconds) > _CLEARLY_MORE * one:
        shape = "egress"
    return Network(one / TCP_PAYLOAD, shape, multicast, len(set(servers.topology.zones)))


def multicast_saving(cluster: Cluster, servers: Servers, network: Network) -> float | None:
    """How many times faster one multicast reaches two sites than two copies do, or None if it does not arrive."""
    size, (sender, *receivers) = int(min(network.rate, 20e6)), map(servers.topology.sites.index, range(3))
    started = time.monotonic()
    if cluster.try_multicast(servers, [(sender, receivers, size)], cluster.client.timeout):
        return None
    delivered = 2 * size / (time.monotonic() - started)
    return delivered / _throughput(cluster, servers, [(0, 1), (0, 2)], 1.0)
