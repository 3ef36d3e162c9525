"""Turn manifests into orders. Every parcel that a server lacks is named in exactly one."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from codedmr_spark.scheme.plan import Group, group_cost, plan
from codedmr_spark.transport.messages import FetchOrder, GroupOrder, Manifest, ParcelRef, ShuffleSpec
from codedmr_spark.transport.storage.fetch import nearest_first

_SHORTEST_MESSAGE = 32
"""In pieces. Each message costs an order and two polls with their acks, however short it is."""


class Orders(NamedTuple):
    """One server's share of an exchange."""

    groups: list[GroupOrder]
    fetches: list[FetchOrder]


def new_tag() -> int:
    """A name for a group's messages. It is unguessable, and has room above it for each member's number."""
    return secrets.randbits(62)


def shortest_message(spec: ShuffleSpec) -> int:
    """The bytes below which a group's messages are better sent at once than in several rounds."""
    return _SHORTEST_MESSAGE * spec.channel.piece


def plan_lacking(
    spec: ShuffleSpec, chosen: Sequence[Sequence[Manifest]], held: Mapping[int, Iterable[str]]
) -> list[Group]:
    """Groups for what is still lacking.

    `chosen[n]` are the replicas of split n that have its true version. `held[k]` has the parcels that server k has or
    awaits, and a server that is not in `held` takes no part.
    """
    numbers = {agent: server for server, agent in enumerate(spec.roster) if server in held}
    holders = {}
    for split, replicas in enumerate(chosen):
        if servers := sorted({numbers[manifest.agent] for manifest in replicas if manifest.agent in numbers}):
            holders[split] = tuple(servers)
    lacking: dict[int, dict[int, int]] = {split: {} for split in holders}
    for k, parcels in held.items():
        names = set(parcels)
        for split, sizes in lacking.items():
            manifest = chosen[split][0]
            if manifest.sizes[k] and manifest.digests[k] not in names and k not in holders[split]:
                sizes[k] = manifest.sizes[k]
    return plan(spec.design, holders, lacking, spec.topology.sites, shortest_message(spec))


def group_order(group: Group, replicas: Mapping[int, Sequence[Manifest]]) -> GroupOrder:
    """A group as its members are told of it. `replicas` has each split's replicas of the version to send."""
    wants = [
        [ParcelRef(replicas[parcel.split][0].digests[member], parcel.size) for parcel in parcels]
        for member, parcels in zip(group.members, group.wants)
    ]
    return GroupOrder(new_tag(), list(group.members), wants)


def orders_by_server(
    spec: ShuffleSpec, groups: Sequence[Group], replicas: Mapping[int, Sequence[Manifest]]
) -> dict[int, Orders]:
    """Each server's share of the groups. A group that would gain nothing from coding becomes plain fetches."""
    orders: dict[int, Orders] = defaultdict(lambda: Orders([], []))
    for group in groups:
        if spec.transport == "multicast" and group_cost(demands := group.demands) < sum(demands):
            order = group_order(group, replicas)
            for member in group.members:
                orders[member].groups.append(order)
            continue
        for member, parcels in zip(group.members, group.wants):
            for split, size in parcels:
                holders = nearest_first(
                    spec, spec.roster[member], (each.agent for each in replicas[split]), split + member
                )
                fetch = FetchOrder(ParcelRef(replicas[split][0].digests[member], size), holders)
                orders[member].fetches.append(fetch)
    return dict(orders)
