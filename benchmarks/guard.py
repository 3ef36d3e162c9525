"""Measure what the guard costs a task.

    python benchmarks/guard.py

First in one process that has loaded what a worker loads, with a little and with much memory in use. Then in jobs on
one core, where half of the map tasks are guarded, against the same jobs with `pure`.
"""

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from statistics import median

import numpy as np
from pyspark import RDD

from codedmr_spark import coded, shuffle_report
from codedmr_spark.cluster.session import application
from codedmr_spark.guard.runs import GuardedRun, write_frame

RUNS = 7


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def bare() -> None:
    def copy(given, results, _folder) -> None:
        while data := given.read(1 << 16):
            write_frame(results, data)

    def run(megabytes: int) -> None:
        with closing(GuardedRun(copy, tempfile.gettempdir())) as child:
            assert sum(map(len, child.frames([bytes(1 << 20)] * megabytes))) == megabytes << 20

    def typical(megabytes: int) -> float:
        return 1000 * median(seconds(partial(run, megabytes)) for _ in range(5 * RUNS))

    empty = typical(0)
    print(f"a guarded run that does nothing: {empty:.1f} ms")
    print(f"each MB in and out: {(typical(64) - empty) / 64:.2f} ms")
    held = [os.urandom(1000) for _ in range(1_000_000)]
    print(f"doing nothing, in a worker that holds {len(held) / 1e6:.0f} GB: {typical(0):.1f} ms")


def records(count: int, split: int) -> list[tuple[bytes, bytes]]:
    data = np.random.default_rng(split).bytes(92 * count)
    return [(data[at : at + 2], data[at + 2 : at + 92]) for at in range(0, len(data), 92)]


def map_seconds(source: RDD, *, pure: bool) -> float:
    groups = coded(source, servers=3, pure=pure).groupByKey(3)
    groups.count()
    report = shuffle_report(groups)
    assert report.redundancy == 2 and not report.fallbacks, report
    return report.map_seconds


def in_jobs() -> None:
    with application("guard", "local[1]", {}) as sc:
        for splits, count in (48, 100), (12, 100_000):
            source = sc.parallelize(range(splits), splits).flatMap(partial(records, count))
            runs = [[map_seconds(source, pure=pure) for pure in (False, True)] for _ in range(1 + RUNS)][1:]
            guarded, plain = (1000 * median(side) / splits for side in zip(*runs))
            print(f"a split of {count:,} records, mapped twice: {plain:.0f} ms, and {guarded - plain:+.0f} ms guarded")


if __name__ == "__main__":
    bare()
    in_jobs()
