"""Choose the servers of each split where they are not all alike: some hold its input, share a site, or are larger.

A split's options are the sets of servers that fetch least and lie furthest apart. Of those it takes the set that is
least used so far, so that groups fill evenly, and whose servers have least to do. Every choice is then made again a
few times, in the light of all the others. The result depends on the arguments alone.
"""

import random
from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from codedmr_spark.scheme.assignment import MAX_LISTED_SETS, Servers
from codedmr_spark.scheme.topology import Topology

_DRAWN_AMONG_HOLDERS, _DRAWN_AMONG_ALL = 64, 2048
_PASSES = 6
_LOAD_WEIGHT = 0.6
"""How much an even load on servers counts, beside an even use of sets."""


class Need(NamedTuple):
    """What one split asks of its servers."""

    replicas: int
    holders: Servers | None = None
    """The servers that have its input at hand, or None if it is equally near to all."""
    weight: float = 1.0
    required: int | None = None
    """A server that has mapped it already."""


def choose_sets(topology: Topology, needs: Sequence[Need]) -> list[Servers]:
    """Each split's servers, in rising order."""
    speed = np.array(topology.cores) / np.mean(topology.cores)
    numbers: dict[Servers, int] = {}
    tables = {}
    for kind in dict.fromkeys(need._replace(weight=1.0) for need in needs):
        options = _options(topology, kind)
        members = np.array(options)
        ids = np.array([numbers.setdefault(option, len(numbers)) for option in options])
        tables[kind] = members, ids, speed[members].prod(axis=1)
    sets, used, load = list(numbers), np.zeros(len(numbers)), np.zeros(len(speed))
    choices = [tables[need._replace(weight=1.0)] for need in needs]
    # Splits with few options go first, and the others fill in around them.
    order = sorted(range(len(needs)), key=lambda split: (len(choices[split][1]), -needs[split].weight))
    chosen: dict[int, int] = {}

    def book(split: int, sign: int) -> None:
        used[chosen[split]] += sign * needs[split].weight
        load[list(sets[chosen[split]])] += sign * needs[split].weight

    for _ in range(_PASSES):
        before = dict(chosen)
        for split in order:
            if split in chosen:
                book(split, -1)
            (members, ids, share), half = choices[split], needs[split].weight / 2
            cost = (used[ids] + half) / share + _LOAD_WEIGHT * ((load + half) / speed)[members].sum(axis=1)
            chosen[split] = int(ids[cost.argmin()])
            book(split, 1)
        if chosen == before:
            break
    return [sets[chosen[split]] for split in range(len(needs))]


def _options(topology: Topology, need: Need) -> list[Servers]:
    """The best sets for a split: all of them, or a seeded draw where there are too many to list."""
    sites, hosts, holders = topology.sites, topology.hosts, set(need.holders or ())

    def merit(servers: Sequence[int]) -> tuple[int, ...]:
        near = holders.intersection(servers)
        spreads = ({sites[k] for k in near}, {sites[k] for k in servers}, {hosts[k] for k in servers})
        return need.required in servers, *map(len, spreads), len(near)

    enough = len({sites[k] for k in holders}) >= need.replicas
    pool = [k for k in range(len(hosts)) if not enough or k in holders or k == need.required]
    listed, drawn = (_DRAWN_AMONG_HOLDERS,) * 2 if holders else (MAX_LISTED_SETS, _DRAWN_AMONG_ALL)
    if comb(len(pool), need.replicas) <= listed:
        candidates = list(combinations(pool, need.replicas))
    else:
        chance, candidates = random.Random(0), []
        for _ in range(drawn):
            shuffled, taken = chance.sample(pool, len(pool)), list[int]()
            for _ in range(need.replicas):
                taken.append(max(shuffled, key=lambda server: merit([*taken, server])))
                shuffled.remove(taken[-1])
            candidates.append(tuple(sorted(taken)))
    merits = {candidate: merit(candidate) for candidate in candidates}
    best = max(merits.values())
    return [candidate for candidate, found in merits.items() if found == best]
