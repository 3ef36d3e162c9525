"""The planning that the first live agent does for all.

While the map runs, it orders each group's exchange as soon as the group's splits are done. When reducers name the
map's outputs, it asks every agent what it has, and orders what is still lacking. It chooses nothing, and keeps nothing
that another agent could not work out again. So any agent can take over, and two at once only waste traffic.
"""

import logging
import threading
import time
from collections.abc import Mapping, Sequence

from codedmr_spark.scheme.plan import EarlyPlanner, Group, Parcel
from codedmr_spark.transport.coordinator.dispatch import EarlyOrders, as_requests
from codedmr_spark.transport.coordinator.planning import orders_by_server, plan_lacking, shortest_message
from codedmr_spark.transport.coordinator.selection import Selection
from codedmr_spark.transport.messages import Address, Manifest, ShuffleSpec, TakeInventory
from codedmr_spark.transport.rpc.peers import Peers

_log = logging.getLogger(__name__)

_GROUPS_A_SECOND = 1000
"""Groups get fewer rounds rather than be ordered faster than this, which takes about a fifth of a core."""


class Coordinator:
    """Plans one shuffle's exchange, and sends each server its orders."""

    def __init__(self, spec: ShuffleSpec, peers: Peers) -> None:
        self._spec, self._peers = spec, peers
        self._lock, self._deciding = threading.Lock(), threading.Lock()
        self._mapped: dict[int, dict[int, Manifest]] = {}
        """The replicas recorded so far, by split and turn."""
        self._agreed: dict[int, list[Manifest]] = {}
        """The splits whose replicas are all stored where they were placed, and are equal."""
        self._early: EarlyPlanner | None = None
        self._early_orders = EarlyOrders(spec, peers)
        self._paid_until = time.monotonic()
        """When the groups ordered so far would all have been ordered at `_GROUPS_A_SECOND`."""
        # With spare replicas nobody knows who will finish, so nothing can be planned early.
        self._plans_early = spec.assignment == spec.redundancy and spec.transport != "broadcast"

    def replicas_of(self, split: int) -> list[Manifest]:
        """The replicas of a split that have been recorded."""
        with self._lock:
            return list(self._mapped.get(split, {}).values())

    def record_replica(self, manifest: Manifest) -> None:
        """Note a stored replica, and order the exchange of any group that it completes."""
        spec, split = self._spec, manifest.split
        with self._lock:
            self._mapped.setdefault(split, {})[manifest.turn] = manifest
            if not self._plans_early or split in self._agreed:
                return
            alike = [each for each in self._mapped[split].values() if each.digests == manifest.digests]
            if {each.agent for each in alike} != {spec.roster[server] for server in spec.placement.mappers[split]}:
                return
            self._agreed[split] = alike
            self._early_orders.add(orders_by_server(spec, self._ready_groups(manifest), self._agreed))

    def list_parcels(self, manifests: Sequence[Manifest], stage: int) -> Selection:
        """List the parcels for a reducer of `stage`, and order all that servers still lack."""
        spec = self._spec
        with self._lock:
            self._plans_early, self._early = False, None
        with self._deciding:
            # These queue behind the early orders, so each answer includes what those will bring.
            found = self._peers.ask_all(spec, dict.fromkeys(spec.roster, TakeInventory(spec.shuffle)))
            absent = [server for server, agent in enumerate(spec.roster) if agent not in found]
            selection = Selection(spec, manifests, absent)
            if spec.transport != "broadcast":
                self._order(selection, found)
        _log.info("shuffle %d: listed parcels for stage %d, with %d servers absent", spec.shuffle, stage, len(absent))
        return selection

    def _order(self, selection: Selection, found: Mapping[Address, list[str]]) -> None:
        """Order what the agents lack, and wait until they have their orders."""
        spec, lasts = self._spec, {}
        held = {k: found[agent] for k, agent in enumerate(spec.roster) if agent in found}
        by_server = orders_by_server(
            spec, plan_lacking(spec, selection.chosen, held), dict(enumerate(selection.chosen))
        )
        _log.info("shuffle %d: %d servers have more to do", spec.shuffle, len(by_server))
        for server, orders in by_server.items():
            *firsts, lasts[spec.roster[server]] = as_requests(spec.shuffle, orders)
            if firsts:
                self._peers.post_all(spec, spec.roster[server], firsts)
        self._peers.ask_all(spec, lasts)

    def _ready_groups(self, manifest: Manifest) -> list[Group]:
        spec, split = self._spec, manifest.split
        if spec.transport == "multicast" and spec.redundancy > 1:
            if self._early is None:
                placed = [tuple(sorted(servers)) for servers in spec.placement.mappers]
                self._early = EarlyPlanner(spec.design, placed, spec.topology.sites, shortest_message(spec))
            groups = self._early.add(split, manifest.sizes, complete_only=self._paid_until > time.monotonic() + 1)
            self._paid_until += len(groups) / _GROUPS_A_SECOND
            return groups
        holders = spec.placement.mappers[split]
        lacking = [(k, size) for k, size in enumerate(manifest.sizes) if size and k not in holders]
        return [Group((k, holders[0]), ((Parcel(split, size),), ())) for k, size in lacking]
