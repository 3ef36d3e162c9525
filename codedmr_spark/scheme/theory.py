"""The formulas of Li, Maddah-Ali and Avestimehr, "Coded MapReduce", for K servers, N splits and Q partitions.

A load counts blocks of equal size on one shared link, where a multicast counts once. Map times assume that each
replica takes an exponential time, and that a server's rate is shared among all the splits assigned to it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from codedmr_spark.scheme.assignment import Design

_GRID_POINTS = 4000
_LONGEST_SUM = 1000


@dataclass(frozen=True)
class Loads:
    """Blocks sent by a shuffle at r = 1, with redundancy alone, with coding too, and the fewest that any could send."""

    conventional: float
    uncoded: float
    coded: float
    lower_bound: float


def loads(design: Design, splits: int, partitions: int) -> Loads:
    """Compute the paper's four loads. `coded` is the limit for many splits, and alone depends on the kind of design."""
    k, r, blocks = design.servers, design.redundancy, splits * partitions
    uncoded = blocks * (k - r) / k
    s = np.arange(1, k // r + 1)
    cuts = float((s * (1 - r / (k // s))).max()) * blocks / k
    return Loads(blocks * (k - 1) / k, uncoded, uncoded / full_gain(design), max(uncoded / max(k - 1, 1), cuts))


def full_gain(design: Design) -> int:
    """How many servers each message serves when every group is full."""
    return design.redundancy - 1 if design.name == "resolvable" else design.redundancy


def expected_gain(design: Design, splits: int) -> float:
    """Estimate the uncoded load over the coded one, with uneven segments and p = r.

    It assumes that the splits left after even dealing fall at random.
    """
    members = full_gain(design) + 1
    each, rest = divmod(splits, design.batches)
    chance = rest / design.batches
    if each == 0 and chance * members < 1e-9:
        return 1.0
    # In a group, `extra` members lack one split more than the others.
    extra = np.arange(members + 1)
    odds = _binomial(members, np.array([chance]))[0]
    cost = np.maximum(each + (extra > 0), (members * each + extra) / (members - 1))
    return members * (each + chance) / float(odds @ cost)


def split_time(design: Design, splits: int, map_rate: float) -> float:
    """Mean time until r of one split's p replicas have finished."""
    p, r = design.assignment, design.redundancy
    return _replica_time(design.servers, splits, p, map_rate) * (_harmonic(p) - _harmonic(p - r))


def map_time(design: Design, splits: int, map_rate: float) -> float:
    """Mean time until every split is done."""
    p, r = design.assignment, design.redundancy
    if p == r:
        return _replica_time(design.servers, splits, p, map_rate) * _harmonic(p * splits)
    return _replica_time(design.servers, splits, p, map_rate) * _slowest_split(splits, p)[r - 1]


def _replica_time(servers: int, splits: int, assignment: int, map_rate: float) -> float:
    return assignment * splits / (map_rate * servers)


def _harmonic(n: int) -> float:
    if n <= _LONGEST_SUM:
        return math.fsum(1 / j for j in range(1, n + 1))
    return math.log(n) + np.euler_gamma + 1 / (2 * n) - 1 / (12 * n * n)


@lru_cache(maxsize=4)
def _slowest_split(splits: int, assignment: int) -> tuple[float, ...]:
    """For each r, the integral of 1 − F(s)^N, in units of one replica's mean time."""
    times = np.geomspace(1e-7 / assignment, math.log(assignment * splits) + 20, _GRID_POINTS)
    unfinished = np.minimum(_binomial(assignment, -np.expm1(-times)).cumsum(axis=1)[:, :-1], 1)
    with np.errstate(divide="ignore"):
        waiting = -np.expm1(splits * np.log1p(-unfinished))
    # The grid is even in log s, where ds = s d(log s), and the integrand vanishes at both ends.
    return tuple((times @ waiting * math.log(times[1] / times[0])).tolist())


def _binomial(trials: int, chances: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row for each chance, with the probabilities of 0 to `trials` successes."""
    hits = np.arange(trials + 1)
    log_ways = np.concatenate(([0.0], np.log((trials - hits[:-1]) / hits[1:]).cumsum()))
    tiny = np.finfo(float).tiny
    log_hit, log_miss = np.log(np.maximum(chances, tiny)), np.log(np.maximum(1 - chances, tiny))
    odds: NDArray[np.float64] = np.exp(log_ways + np.outer(log_hit, hits) + np.outer(log_miss, trials - hits))
    return odds
