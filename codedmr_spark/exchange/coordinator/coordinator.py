"""The planning that the first live agent does for all.

While the map runs, it orders each group's exchange as soon as the group's splits are done. When reducers bring the
manifests, it asks every agent what it has, fixes each split's version, and orders what is still lacking. It keeps
nothing that another agent could not work out again, so any agent can take over.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.planning import group_order, plan_lacking
from codedmr_spark.exchange.messages import (
    Digest,
    FetchOrder,
    GroupOrder,
    Manifest,
    ParcelRef,
    ShuffleSpec,
    VersionChoice,
    parse,
)
from codedmr_spark.exchange.rpc.peers import Peers
from codedmr_spark.exchange.storage.fetch import rotated
from codedmr_spark.scheme.assignment import assign
from codedmr_spark.scheme.plan import EarlyPlanner, Group, Parcel


class Inventory(NamedTuple):
    pin: VersionChoice | None
    parcels: list[str]


class Decision(NamedTuple):
    """The answer to a reducer: the versions to read, and the servers that did not answer."""

    pin: VersionChoice
    absent: list[int]


@dataclass
class _Shuffle:
    lock: threading.Lock = field(default_factory=threading.Lock)
    deciding: threading.Lock = field(default_factory=threading.Lock)
    mapped: dict[int, dict[int, Manifest]] = field(default_factory=dict)
    released: dict[int, list[Manifest]] = field(default_factory=dict)
    placed: list[tuple[int, ...]] = field(default_factory=list)
    early: EarlyPlanner | None = None
    reducing: bool = False


class Coordinator:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._shuffles: dict[int, _Shuffle] = {}

    def forget(self, shuffle: int) -> None:
        self._shuffles.pop(shuffle, None)

    def finishers(self, shuffle: int, split: int) -> list[Manifest]:
        state = self._shuffles.get(shuffle, _Shuffle())
        with state.lock:
            return list(state.mapped.get(split, {}).values())

    def mapped(self, spec: ShuffleSpec, manifest: Manifest) -> None:
        state = self._shuffles.setdefault(spec.shuffle, _Shuffle())
        with state.lock:
            split = manifest.split
            state.mapped.setdefault(split, {})[manifest.turn] = manifest
            # With spare replicas nobody knows who will finish, so there is nothing to plan yet.
            if state.reducing or split in state.released or spec.assignment > spec.redundancy:
                return
            if spec.transport == "broadcast":
                return
            if state.early is None:
                state.placed = assign(spec.design, spec.splits)
                state.early = EarlyPlanner(spec.design, state.placed)
            holders = state.placed[split]
            alike = [each for each in state.mapped[split].values() if each.digests == manifest.digests]
            if {each.agent for each in alike} != {spec.roster[server] for server in holders}:
                return
            state.released[split] = alike
            if spec.transport == "multicast" and spec.redundancy > 1:
                groups = state.early.add(split, manifest.sizes)
            else:
                lacking = [(k, size) for k, size in enumerate(manifest.sizes) if size and k not in holders]
                groups = [Group((k, holders[0]), ((Parcel(split, size),), ())) for k, size in lacking]
            for server, orders in _orders(spec, groups, state.released.__getitem__).items():
                self._peers.post(spec.roster[server], "order", spec.shuffle, spec, None, *orders)

    def decide(self, spec: ShuffleSpec, manifests: Sequence[Manifest], stage: int) -> Decision:
        state = self._shuffles.setdefault(spec.shuffle, _Shuffle())
        with state.lock:
            state.reducing = True
        with state.deciding:
            # These queue behind the early orders, so each answer includes what those will bring.
            agents = list(dict.fromkeys([*spec.roster, self._peers.me, *(each.agent for each in manifests)]))
            asked = {agent: self._peers.post(agent, "survey", spec.shuffle) for agent in agents}
            surveys = {}
            for agent, answer in asked.items():
                with suppress(OSError):
                    surveys[agent] = parse(Inventory, answer.result())
            replicas = versions.by_split(manifests, spec.splits)
            pin = versions.choose(versions.latest(survey.pin for survey in surveys.values()), replicas, stage)
            orders = {}
            if not versions.is_doomed(pin, stage) and spec.transport != "broadcast":
                truths = true_replicas(replicas, pin.versions)
                held = {k: set(surveys[agent].parcels) for k, agent in enumerate(spec.roster) if agent in surveys}
                groups = plan_lacking(spec, truths, held)
                orders = {spec.roster[k]: each for k, each in _orders(spec, groups, truths.__getitem__).items()}
            sent = [
                self._peers.post(agent, "order", spec.shuffle, spec, pin, *orders.get(agent, ([], [])))
                for agent in surveys
            ]
            for answer in sent:
                with suppress(OSError):
                    answer.result()
        return Decision(pin, [server for server, agent in enumerate(spec.roster) if agent not in surveys])


def true_replicas(replicas: Sequence[Sequence[Manifest]], chosen: Sequence[Digest]) -> list[list[Manifest]]:
    return [[each for each in manifests if each.version == version] for manifests, version in zip(replicas, chosen)]


def _orders(
    spec: ShuffleSpec, groups: Sequence[Group], replicas_of: Callable[[int], Sequence[Manifest]]
) -> dict[int, tuple[list[GroupOrder], list[FetchOrder]]]:
    """Each server's share. A group that would gain nothing from coding becomes plain fetches."""
    orders: dict[int, tuple[list[GroupOrder], list[FetchOrder]]] = {}
    for group in groups:
        if spec.transport == "multicast" and group.cost < sum(group.demands):
            order = group_order(group, lambda split: replicas_of(split)[0])
            for member in group.members:
                orders.setdefault(member, ([], []))[0].append(order)
            continue
        for member, parcels in zip(group.members, group.wants):
            for split, size in parcels:
                replicas = replicas_of(split)
                holders = rotated(sorted({each.agent for each in replicas}), split + member)
                fetch = FetchOrder(ParcelRef(replicas[0].digests[member], size), holders)
                orders.setdefault(member, ([], []))[1].append(fetch)
    return orders
