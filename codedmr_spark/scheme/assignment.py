"""Choose the servers that map each split.

Servers get equal work: to within one split in the combinatorial design, and about as well in a resolvable one.
Splits are dealt in an order that completes groups early, so that the exchange can start while others still map.
"""

import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations, islice, product
from math import comb

import numpy as np

from codedmr_spark.errors import SettingsError

DESIGNS = ("auto", "combinatorial", "resolvable")
MAX_GROUPS = 100_000
MAX_LISTED_SETS = 20_000
_MAX_SUBSETS_TRIED = 64

Servers = tuple[int, ...]


@dataclass(frozen=True)
class Design:
    """A rule for placing splits on servers, and for the multicast groups that follow from it.

    Each split is given to `assignment` servers (the paper's p), of which `redundancy` (its r) must finish mapping it.
    """

    name: str
    servers: int
    redundancy: int
    assignment: int

    @property
    def batches(self) -> int:
        """How many sets of servers the splits are dealt over."""
        if self.name == "resolvable":
            return int((self.servers // self.redundancy) ** (self.redundancy - 1))
        return comb(self.servers, self.assignment)

    @property
    def groups(self) -> int:
        """How many multicast groups there are when every batch has a split."""
        if self.name == "resolvable":
            return self.batches * (self.servers // self.redundancy - 1)
        return comb(self.servers, self.redundancy + 1)

    def group_of(self, holders: Servers, receiver: int) -> Servers:
        """The group that brings `receiver` a split. All its other members are among `holders`, which is sorted."""
        if self.name == "resolvable":
            width = self.servers // self.redundancy
            if _has_one_in_each_row(holders, width, self.redundancy):
                row = receiver // width
                return (*holders[:row], receiver, *holders[row + 1 :])
        return tuple(sorted((*holders, receiver)))


@lru_cache(maxsize=1)  # Planners ask about one set of holders for each receiver in turn.
def _has_one_in_each_row(holders: Servers, width: int, rows: int) -> bool:
    return [server // width for server in holders] == list(range(rows))


def choose_design(name: str, servers: int, splits: int, redundancy: int, assignment: int) -> Design:
    """Build the design called `name`, or raise `SettingsError` if it is impossible or has too many groups.

    `auto` is the combinatorial design, unless that has too many groups or too few splits and a resolvable one fits.
    """
    paper = Design("combinatorial", servers, redundancy, assignment)
    resolvable = Design("resolvable", servers, redundancy, assignment)
    can_resolve = assignment == redundancy >= 2 and servers % redundancy == 0
    if name == "resolvable" and not can_resolve:
        raise SettingsError(
            f"design='resolvable' needs assignment = redundancy, at least 2 and dividing the {servers} servers, but "
            f"they are {assignment} and {redundancy}. Change them, or use design='combinatorial'."
        )
    strained = splits < paper.batches or paper.groups > MAX_GROUPS
    suits = can_resolve and redundancy >= 3 and resolvable.groups <= MAX_GROUPS
    design = resolvable if name == "resolvable" or (name == "auto" and strained and suits) else paper
    if redundancy > 1 and design.groups > MAX_GROUPS:
        raise SettingsError(
            f"The {design.name} design for {servers} servers at redundancy={redundancy} has {design.groups:,} groups, "
            f"and the limit is {MAX_GROUPS:,}. Use {_workable(servers, redundancy)}."
        )
    return design


def _workable(servers: int, redundancy: int) -> str:
    for r in range(redundancy, 1, -1):
        if r >= 3 and servers % r == 0 and Design("resolvable", servers, r, r).groups <= MAX_GROUPS:
            return f"redundancy={r} with design='resolvable'"
        if comb(servers, r + 1) <= MAX_GROUPS:
            return f"redundancy={r} with design='combinatorial'"
    fewer = max(k for k in range(1, servers) if comb(k, 3) <= MAX_GROUPS)
    return f"redundancy=2 with servers={fewer}, or redundancy=1"


def assign(design: Design, splits: int) -> list[Servers]:
    """Choose the servers that map each split, and list them in rising order. Two calls agree."""
    if design.batches > MAX_LISTED_SETS:
        return _unlisted(design, splits)
    sets = _all_sets(design)
    rounds, rest = divmod(splits, len(sets))
    return sets * rounds + _balanced(sets, design.servers, rest)


def _all_sets(design: Design) -> list[Servers]:
    if design.name == "resolvable":
        width = design.servers // design.redundancy
        return [_batch(digits, width) for digits in product(range(width), repeat=design.redundancy - 1)]
    # In this order all the subsets of the first servers come first, and with them their groups.
    return sorted(combinations(range(design.servers), design.assignment), key=lambda members: members[::-1])


def _batch(digits: Servers, width: int) -> Servers:
    """The servers of the word that begins with `digits` and sums to zero."""
    return tuple(row * width + digit for row, digit in enumerate((*digits, -sum(digits) % width)))


def _balanced(sets: list[Servers], servers: int, count: int) -> list[Servers]:
    """`count` of the sets: always one of the least loaded, and of those the one that shares most groups."""
    has = np.zeros((servers, len(sets)), np.int16)
    has[np.array(sets).T, np.arange(len(sets))] = 1
    score, taken = np.zeros(len(sets)), set()
    for _ in range(count):
        best = int(score.argmin())
        taken.add(sets[best])
        shared = has[list(sets[best])].sum(axis=0, dtype=np.int16)
        score += shared * float(count + 1) - (shared == len(sets[best]) - 1)
        score[best] = np.inf
    _even_out(taken, set(sets), servers)
    return [members for members in sets if members in taken]


def _even_out(taken: set[Servers], allowed: set[Servers], servers: int) -> None:
    """Move splits from the busiest server to the idlest, for as long as the design has a set for that."""
    load = Counter(chain.from_iterable(taken))
    while True:
        busiest, idlest = max(range(servers), key=load.__getitem__), min(range(servers), key=load.__getitem__)
        if load[busiest] - load[idlest] < 2:
            return
        for old in sorted(members for members in taken if busiest in members and idlest not in members):
            new = tuple(sorted({*old, idlest} - {busiest}))
            if new in allowed and new not in taken:
                taken ^= {old, new}
                load.update({busiest: -1, idlest: 1})
                break
        else:
            return


def _unlisted(design: Design, splits: int) -> list[Servers]:
    """With too many sets to list, each split takes the least loaded servers, with ties broken by a fixed seed."""
    rng = random.Random(0)
    if design.name == "resolvable":
        width = design.servers // design.redundancy
        # Each row but the last, whose digit follows from the others, is dealt evenly.
        rounds = (
            [rng.sample(range(width), width) for _ in range(design.redundancy - 1)] for _ in range(0, splits, width)
        )
        return [_batch(digits, width) for rows in rounds for digits in zip(*rows)][:splits]
    load = [0] * design.servers
    placed = []
    for _ in range(splits):
        chosen = sorted(range(design.servers), key=lambda server: (load[server], rng.random()))[: design.assignment]
        for server in chosen:
            load[server] += 1
        placed.append(tuple(sorted(chosen)))
    return placed


def in_turns(placed: list[Servers]) -> list[Servers]:
    """Reorder each split's servers so that every server comes first, second and so on about equally often."""
    load: dict[tuple[int, int], int] = {}
    ordered = []
    for servers in placed:
        left, turns = list(servers), []
        for turn in range(len(servers)):
            _, server = min((load.get((turn, server), 0), server) for server in left)
            load[turn, server] = load.get((turn, server), 0) + 1
            left.remove(server)
            turns.append(server)
        ordered.append(tuple(turns))
    return ordered


def take_rarest(servers: Iterable[int], size: int, used: Counter[Servers]) -> Servers:
    """Pick the least used subset of `size` servers, count it in `used`, and return it sorted.

    Only the first few subsets are tried, and earlier servers win ties.
    """
    subsets = islice(combinations(servers, size), _MAX_SUBSETS_TRIED)
    rarest = min((tuple(sorted(subset)) for subset in subsets), key=used.__getitem__)
    used[rarest] += 1
    return rarest


def spares_last(placed: list[Servers], redundancy: int) -> list[Servers]:
    """Reorder each split's servers so that the first `redundancy` are a good assignment by themselves.

    Those are the ones that finish unless a server is slow, so their sets are about equally common, as is their work.
    """
    used: Counter[Servers] = Counter()
    load: Counter[int] = Counter()
    ordered = []
    for servers in placed:
        first = take_rarest(sorted(servers, key=load.__getitem__), min(redundancy, len(servers)), used)
        load.update(first)
        ordered.append((*first, *(server for server in servers if server not in first)))
    return ordered
