"""Code in smaller groups what uneven groups would send as it is.

In a group of m servers a message serves m − 1. Where one member lacks far more than the others, its surplus travels
alone. But any of a parcel's holders can form a smaller group with its receiver, and there it may find partners.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import comb
from typing import Protocol, TypeVar

from codedmr_spark.scheme.assignment import Servers

_SMALLEST_CODED_GROUP = 3
_MOST_SUBGROUPS = 70
"""A size of group is skipped if one parcel could join more groups of that size."""


class _Sized(Protocol):
    @property
    def size(self) -> int: ...


P = TypeVar("P", bound=_Sized)
Wants = dict[Servers, dict[int, list[P]]]
"""For each group, the parcels that each of its members lacks."""


def regroup(wants: Wants[P], cost: Callable[[Sequence[int]], int]) -> Wants[P]:
    """The same parcels in groups that `cost` less in all, or `wants` itself if none are found."""
    largest = max(map(len, wants), default=0)
    if largest <= _SMALLEST_CODED_GROUP:
        return wants
    groups = {members: {k: list(parcels) for k, parcels in lacking.items()} for members, lacking in wants.items()}
    surplus = dict(enumerate(each for members in groups for each in _take_surplus(members, groups[members], cost)))
    if not surplus:
        return wants
    for size in range(largest - 1, _SMALLEST_CODED_GROUP - 1, -1):
        _match(surplus, size, groups)
    for members, server, parcel in surplus.values():
        groups[members][server].append(parcel)
    regrouped = {members: lacking for members, lacking in groups.items() if any(lacking.values())}
    return min(wants, regrouped, key=lambda choice: sum(cost(_demands(*group)) for group in choice.items()))


def _demands(members: Servers, lacking: dict[int, list[P]]) -> list[int]:
    return [sum(parcel.size for parcel in lacking.get(server, ())) for server in members]


def _take_surplus(
    members: Servers, lacking: dict[int, list[P]], cost: Callable[[Sequence[int]], int]
) -> list[tuple[Servers, int, P]]:
    """Take out the parcels that cost their group more than half their size, which is what a pair would cost."""
    taken: list[tuple[Servers, int, P]] = []
    demands = _demands(members, lacking)
    while len(members) > _SMALLEST_CODED_GROUP and (most := max(demands)):
        place, before = demands.index(most), cost(demands)
        size = lacking[members[place]][-1].size
        demands[place] -= size
        if 2 * (before - cost(demands)) <= size:
            break
        taken.append((members, members[place], lacking[members[place]].pop()))
    return taken


def _match(surplus: dict[int, tuple[Servers, int, P]], size: int, groups: Wants[P]) -> None:
    """Move surplus parcels into groups of `size` in which a message would serve all but its sender."""
    offers: dict[Servers, dict[int, list[int]]] = {}
    for number, (members, server, _) in surplus.items():
        holders = [member for member in members if member != server]
        if len(holders) >= size and comb(len(holders), size - 1) <= _MOST_SUBGROUPS:
            for others in combinations(holders, size - 1):
                offers.setdefault(tuple(sorted((*others, server))), {}).setdefault(server, []).append(number)
    promising = {members: offered for members, offered in offers.items() if len(offered) >= size - 1}
    for needed in size, size - 1:
        for members, offered in promising.items():
            while True:
                firsts = [next((n for n in numbers if n in surplus), None) for numbers in offered.values()]
                if len(partners := [number for number in firsts if number is not None]) < needed:
                    break
                for _, server, parcel in map(surplus.pop, partners):
                    groups.setdefault(members, {}).setdefault(server, []).append(parcel)
