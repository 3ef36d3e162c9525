"""Decide which servers map each split, and which reduces each partition.

The answer is one value, computed once for a shuffle. Tasks, agents and planners read it, and know no rule of their own.
"""

from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, assign, in_turns, spares_last


class Placement(NamedTuple):
    """Where a shuffle's tasks are meant to run."""

    mappers: list[list[int]]
    """For each split, the server of each replica, by turn. Those beyond the redundancy are spares."""
    reducers: list[int]
    """For each partition, its server."""


def place(design: Design, splits: int, partitions: int, *, staged: bool = False) -> Placement:
    """Place a shuffle. If it is `staged`, each turn is a stage of its own, so each must keep all servers busy."""
    mappers = assign(design, splits)
    if staged:
        mappers = in_turns(mappers)
    elif design.assignment > design.redundancy:
        mappers = spares_last(mappers, design.redundancy)
    return Placement([list(servers) for servers in mappers], choose_reducers(design.servers, partitions))


def choose_reducers(servers: int, partitions: int) -> list[int]:
    """The server that reduces each partition."""
    return [partition % servers for partition in range(partitions)]


def partitions_by_server(reducers: list[int], servers: int) -> list[list[int]]:
    """The partitions that each server reduces, in rising order."""
    shares: list[list[int]] = [[] for _ in range(servers)]
    for partition, server in enumerate(reducers):
        shares[server].append(partition)
    return shares
