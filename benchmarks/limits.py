"""Measure the product's limits on one machine, with real executors.

python benchmarks/limits.py memory      partitions five times the worker's limit, and a tenth of that
python benchmarks/limits.py straggler   one executor ten times slower, with and without a spare replica
python benchmarks/limits.py leaks       two hundred shuffles in one application
python benchmarks/limits.py huge        one block of more than 2 GB
"""

import gc
import os
import sys
import time
from functools import partial
from operator import add
from pathlib import Path

import numpy as np
import psutil
from pyspark import SparkContext

from codedmr_spark import coded, shuffle_report
from codedmr_spark.cluster.session import application
from codedmr_spark.jvm import worker

LIMIT = 128 << 20


def status(field: str, process: object = "self") -> int:
    with open(f"/proc/{process}/status") as lines:
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))


def ours() -> tuple[list[psutil.Process], list[psutil.Process]]:
    """This application's Python workers, and its agents."""
    family = {process: " ".join(process.cmdline()) for process in psutil.Process().children(recursive=True)}
    workers = [
        process for process, line in family.items() if "pyspark.daemon" in line and line == family.get(process.parent())
    ]
    agents = [process for process, line in family.items() if "supervisor" in line and not process.children()]
    return workers, agents


def memory(sc: SparkContext) -> None:
    def records(count: int, hot: bool, split: int):
        rng = np.random.default_rng(split)
        for _ in range(count // 5000):
            data = rng.bytes(500_000)
            yield from [
                (split % 2 if hot else data[at : at + 3], data[at + 3 : at + 100]) for at in range(0, 500_000, 100)
            ]

    def count_groups(rdd):
        return rdd.groupByKey(2).map(lambda group: sum(1 for _ in group[1])).sum()

    jobs = {
        "groupByKey": (False, count_groups),
        "groupByKey, one key a partition": (True, count_groups),
        "sortByKey": (False, lambda rdd: rdd.sortByKey(numPartitions=2).count()),
    }
    coded(sc.parallelize([(1, 1)], 6), servers=3).groupByKey().count()
    workers, agents = ours()
    idle = {process: status("VmRSS", process.pid) for process in workers}
    for name, (hot, job) in jobs.items():
        seconds = []
        for process in workers:
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")  # Forget the peak so far.
        for partition_bytes in LIMIT // 2, 5 * LIMIT:
            count = 2 * partition_bytes // 100 // 6 // 5000 * 5000
            source = sc.parallelize(range(6), 6).flatMap(partial(records, count, hot))
            started = time.monotonic()
            assert job(coded(source, redundancy=2, servers=3)) == 6 * count
            seconds.append(time.monotonic() - started)
        growth = max(status("VmHWM", process.pid) - before for process, before in idle.items())
        agent = max(status("VmHWM", process.pid) for process in agents)
        print(
            f"{name}: a worker grew by {growth / LIMIT:.2f} x the limit; an agent's peak is {agent / 1e6:.0f} MB; "
            f"{seconds[0]:.1f} s, and {seconds[1]:.1f} s for ten times the data ({seconds[1] / seconds[0]:.1f} x)"
        )


def straggler(sc: SparkContext) -> None:
    def source(slow: str | None, splits: int):
        def records(split: int):
            rng = np.random.default_rng(split)
            for step in range(20):
                time.sleep(0.025 * (10 if worker.executor_id() == slow else 1))
                yield from [(step * 40 + key, rng.bytes(500)) for key in range(40)]

        return sc.parallelize(range(splits), splits).flatMap(records)

    coded(sc.parallelize([(1, 1)], 4)).groupByKey().count()
    for slow, splits in ("0", 12), ("0", 24), (None, 24):
        maps = {}
        for assignment in 2, 3:
            groups = coded(source(slow, splits), redundancy=2, assignment=assignment, pure=True).groupByKey(4)
            assert groups.count() == 800
            report = shuffle_report(groups)
            maps[assignment], abandoned = report.map_seconds, report.abandoned
            gain, overall = report.uncoded_bytes / report.coded_bytes, report.conventional_bytes / report.coded_bytes
            print(
                f"{'one slow executor' if slow else 'equal executors'}, N = {splits}, p = {assignment}: "
                f"map {maps[assignment]:.1f} s, {abandoned} abandoned, coding gain {gain:.2f}, overall {overall:.2f}"
            )
        print(f"  p = 3 maps {maps[2] / maps[3]:.2f} x as fast")


def leaks(sc: SparkContext) -> None:
    pairs = sc.parallelize(range(6000), 6).map(lambda n: (n % 101, n))
    for number in range(1, 201):
        assert coded(pairs).reduceByKey(add, 4).count() == 101
        if number in (20, 100, 200):
            for _ in range(3):
                gc.collect()
                sc._jvm.System.gc()
                time.sleep(2)
            workers, agents = ours()
            files = sum(len(names) for agent in agents for _, _, names in os.walk(agent.cwd()))
            print(f"after {number}: {files} files in the stores")
            for name, group in ("agents", agents), ("workers", workers), ("driver", [psutil.Process()]):
                descriptors, threads = sum(each.num_fds() for each in group), sum(each.num_threads() for each in group)
                megabytes = sum(each.memory_info().rss for each in group) / 1e6
                print(f"  {len(group)} {name}: {descriptors} descriptors, {threads} threads, {megabytes:.1f} MB")


def huge(sc: SparkContext) -> None:
    def records(split: int):
        rng = np.random.default_rng(split)
        return ((0, rng.bytes(1 << 20)) for _ in range(0 if split else 2200))

    result = coded(sc.parallelize(range(3), 3).flatMap(records), servers=3).partitionBy(3, lambda _: 2)
    print(f"{result.map(lambda pair: len(pair[1])).sum():,} bytes in one block\n{shuffle_report(result)}")
    print(f"agent's peak {max(status('VmHWM', agent.pid) for agent in ours()[1]) / 1e6:.0f} MB")


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (memory, straggler, leaks, huge)}
    if len(sys.argv) != 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    master = "local[2]" if sys.argv[1] in ("memory", "huge") else "local-cluster[4,1,1024]"
    with application("limits", master, {"spark.python.worker.memory": f"{LIMIT >> 20}m"}) as context:
        measures[sys.argv[1]](context)
