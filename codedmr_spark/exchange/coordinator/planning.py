"""Turn manifests into orders."""

import secrets
from collections.abc import Callable, Container, Mapping, Sequence

from codedmr_spark.exchange.messages import GroupOrder, Manifest, ParcelRef, ShuffleSpec
from codedmr_spark.scheme.plan import Group, plan


def new_tag() -> int:
    """Unguessable, with room above it for each member's number."""
    return secrets.randbits(62)


def plan_lacking(
    spec: ShuffleSpec, truths: Sequence[Sequence[Manifest]], held: Mapping[int, Container[str]]
) -> list[Group]:
    """Groups for what is still lacking.

    `truths[n]` are the replicas of split n that have its true version. `held[k]` has the parcels that server k has or
    awaits, and a server that is not in `held` takes no part.
    """
    numbers = {agent: server for server, agent in enumerate(spec.roster) if server in held}
    holders, lacking = {}, {}
    for split, replicas in enumerate(truths):
        if servers := sorted({numbers[manifest.agent] for manifest in replicas if manifest.agent in numbers}):
            sizes, digests = replicas[0].sizes, replicas[0].digests
            holders[split] = tuple(servers)
            lacking[split] = {k: sizes[k] for k in held if k not in servers and sizes[k] and digests[k] not in held[k]}
    return plan(spec.design, holders, lacking)


def group_order(group: Group, manifest_of: Callable[[int], Manifest]) -> GroupOrder:
    wants = [
        [ParcelRef(manifest_of(parcel.split).digests[member], parcel.size) for parcel in parcels]
        for member, parcels in zip(group.members, group.wants)
    ]
    return GroupOrder(new_tag(), list(group.members), wants)
