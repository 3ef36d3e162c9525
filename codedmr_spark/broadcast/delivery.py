"""Carry one broadcast's parcel along a route. A server that it does not reach is simply left to Spark."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from codedmr_spark.broadcast.routes import Route
from codedmr_spark.cluster.servers import call_all
from codedmr_spark.cluster.threads import at_once
from codedmr_spark.transport.agent.broadcasts import handing_seconds
from codedmr_spark.transport.coordinator.planning import new_tag
from codedmr_spark.transport.messages import (
    AwaitParcel,
    Drop,
    FetchOrder,
    HandOver,
    ParcelRef,
    Request,
    Spread,
    StartTransfers,
    StoreParcel,
)
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

T = TypeVar("T")

_RANGE_BYTES = 256 << 10
_LATE = "its query could wait no longer"


class Delivery:
    """One parcel of the driver's `store`, on its way. It stops as soon as it `is_wanted` no longer."""

    def __init__(
        self, client: Client, route: Route, store: ShuffleStore, parcel: ParcelRef, is_wanted: Callable[[], bool]
    ) -> None:
        self._client, self._route, self._store, self._parcel, self._is_wanted = client, route, store, parcel, is_wanted
        self._spec, self._number = route.spec(store.shuffle), store.shuffle
        self.sent_bytes = self.crossing_bytes = 0
        """What the driver and the agents have sent to other hosts, and into zones."""
        self.problem: str | None = None
        """Why some server was not reached."""

    def run(self) -> int:
        """Deliver it, delete it, and return how many executors have it."""
        everyone = list(range(len(self._route.servers.roster)))
        try:
            if self._route.name == "multicast":
                holders = self._multicast(len(everyone), everyone)
            elif self._route.name == "relay":
                holders = [0, *self._multicast(0, everyone[1:])] if self._each(self._push, [0]) else []
            else:
                sites = self._route.servers.topology.sites
                members = [[server for server in everyone if sites[server] == site] for site in set(sites)]
                holders = [server for reached in at_once(self._into_site, members) for server in reached]
            return len(self._each(self._hand_over, holders))
        finally:
            counts = call_all(self._client, self._route.roster, Drop(self._number))
            for each in counts:
                if not isinstance(each, OSError):
                    self.sent_bytes += each.wire_bytes
                    self.crossing_bytes += each.crossing_bytes

    def _multicast(self, sender: int, servers: list[int]) -> list[int]:
        order = Spread(self._number, new_tag(), sender, servers, self._parcel)
        if not (listening := self._each(lambda server: self._call(server, order), servers)):
            return []
        order.deaf = sorted(set(servers) - set(listening))
        return self._each(self._await, listening) if self._each(lambda k: self._call(k, order), [sender]) else []

    def _into_site(self, members: list[int]) -> list[int]:
        """Servers take turns to be the first of their site."""
        first = members.pop(self._number % len(members))
        if not self._each(self._push, [first]):
            return []
        fetch = StartTransfers(self._number, [], [FetchOrder(self._parcel, [self._route.roster[first]])])
        return [first, *self._each(self._await, self._each(lambda server: self._call(server, fetch), members))]

    def _push(self, server: int) -> None:
        digest, size = self._parcel
        for offset in range(0, size, _RANGE_BYTES):
            data = self._store.read(digest, offset, min(_RANGE_BYTES, size - offset))
            self._call(server, StoreParcel(self._number, 0, self._parcel, offset, data, spare=True))
            self.sent_bytes += len(data)
            self.crossing_bytes += len(data)

    def _await(self, server: int) -> None:
        while (status := self._call(server, AwaitParcel(self._number, self._parcel.digest))).coming:
            pass
        if status.failure:
            raise OSError(status.failure.error)

    def _hand_over(self, server: int) -> None:
        request = HandOver(self._number, self._parcel, self._route.servers.inboxes[server])
        self._call(server, request, 1 + handing_seconds(self._parcel.size, self._client.timeout))

    def _call(self, server: int, request: Request[T], timeout: float | None = None) -> T:
        if not self._is_wanted():
            raise TimeoutError(_LATE)
        return self._client.call(self._route.roster[server], request, spec=self._spec, timeout=timeout)

    def _each(self, step: Callable[[int], object], servers: Sequence[int]) -> list[int]:
        """Do a step for all these servers at once, and list those for which it went well."""

        def attempt(server: int) -> bool:
            try:
                step(server)
            except OSError as error:
                self.problem = self.problem or (
                    f"{self._route.roster[server]}: {error}" if self._is_wanted() else _LATE
                )
                _log.info("A broadcast is left to Spark at %s: %r", self._route.roster[server], error)
                return False
            return True

        return [server for server, went_well in zip(servers, at_once(attempt, servers)) if went_well]
