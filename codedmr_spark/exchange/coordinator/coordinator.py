"""The planning that the first live agent does for all.

While the map runs, it orders each group's exchange as soon as the group's splits are done. When reducers name the
map's outputs, it asks every agent what it has, fixes each split's version, and orders what is still lacking. It keeps
nothing that another agent could not work out again, so any agent can take over. `versions` says why two at once agree.
"""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.dispatch import EarlyOrders, as_requests
from codedmr_spark.exchange.coordinator.planning import Orders, orders_by_server, plan_lacking, shortest_message
from codedmr_spark.exchange.coordinator.ruling import Ruling
from codedmr_spark.exchange.messages import Address, Inventory, Manifest, ShuffleSpec, TakeInventory, VersionChoice
from codedmr_spark.exchange.rpc.peers import Peers
from codedmr_spark.scheme.plan import EarlyPlanner, Group, Parcel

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

    def decide(self, manifests: Sequence[Manifest], stage: int) -> Ruling:
        """Fix each split's version for a reducer of `stage`, and order all that servers still lack."""
        spec, replicas = self._spec, versions.by_split(manifests, self._spec.splits)
        with self._lock:
            self._plans_early, self._early = False, None
        with self._deciding:
            # These queue behind the early orders, so each answer includes what those will bring.
            agents = [*spec.roster, self._peers.me, *(each.agent for each in manifests)]
            found = self._peers.ask_all(spec, dict.fromkeys(agents, TakeInventory(spec.shuffle)))
            absent = [server for server, agent in enumerate(spec.roster) if agent not in found]
            if spec.versions:
                ruling = Ruling(spec, manifests, VersionChoice(spec.versions, False), absent)
                self._order(ruling, found, None)
            else:
                choice = versions.choose(versions.latest(each.choice for each in found.values()), replicas)
                # Where no server is left, as when dynamic allocation has freed them, reducers go on and say the risk.
                needs_majority = len(absent) < len(spec.roster) and not versions.is_doomed(choice)
                if needs_majority:
                    versions.require_majority(replicas, len(spec.roster) - len(absent), len(spec.roster))
                ruling = Ruling(spec, manifests, choice, absent)
                kept = self._order(ruling, found, choice)
                if needs_majority:
                    versions.require_majority(replicas, sum(agent in kept for agent in spec.roster), len(spec.roster))
                # Another coordinator may have chosen since the inventories were taken.
                if (agreed := versions.latest([choice, *kept.values()]) or choice) != choice:
                    ruling = Ruling(spec, manifests, agreed, absent)
        _log.info("shuffle %d: decided for stage %d, with %d servers absent", spec.shuffle, stage, len(absent))
        return ruling

    def _order(
        self, ruling: Ruling, found: Mapping[Address, Inventory], choice: VersionChoice | None
    ) -> dict[Address, VersionChoice | None]:
        """Order what the agents lack, and tell them the choice. Returns the one that each keeps, if it answers."""
        spec, orders = self._spec, {}
        if spec.transport != "broadcast" and not (choice and versions.is_doomed(choice)):
            held = {k: found[agent].parcels for k, agent in enumerate(spec.roster) if agent in found}
            by_server = orders_by_server(spec, plan_lacking(spec, ruling.chosen, held), dict(enumerate(ruling.chosen)))
            orders = {spec.roster[server]: each for server, each in by_server.items()}
        _log.info("shuffle %d: %d servers have more to do", spec.shuffle, len(orders))
        lasts = {}
        for agent in found:
            *firsts, last = as_requests(spec.shuffle, orders.get(agent, Orders([], [])))
            if firsts:
                self._peers.post_all(spec, agent, firsts)
            if choice or agent in orders:
                lasts[agent] = replace(last, choice=choice)
        return self._peers.ask_all(spec, lasts)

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
