"""Choose the servers that map each split.

Servers get equal work, to within one split where the counts allow it. Splits are dealt in an order that completes
groups early, so that the exchange can start while later splits are still mapping.
"""

import random
from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np

from codedmr_spark.errors import SettingsError

DESIGNS = ("auto", "combinatorial", "resolvable")
MAX_GROUPS = 100_000
_MAX_LISTED_SETS = 20_000

Servers = tuple[int, ...]


@dataclass(frozen=True)
class Design:
    """A rule for placing splits, and for the groups that follow from it."""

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
        if self.name == "resolvable":
            return self.batches * (self.servers // self.redundancy - 1)
        return comb(self.servers, self.redundancy + 1)

    def group_of(self, holders: Servers, receiver: int) -> Servers:
        """The group that brings `receiver` a split. All its other members are among `holders`, which is sorted."""
        if self.name == "resolvable":
            width = self.servers // self.redundancy
            if [server // width for server in holders] == list(range(self.redundancy)):
                row = receiver // width
                return (*holders[:row], receiver, *holders[row + 1 :])
        return tuple(sorted((*holders, receiver)))


def choose_design(name: str, servers: int, splits: int, redundancy: int, assignment: int) -> Design:
    """Resolve `auto`, and refuse a design that cannot be built or has too many groups."""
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
    """For each split, its servers in rising order."""
    if design.batches > _MAX_LISTED_SETS:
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
    members = np.array(sets)
    load = np.zeros(servers, np.int64)
    neighbours = np.zeros(len(sets), np.int64)
    taken = np.zeros(len(sets), bool)
    for _ in range(count):
        score = load[members].sum(axis=1) * (count + 1) - neighbours
        best = int(np.where(taken, np.iinfo(np.int64).max, score).argmin())
        taken[best] = True
        load[members[best]] += 1
        inside = np.zeros(servers, bool)
        inside[members[best]] = True
        neighbours += inside[members].sum(axis=1) == members.shape[1] - 1
    return [sets[index] for index in np.flatnonzero(taken)]


def _unlisted(design: Design, splits: int) -> list[Servers]:
    """With too many sets to list, each split takes the least loaded servers, with ties broken by a fixed seed."""
    rng = random.Random(0)
    if design.name == "resolvable":
        width = design.servers // design.redundancy
        return [_batch(tuple(rng.choices(range(width), k=design.redundancy - 1)), width) for _ in range(splits)]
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
