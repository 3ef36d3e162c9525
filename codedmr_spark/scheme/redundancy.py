"""Decide how many replicas each split gets, where a replica may have to fetch its input.

A replica at a site that holds the input is free. Any other is added only if it saves more of the shuffle than it
fetches, so the whole job never sends more for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from codedmr_spark.scheme.assignment import Design, Servers
from codedmr_spark.scheme.topology import Topology


class SplitInput(NamedTuple):
    """Where a split's input is, and its size in bytes if that is known."""

    holders: Servers | None = None
    """The servers that have it at hand, which may be none. None if it is equally near to all."""
    size: int | None = None
    only_first_free: bool = False
    """Any other replica fetches it: from the cache that the first fills, or from the driver with its task."""

    def free_replicas(self, topology: Topology) -> int:
        """How many replicas fetch no more than Spark's one map does."""
        if self.only_first_free:
            return 1
        if self.holders is None:
            return len(topology.hosts)
        sites = topology.sites
        return max(1, len({sites[server] for server in self.holders}))


def replica_counts(
    design: Design,
    topology: Topology,
    inputs: Sequence[SplitInput],
    outputs: Sequence[float | None],
    *,
    multicast: bool,
    uniform: bool = False,
) -> list[int]:
    """How many servers start each split, spares included. With `uniform`, every split gets the same number.

    `outputs` has the expected bytes of each split's map. Where that or its input's size is unknown, nothing is fetched.
    """
    r, sites = design.redundancy, len(set(topology.sites))
    free = [each.free_replicas(topology) for each in inputs]

    def traffic(split: int, count: int) -> float:
        size, output, fetches = inputs[split].size, outputs[split], max(0, count - free[split])
        if fetches and (size is None or output is None):
            return float("inf")
        sent = (output or size or 0) * max(0.0, 1 - count / sites) / (count if multicast else 1)
        return sent + fetches * (size or 0)

    def best(splits: Sequence[int]) -> int:
        fewest = min(free[split] for split in splits)
        if fewest >= r:
            return min(fewest, design.assignment)
        return min(range(fewest, r + 1), key=lambda count: sum(traffic(split, count) for split in splits))

    if uniform:
        return [best(range(len(inputs)))] * len(inputs)
    return [best([split]) for split in range(len(inputs))]
