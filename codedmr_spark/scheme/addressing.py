"""Give each group one of a pool of multicast addresses.

A host hears all that is sent to an address which it has joined. So each group has an address of its own while the pool
lasts, and beyond that groups share one only with groups that have nearly the same members:

1. A group of m is completed by the server that brings the sum of their numbers to zero, modulo the number of servers.
   Those m + 1 servers complete each of their other groups too, so one address serves m + 1 groups, and each message
   reaches just one host in vain.
2. Where that is not enough, neighbouring servers count as one *team*, and groups of the same teams share an address.

The answer depends on its arguments alone, so all members of a group agree without a word.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations
from math import comb, prod
from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, Servers

_SMALLEST_CODED_GROUP = 3


class _Table(NamedTuple):
    teams: int
    slots: dict[Servers, int]
    """The address of each set of teams."""
    audience: float
    """How many teams hear a group's address, on average."""


def address_slot(design: Design, members: Sequence[int], pool: int) -> int:
    """Which of `pool` addresses the group of `members` uses. Any set of the design's servers may be a group."""
    servers, members, size = design.servers, sorted(members), design.redundancy + 1
    if design.name == "resolvable":
        size, width = design.redundancy, servers // design.redundancy
        if [member // width for member in members] == list(range(size)):
            return _slot_by_rows([member % width for member in members], width, pool)
    size = max(size, len(members))
    # What is left over travels in smaller groups. They too get their own addresses if there are enough.
    counts = [comb(servers, each) for each in range(_SMALLEST_CODED_GROUP, size + 1)]
    if sum(counts) <= pool:
        return (sum(counts[: max(0, len(members) - _SMALLEST_CODED_GROUP)]) + rank(members)) % pool
    table = _best_table(servers, size, pool)
    teams = {member * table.teams // servers for member in members}
    others = [team % table.teams for team in range(max(teams), max(teams) + table.teams)]
    filling = [team for team in others if team not in teams][: size - len(teams)]
    return table.slots[tuple(sorted([*teams, *filling]))]


def rank(members: Iterable[int]) -> int:
    """A set's number among all sets of its size, counted from 0 with those of the first servers first."""
    return sum(comb(server, place) for place, server in enumerate(sorted(members), 1))


def _slot_by_rows(columns: Sequence[int], width: int, pool: int) -> int:
    """For a group with one server in each row. Each row is cut into as many teams as the pool allows."""
    teams = [1] * len(columns)
    for row in [*range(len(columns))] * (width - 1):
        if prod(teams) // teams[row] * (teams[row] + 1) <= pool:
            teams[row] += 1
    slot = 0
    for column, count in zip(columns, teams):
        slot = slot * count + column * count // width
    return slot


@lru_cache(maxsize=8)
def _best_table(servers: int, size: int, pool: int) -> _Table:
    """Of the tables that fit the pool, the one whose addresses the fewest servers hear."""
    tables = []
    for teams in range(servers, size - 1, -1):
        if comb(teams, size) <= (size + 1) * pool and (table := _table(teams, size, pool)):
            tables.append(table)
            if comb(teams, size) <= pool:  # Nothing is shared, so fewer teams can only be worse.
                break
    return min(tables, key=lambda table: table.audience / table.teams)


def _table(teams: int, size: int, pool: int) -> _Table | None:
    """Addresses for all sets of `size` teams, shared no more than the pool needs. None if it is too small even so."""
    sharing: dict[Servers, list[Servers]] = {}
    for group in combinations(range(teams), size):
        sharing.setdefault(tuple(sorted({*group, -sum(group) % teams})), []).append(group)
    if (spare := pool - len(sharing)) < 0:
        return None
    addresses, heard = [], 0
    for audience, groups in sharing.items():
        if len(groups) - 1 <= spare:
            spare -= len(groups) - 1
            addresses += [[group] for group in groups]
            heard += size * len(groups)
        else:
            addresses.append(groups)
            heard += len(audience) * len(groups)
    slots = {group: slot for slot, groups in enumerate(addresses) for group in groups}
    return _Table(teams, slots, heard / len(slots))
