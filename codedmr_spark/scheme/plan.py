"""Turn what servers hold and lack into groups.

A parcel is all the blocks of one split for one server. Every parcel that a server lacks is carried by exactly one
group, whose other members all hold it. The plan depends on its arguments alone, so two runs of the planner agree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, Servers, take_rarest
from codedmr_spark.scheme.leftovers import Wants, regroup

_TOLERATED_WASTE = 1.02
_UNIT = 1 << 20
"""Stands for the size of a parcel that is not made yet. It is large, so that rounding counts for nothing."""


class Parcel(NamedTuple):
    """All the blocks of one split for one server, with their total `size` in bytes."""

    split: int
    size: int


@dataclass(frozen=True)
class Group:
    """Servers that multicast to each other. `wants[i]` lists what `members[i]` lacks, in split order."""

    members: Servers
    wants: tuple[tuple[Parcel, ...], ...]

    @property
    def demands(self) -> list[int]:
        """Bytes that each member lacks, in the order of `members`."""
        return [sum(parcel.size for parcel in parcels) for parcels in self.wants]

    @property
    def cost(self) -> int:
        """Bytes that the members multicast in all to meet their demands."""
        return group_cost(self.demands)

    @property
    def last_split(self) -> int:
        """The highest split that the group carries, which sets its place in the plan."""
        return max(parcels[-1].split for parcels in self.wants if parcels)


def ceil_div(a: int, b: int) -> int:
    """Divide and round up, exactly for integers of any size."""
    return -(-a // b)


def group_cost(demands: Sequence[int]) -> int:
    """Fewest bytes that a group must send so that each member gets its demand."""
    return max(max(demands), ceil_div(sum(demands), len(demands) - 1))


def plan(
    design: Design,
    holders: Mapping[int, Servers],
    lacking: Mapping[int, Mapping[int, int]],
    sites: Sequence[int] = (),
    shortest: int = 0,
) -> list[Group]:
    """Put every missing parcel in a group, and return the groups in the order that reducers need them.

    `holders[split]` lists the servers that have a split, and `lacking[split][server]` is the size of a missing parcel.
    `sites` has the site of each server. A parcel that has a holder at its own site comes from that one alone.
    A group is not cut into rounds whose messages would average less than `shortest` bytes.
    """
    choices = [holders]
    if any(len(servers) > design.redundancy for servers in holders.values()):
        # Spare holders allow larger groups, but these may be too empty to gain anything.
        choices.append(_trimmed(holders, design.redundancy))
    plans = [_groups(design, choice, lacking, holders, sites) for choice in choices]
    best = min(plans, key=lambda groups: sum(group.cost for group in groups)) if len(plans) > 1 else plans[0]
    return sorted((part for group in best for part in _rounds(group, shortest)), key=lambda group: group.last_split)


def _groups(
    design: Design,
    senders: Mapping[int, Servers],
    lacking: Mapping[int, Mapping[int, int]],
    holders: Mapping[int, Servers],
    sites: Sequence[int],
) -> list[Group]:
    wanted: Wants[Parcel] = {}
    for split in sorted(lacking):
        near = _near_groups(holders[split], sites)
        for server, size in lacking[split].items():
            members = near.get(server) or design.group_of(senders[split], server)
            wanted.setdefault(members, {}).setdefault(server, []).append(Parcel(split, size))
    return [_group(members, wants) for members, wants in regroup(wanted, group_cost).items()]


def _near_groups(holders: Servers, sites: Sequence[int]) -> dict[int, Servers]:
    """For each server that shares a site with a holder, the pair of them."""
    at_site = {sites[holder]: holder for holder in holders} if sites else {}
    return {k: tuple(sorted((k, at_site[site]))) for k, site in enumerate(sites) if site in at_site}


def _group(members: Servers, wants: Mapping[int, Iterable[Parcel]]) -> Group:
    return Group(members, tuple([tuple(sorted(wants.get(member, ()))) for member in members]))


def _trimmed(holders: Mapping[int, Servers], redundancy: int) -> dict[int, Servers]:
    """Keep `redundancy` holders of each split, so that all sets of holders are about equally common."""
    used = Counter(servers for servers in holders.values() if len(servers) <= redundancy)
    kept = dict(holders)
    for split, servers in holders.items():
        if len(servers) > redundancy:
            kept[split] = take_rarest(servers, redundancy, used)
    return kept


def _cheap_to_part(first: Sequence[int], rest: Sequence[int]) -> bool:
    together = group_cost([a + b for a, b in zip(first, rest)])
    return group_cost(first) + group_cost(rest) <= together * _TOLERATED_WASTE


def _rounds(group: Group, shortest: int) -> list[Group]:
    """Halve a group while that costs next to nothing, so that early splits arrive whole before late ones."""
    if min(map(len, group.wants)) < 2 or group.cost < 2 * shortest * len(group.members):
        return [group]
    first = Group(group.members, tuple(parcels[: len(parcels) // 2] for parcels in group.wants))
    rest = Group(group.members, tuple(parcels[len(parcels) // 2 :] for parcels in group.wants))
    if first.cost + rest.cost > group.cost + 1:
        return [group]
    return _rounds(first, shortest) + _rounds(rest, shortest)


class _Pending:
    """A group that is filling. `to_come[i]` counts the splits that `members[i]` lacks and that are still mapping."""

    __slots__ = ("demands", "members", "to_come", "wants")

    def __init__(self, members: Servers) -> None:
        self.members = members
        self.to_come = [0] * len(members)
        self.demands = [0] * len(members)
        self.wants: dict[int, list[Parcel]] = {}

    def is_ripe(self, typical: Sequence[int], shortest: int) -> bool:
        demands, others = self.demands, len(self.members) - 1
        if not (most := max(demands)):
            return False
        if not any(self.to_come):
            return True
        if most * others > sum(demands) * _TOLERATED_WASTE or sum(demands) < shortest * others * len(demands):
            return False
        return _cheap_to_part(demands, [count * typical[k] for count, k in zip(self.to_come, self.members)])

    def release(self) -> Group:
        group = _group(self.members, self.wants)
        self.demands, self.wants = [0] * len(self.members), {}
        return group


def _routes(
    design: Design, placed: Sequence[Servers], sites: Sequence[int]
) -> Iterable[tuple[Sequence[int], dict[int, Servers]]]:
    """Splits that travel alike, and the group that brings them to each other server, were all parcels of one size."""
    alike: dict[Servers, list[int]] = {}
    for split, holders in enumerate(placed):
        alike.setdefault(holders, []).append(split)
    is_even = len(alike) == design.batches and len(set(map(len, alike.values()))) == 1
    if is_even or design.redundancy < 3:  # Nothing is left over, or no smaller group could code it.
        for holders, splits in alike.items():
            near = _near_groups(holders, sites)
            others = (server for server in range(design.servers) if server not in holders)
            yield splits, {server: near.get(server) or design.group_of(holders, server) for server in others}
        return
    by_split = dict(enumerate(placed))
    lacking = {n: {k: _UNIT for k in range(design.servers) if k not in holders} for n, holders in by_split.items()}
    routes: list[dict[int, Servers]] = [{} for _ in placed]
    for group in _groups(design, by_split, lacking, by_split, sites):
        for server, parcels in zip(group.members, group.wants):
            for parcel in parcels:
                routes[parcel.split][server] = group.members
    yield from (([split], route) for split, route in enumerate(routes))


class EarlyPlanner:
    """Plans while splits are still mapping. It releases parcels once waiting for the rest would gain nothing."""

    def __init__(self, design: Design, placed: Sequence[Servers], sites: Sequence[int] = (), shortest: int = 0) -> None:
        """`placed` has each split's servers in rising order. `sites` and `shortest` are as for `plan`."""
        self._shortest = shortest
        groups: dict[Servers, _Pending] = {}
        self._fed: list[dict[int, _Pending]] = [{} for _ in placed]
        """For each split, the group that brings it to each server that lacks it."""
        for splits, routes in _routes(design, placed, sites):
            fed = {}
            for server, members in routes.items():
                fed[server] = pending = groups.get(members) or groups.setdefault(members, _Pending(members))
                pending.to_come[members.index(server)] += len(splits)
            for split in splits:
                self._fed[split] = fed

    def add(self, split: int, sizes: Sequence[int], *, complete_only: bool = False) -> list[Group]:
        """Note that all of a split's assigned servers hold it, and return the groups that are now ready to send.

        `sizes[k]` is the bytes of its parcel for server k. With `complete_only`, a group that still awaits a split
        keeps its parcels for a later round.
        """
        ready = []
        for server, pending in self._fed[split].items():
            place = pending.members.index(server)
            pending.to_come[place] -= 1
            if size := sizes[server]:
                pending.wants.setdefault(server, []).append(Parcel(split, size))
                pending.demands[place] += size
            if not (complete_only and any(pending.to_come)) and pending.is_ripe(sizes, self._shortest):
                ready.append(pending.release())
        return ready
