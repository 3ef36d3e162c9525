"""Time and peak memory of assigning and planning a large shuffle: `python benchmarks/planning.py`.

Each case runs in a fresh process, whose peak resident memory includes Python, numpy and the planner's input.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from codedmr_spark.scheme.assignment import assign, choose_design, in_turns
from codedmr_spark.scheme.plan import EarlyPlanner, plan
from codedmr_spark.units import format_size

SERVERS, SPLITS, PARTITIONS = 64, 4096, 1024
CASES = (("combinatorial", 2), ("resolvable", 4))
TARGET_SECONDS, TARGET_BYTES = 5, 1e9


def measure(name: str, redundancy: int, early: bool) -> tuple[float, int, int, float]:
    """Seconds, peak bytes, groups and coding gain."""
    blocks = np.random.default_rng(0).integers(90_000, 110_000, (SPLITS, PARTITIONS // SERVERS, SERVERS), np.int32)
    sizes = blocks.sum(axis=1).tolist()
    start = time.perf_counter()
    design = choose_design(name, SERVERS, SPLITS, redundancy, redundancy)
    placed = assign(design, SPLITS)
    in_turns(placed)
    if early:
        planner = EarlyPlanner(design, placed)
        groups = [group for split, row in enumerate(sizes) for group in planner.add(split, row)]
    else:
        lacking = {
            split: {server: size for server, size in enumerate(row) if server not in placed[split]}
            for split, row in enumerate(sizes)
        }
        groups = plan(design, dict(enumerate(placed)), lacking)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak, len(groups), sum(sum(group.demands) for group in groups) / sum(group.cost for group in groups)


def main() -> None:
    print(f"K = {SERVERS}, N = {SPLITS}, Q = {PARTITIONS}; target {TARGET_SECONDS} s and {format_size(TARGET_BYTES)}")
    for name, redundancy in CASES:
        for early in (False, True):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                seconds, peak, groups, gain = pool.submit(measure, name, redundancy, early).result()
            print(
                f"{name:<13} r = {redundancy}  {'during the map' if early else 'after the map':<14} {seconds:5.2f} s "
                f"{format_size(peak):>8} {groups:>7,} groups  gain {gain:.2f}  "
                f"{'within' if seconds <= TARGET_SECONDS and peak <= TARGET_BYTES else 'OVER'} target"
            )


if __name__ == "__main__":
    main()
