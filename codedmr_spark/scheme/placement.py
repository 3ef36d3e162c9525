"""Decide which servers map each split, and which reduces each partition.

The answer is one value, computed once for a shuffle. Tasks, agents and planners read it, and know no rule of their own.
Where all servers are alike and none is nearer to the input, splits are dealt by the design. Elsewhere `locality`
chooses.
"""

import heapq
from collections.abc import Mapping, Sequence
from functools import lru_cache
from statistics import fmean
from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, Servers, assign, in_turns, spares_last
from codedmr_spark.scheme.locality import Need, choose_sets
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology


class Placement(NamedTuple):
    """Where a shuffle's tasks are meant to run."""

    mappers: list[list[int]]
    """For each split, the server of each replica, by turn. Those beyond the redundancy are spares."""
    reducers: list[int]
    """For each partition, its server."""


def place(
    design: Design,
    topology: Topology,
    inputs: Sequence[SplitInput],
    reducers: Sequence[int],
    *,
    counts: Sequence[int] | None = None,
    staged: bool = False,
) -> Placement:
    """Place a shuffle's map, beside the `reducers` that `choose_reducers` gave.

    `counts` has the number of each split's replicas, where it is not the design's. If the map is `staged`, each
    turn is a stage, which must keep all servers busy.
    """
    counts = counts or [design.assignment] * len(inputs)
    if follows_design(design, topology, inputs, counts):
        mappers = assign(design, len(inputs))
    else:
        mappers = _near_inputs(topology, inputs, counts, {})
    if design.assignment > design.redundancy and not staged:
        mappers = spares_last(mappers, design.redundancy)
    else:  # A first replica costs less than a guarded one, and a server that ends early is given others' tasks.
        mappers = in_turns(mappers)
    # The first replica is the one that must run, so it goes where the input is.
    ordered = [_holders_first(servers, each.holders) for servers, each in zip(mappers, inputs)]
    return Placement(ordered, list(reducers))


def place_after(
    design: Design,
    topology: Topology,
    inputs: Sequence[SplitInput],
    reducers: Sequence[int],
    counts: Sequence[int],
    firsts: Mapping[int, int],
) -> Placement:
    """As `place`, once each split has been mapped on its server in `firsts`. That is its first turn."""
    if follows_design(design, topology, inputs, counts, firsts):
        sets = assign(design, len(inputs))
    else:
        sets = _near_inputs(topology, inputs, counts, firsts)
    later = in_turns([tuple(k for k in servers if k != firsts[split]) for split, servers in enumerate(sets)])
    return Placement([[firsts[split], *servers] for split, servers in enumerate(later)], list(reducers))


def follows_design(
    design: Design,
    topology: Topology,
    inputs: Sequence[SplitInput],
    counts: Sequence[int],
    firsts: Mapping[int, int] | None = None,
) -> bool:
    """Whether any set of servers suits every split equally, so that the design can deal them.

    Each split in `firsts` must be dealt to the server that it has there.
    """
    everywhere = all(not each.holders or len(each.holders) == design.servers for each in inputs)
    if not (topology.is_flat and everywhere and set(counts) <= {design.assignment}):
        return False
    dealt = assign(design, len(inputs)) if firsts else []
    return all(server in dealt[split] for split, server in (firsts or {}).items())


def first_mappers(topology: Topology, inputs: Sequence[SplitInput]) -> list[int]:
    """The server of each split in a pass that reads it once."""
    design = Design("combinatorial", len(topology.hosts), 1, 1)
    return [servers[0] for servers in place(design, topology, inputs, []).mappers]


def choose_reducers(topology: Topology, partitions: int) -> list[int]:
    """The server that reduces each partition. Servers take turns, each as often as it has cores."""
    turns = [(1 / cores, server, 1) for server, cores in enumerate(topology.cores)]
    heapq.heapify(turns)
    reducers = []
    for _ in range(partitions):
        _, server, taken = turns[0]
        heapq.heapreplace(turns, ((taken + 1) / topology.cores[server], server, taken + 1))
        reducers.append(server)
    return reducers


def partitions_by_server(reducers: Sequence[int], servers: int) -> Sequence[Sequence[int]]:
    """The partitions that each server reduces, in rising order."""
    return _shares(tuple(reducers), servers)


@lru_cache(maxsize=4)  # Every task asks.
def _shares(reducers: Sequence[int], servers: int) -> Sequence[Sequence[int]]:
    shares: list[list[int]] = [[] for _ in range(servers)]
    for partition, server in enumerate(reducers):
        shares[server].append(partition)
    return shares


def _near_inputs(
    topology: Topology, inputs: Sequence[SplitInput], counts: Sequence[int], firsts: Mapping[int, int]
) -> list[Servers]:
    typical = fmean([each.size for each in inputs if each.size] or [1])
    needs = [
        Need(count, each.holders or None, (each.size or typical) / typical, firsts.get(split))
        for split, (each, count) in enumerate(zip(inputs, counts))
    ]
    return choose_sets(topology, needs)


def _holders_first(servers: Servers, holders: Servers | None) -> list[int]:
    return sorted(servers, key=lambda server: server not in holders) if holders else list(servers)
