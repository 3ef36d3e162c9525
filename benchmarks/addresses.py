"""What hosts hear over what they need, when a design's groups share a pool of multicast addresses. Nothing is sent.

    python benchmarks/addresses.py

Every group sends alike, and a host hears all that others send to the addresses of its own groups. "In turn" deals the
addresses with no regard to members. `wire.py` has the same ratio from a switch's counts.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from codedmr_spark.scheme.addressing import address_slot, rank
from codedmr_spark.scheme.assignment import Design, Servers, assign

POOLS = 128, 500, 2048


def groups_of(design: Design) -> set[Servers]:
    everyone = set(range(design.servers))
    return {design.group_of(holders, k) for holders in assign(design, design.batches) for k in everyone - set(holders)}


def heard_over_needed(groups: set[Servers], slot: Callable[[Servers], int]) -> float:
    slots, audiences = {group: slot(group) for group in groups}, defaultdict(set)
    for group in groups:
        audiences[slots[group]].update(group)
    return sum(len(audiences[slots[group]]) - 1 for group in groups) / sum(len(group) - 1 for group in groups)


def main() -> None:
    print("| design | K, r | groups | 128 in turn |", " | ".join(map(str, POOLS)), "| seconds |")
    for name, k, r in [
        *[("combinatorial", k, 2) for k in (16, 24, 32, 48, 64)],
        ("combinatorial", 16, 4),
        ("resolvable", 16, 8),
        ("resolvable", 32, 4),
    ]:
        groups, ratios = groups_of(design := Design(name, k, r, r)), []
        ratios.append(heard_over_needed(groups, lambda group: rank(group) % 128))
        for pool in POOLS:
            started = time.process_time()
            address_slot(design, min(groups), pool)
            seconds = time.process_time() - started
            ratios.append(heard_over_needed(groups, partial(address_slot, design, pool=pool)))
        cells = " | ".join(f"{ratio:.2f}" for ratio in ratios)
        print(f"| {name} | {k}, {r} | {len(groups):,} | {cells} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
