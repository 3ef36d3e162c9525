"""The load for a finite number of splits, from the product's own assignment and groups.

Blocks are equal and can be cut anywhere. With p > r, each split's finishers are drawn uniformly from a fixed seed,
so two runs agree.
"""

import random
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import comb
from statistics import fmean

from codedmr_spark.scheme.assignment import MAX_LISTED_SETS, Design, Servers, assign
from codedmr_spark.scheme.placement import place
from codedmr_spark.scheme.plan import plan
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology

RUNS = 20


@dataclass(frozen=True)
class Simulated:
    """Mean loads in blocks: without coding, with the paper's equal segments, and with our uneven ones."""

    uncoded: float
    equal_segments: float
    uneven_segments: float


def simulate(design: Design, splits: int, partitions: int) -> Simulated:
    """Count the blocks that a shuffle sends. With p > r it is the mean of `RUNS` draws of the finishers."""
    placed = assign(design, splits)
    shares = _even_shares(partitions, design.servers)
    rng = random.Random(0)
    runs = []
    for _ in range(_runs(design)):
        finished = placed
        if design.assignment > design.redundancy:
            finished = [tuple(sorted(rng.sample(servers, design.redundancy))) for servers in placed]
        runs.append(_loads(_demands(design, finished, shares)))
    return Simulated(*map(fmean, zip(*runs)))


@dataclass(frozen=True)
class HeldLoads:
    """The loads of a shuffle that follows its input's holders, in blocks, and the busiest mapper over the mean."""

    conventional: float
    uncoded: float
    coded: float
    imbalance: float


def simulate_holders(design: Design, splits: int, partitions: int, holders: int, seed: int = 0) -> HeldLoads:
    """Place and plan a shuffle whose splits each have so many random holders, as blocks in HDFS do."""
    k, rng, scale = design.servers, random.Random(seed), 1 << 10
    inputs = [SplitInput(tuple(sorted(rng.sample(range(k), holders)))) for _ in range(splits)]
    placed = {n: tuple(sorted(each)) for n, each in enumerate(place(design, Topology.flat(k), inputs, []).mappers)}
    shares = {server: scale * share for server, share in enumerate(_even_shares(partitions, k)) if share}
    lacking = {n: {server: size for server, size in shares.items() if server not in placed[n]} for n in placed}
    groups = plan(design, placed, lacking)
    busiest = max(Counter(server for servers in placed.values() for server in servers).values())
    return HeldLoads(
        splits * partitions * (k - 1) / k,
        sum(sum(group.demands) for group in groups) / scale,
        sum(group.cost for group in groups) / scale,
        busiest * k / (splits * design.assignment),
    )


def _even_shares(partitions: int, servers: int) -> list[int]:
    """How many partitions each of equal servers reduces."""
    each, rest = divmod(partitions, servers)
    return [each + 1] * rest + [each] * (servers - rest)


def effort(design: Design, splits: int) -> int:
    """Roughly the microseconds that `simulate` takes, so that a caller can choose a formula instead."""
    k, p, r = design.servers, design.assignment, design.redundancy
    listing = design.batches * p + splits % design.batches * (20 + design.batches * p // 25)
    assigning = listing if design.batches <= MAX_LISTED_SETS else splits * k
    sets = min(splits, design.batches if p == r else comb(k, r))
    drawing = splits * (3 + r) if p > r else splits // 4
    return assigning + _runs(design) * (drawing + sets * (k - r) * (3 + r // 8))


def _runs(design: Design) -> int:
    return RUNS if design.assignment > design.redundancy else 1


def _demands(design: Design, finished: Iterable[Servers], shares: Sequence[int]) -> dict[Servers, dict[int, int]]:
    """For each group, the blocks that its members lack."""
    groups: dict[Servers, dict[int, int]] = {}
    for holders, count in Counter(finished).items():
        for server in set(range(design.servers)).difference(holders):
            groups.setdefault(design.group_of(holders, server), {})[server] = count * shares[server]
    return groups


def _loads(groups: dict[Servers, dict[int, int]]) -> tuple[float, float, float]:
    uncoded = equal = uneven = 0.0
    for members, demands in groups.items():
        most, second, *_ = *sorted(demands.values(), reverse=True), 0
        total, others = sum(demands.values()), len(members) - 1
        uncoded += total
        # Every sender pads to the neediest member's segment, but that member itself pads to the next one's.
        equal += most + second / others
        uneven += max(most, total / others)
    return uncoded, equal, uneven
