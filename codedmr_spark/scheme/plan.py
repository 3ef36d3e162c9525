"""Turn what servers hold and lack into groups.

A parcel is all the blocks of one split for one server. Every parcel that a server lacks is carried by exactly one
group, whose other members all hold it. The plan depends on its arguments alone, so two runs of the planner agree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, Servers

_TOLERATED_WASTE = 1.02
_MAX_SUBSETS_TRIED = 64


class Parcel(NamedTuple):
    split: int
    size: int


@dataclass(frozen=True)
class Group:
    """Servers that multicast to each other. `wants[i]` lists what `members[i]` lacks, in split order."""

    members: Servers
    wants: tuple[tuple[Parcel, ...], ...]

    @property
    def demands(self) -> list[int]:
        return [sum(parcel.size for parcel in parcels) for parcels in self.wants]

    @property
    def cost(self) -> int:
        return group_cost(self.demands)

    @property
    def last_split(self) -> int:
        return max(parcels[-1].split for parcels in self.wants if parcels)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def group_cost(demands: Sequence[int]) -> int:
    """Fewest bytes that a group must send so that each member gets its demand."""
    return max(max(demands), ceil_div(sum(demands), len(demands) - 1))


def plan(design: Design, holders: Mapping[int, Servers], lacking: Mapping[int, Mapping[int, int]]) -> list[Group]:
    """Groups, in the order that reducers need them. `lacking[split][server]` is the size of a missing parcel."""
    choices = [holders]
    if any(len(servers) > design.redundancy for servers in holders.values()):
        # Spare holders allow larger groups, but these may be too empty to gain anything.
        choices.append(_trimmed(holders, design.redundancy))
    plans = [_groups(design, choice, lacking) for choice in choices]
    best = min(plans, key=lambda groups: sum(group.cost for group in groups)) if len(plans) > 1 else plans[0]
    return sorted((part for group in best for part in _rounds(group)), key=lambda group: group.last_split)


def _groups(design: Design, holders: Mapping[int, Servers], lacking: Mapping[int, Mapping[int, int]]) -> list[Group]:
    wanted: dict[Servers, dict[int, list[Parcel]]] = {}
    for split in sorted(lacking):
        for server, size in lacking[split].items():
            members = design.group_of(holders[split], server)
            wanted.setdefault(members, {}).setdefault(server, []).append(Parcel(split, size))
    return [_group(members, wants) for members, wants in wanted.items()]


def _group(members: Servers, wants: Mapping[int, Iterable[Parcel]]) -> Group:
    return Group(members, tuple(tuple(wants.get(member, ())) for member in members))


def _trimmed(holders: Mapping[int, Servers], redundancy: int) -> dict[int, Servers]:
    """Keep `redundancy` holders of each split, so that all sets of holders are about equally common."""
    used = Counter(servers for servers in holders.values() if len(servers) <= redundancy)
    kept = dict(holders)
    for split, servers in holders.items():
        if len(servers) > redundancy:
            kept[split] = min(islice(combinations(servers, redundancy), _MAX_SUBSETS_TRIED), key=used.__getitem__)
            used[kept[split]] += 1
    return kept


def _cheap_to_part(first: Sequence[int], rest: Sequence[int]) -> bool:
    together = group_cost([a + b for a, b in zip(first, rest)])
    return group_cost(first) + group_cost(rest) <= together * _TOLERATED_WASTE


def _rounds(group: Group) -> list[Group]:
    """Halve a group while that costs next to nothing, so that early splits arrive whole before late ones."""
    if min(map(len, group.wants)) < 2:
        return [group]
    first = Group(group.members, tuple(parcels[: len(parcels) // 2] for parcels in group.wants))
    rest = Group(group.members, tuple(parcels[len(parcels) // 2 :] for parcels in group.wants))
    if first.cost + rest.cost > group.cost + 1:
        return [group]
    return _rounds(first) + _rounds(rest)


class EarlyPlanner:
    """Plans while splits are still mapping. It releases parcels once waiting for the rest would gain nothing."""

    def __init__(self, design: Design, placed: Sequence[Servers]) -> None:
        self._design = design
        self._placed = placed
        self._waiting: dict[Servers, dict[int, list[Parcel]]] = {}
        self._expected: Counter[tuple[Servers, int]] = Counter()
        for holders, count in Counter(placed).items():
            for server in self._outside(holders):
                self._expected[design.group_of(holders, server), server] += count

    def _outside(self, holders: Servers) -> list[int]:
        return [server for server in range(self._design.servers) if server not in holders]

    def add(self, split: int, sizes: Sequence[int]) -> list[Group]:
        """Note that a split's assigned servers all hold it, with a parcel of `sizes[k]` bytes for server k."""
        ready = []
        holders = self._placed[split]
        for server in self._outside(holders):
            members = self._design.group_of(holders, server)
            self._expected[members, server] -= 1
            if sizes[server]:
                self._waiting.setdefault(members, {}).setdefault(server, []).append(Parcel(split, sizes[server]))
            if members in self._waiting and self._is_ripe(members, sizes):
                ready.append(_group(members, self._waiting.pop(members)))
        return ready

    def _is_ripe(self, members: Servers, typical: Sequence[int]) -> bool:
        waiting = self._waiting[members]
        to_come = [self._expected[members, member] * typical[member] for member in members]
        if not any(to_come):
            return True
        if len(waiting) < len(members) - 1:
            return False
        demands = [sum([parcel.size for parcel in waiting.get(member, ())]) for member in members]
        fully_coded = group_cost(demands) * (len(demands) - 1) <= sum(demands) * _TOLERATED_WASTE
        return fully_coded and _cheap_to_part(demands, to_come)
