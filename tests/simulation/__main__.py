"""Run seeded schedules of crashes, delays and reordering against the agents, or replay one."""

import argparse
import gc
import sys
from collections import Counter

from simulation.run import simulate


def main():
    parser = argparse.ArgumentParser("PYTHONPATH=tests python -m simulation", description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000, help="how many to run (default 10000)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the seed to start at (default 0)")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run only this one, and print all that happens")
    options = parser.parse_args()
    if options.schedules < 1:
        parser.error("--schedules must be at least 1")
    is_replay = options.replay is not None
    seeds = [options.replay] if is_replay else range(options.first, options.first + options.schedules)
    seen, failures = Counter(), 0
    gc.freeze()  # Or each collection walks all of PySpark.
    for done, seed in enumerate(seeds):
        if done and not done % 500:
            print(f"seeds {seeds[0]} to {seed - 1} are done, and {failures} failed", flush=True)
        try:
            seen += simulate(seed, print if is_replay else None)
        except AssertionError as failure:
            failures += 1
            print(failure, flush=True)
    print(f"{failures} of {len(seeds)} schedules failed. How many of the others had each fault and outcome:")
    print(", ".join(f"{name} {count}" for name, count in sorted(seen.items())))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
