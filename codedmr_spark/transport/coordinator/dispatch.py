"""Send servers their orders, in requests that are neither many nor large."""

import threading
import time
from collections.abc import Iterator, Mapping

from codedmr_spark.transport.coordinator.planning import Orders
from codedmr_spark.transport.messages import PARCELS_A_REQUEST, ShuffleSpec, StartTransfers
from codedmr_spark.transport.rpc.peers import Peers

_REQUESTS_A_SECOND = 500
"""To all servers together, while the map runs. Orders that come sooner wait, and travel with later ones."""
_LONG_MAP_SECONDS, _LONG_MAP_FACTOR = 5.0, 4.0
"""A longer map hardly feels a longer wait, so the wait grows with it, by up to that factor."""


def as_requests(shuffle: int, orders: Orders) -> list[StartTransfers]:
    """One server's orders as at least one request. A group's order is never cut."""
    requests, parcels = [StartTransfers(shuffle, [], [])], 0

    def with_room_for(count: int) -> StartTransfers:
        nonlocal parcels
        if parcels and parcels + count > PARCELS_A_REQUEST:
            requests.append(StartTransfers(shuffle, [], []))
            parcels = 0
        parcels += count
        return requests[-1]

    for group in orders.groups:
        with_room_for(sum(map(len, group.wants))).groups.append(group)
    for fetch in orders.fetches:
        with_room_for(1).fetches.append(fetch)
    return requests


class EarlyOrders:
    """Sends orders in the background. Whatever is posted to a server after them reaches it after them."""

    def __init__(self, spec: ShuffleSpec, peers: Peers) -> None:
        self._spec, self._peers = spec, peers
        self._waiting: dict[int, Orders] = {}
        self._free_at: dict[int, float] = {}
        self._lock, self._began = threading.Lock(), time.monotonic()

    def add(self, by_server: Mapping[int, Orders]) -> None:
        """Queue each server's orders."""
        with self._lock:
            for server, orders in by_server.items():
                if waiting := self._waiting.get(server):
                    waiting.groups.extend(orders.groups)
                    waiting.fetches.extend(orders.fetches)
                else:
                    self._waiting[server] = orders
                    self._peers.post_all(self._spec, self._spec.roster[server], self._when_due(server))

    def _when_due(self, server: int) -> Iterator[StartTransfers]:
        if (pause := self._free_at.get(server, 0.0) - time.monotonic()) > 0:
            time.sleep(pause)
        factor = min(max(1.0, (time.monotonic() - self._began) / _LONG_MAP_SECONDS), _LONG_MAP_FACTOR)
        self._free_at[server] = time.monotonic() + factor * len(self._spec.roster) / _REQUESTS_A_SECOND
        with self._lock:
            orders = self._waiting.pop(server)
        yield from as_requests(self._spec.shuffle, orders)
