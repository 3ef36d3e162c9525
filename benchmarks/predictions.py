"""Compare the model of `codedmr plan` with measured times, and `redundancy="auto"` with every fixed choice.

    lab/cluster.sh 4 SHAPE RATE 0 python benchmarks/predictions.py WORKLOAD [--runs N] [--copies N]

The model gets the network as `codedmr doctor` measures it, and the job's size and stage times from runs at r = K,
which send nothing. It sees none of the runs that it is compared with. Each round has its own order, as a side
pays a little for clearing up after the one before it.
"""

import argparse
import os
from functools import partial
from random import Random
from statistics import median

from codedmr_spark import coded, shuffle_report
from codedmr_spark.bench.race import race
from codedmr_spark.bench.results import summarise
from codedmr_spark.bench.workloads import NEED_TEXT, WORKLOADS, Size, read_text
from codedmr_spark.cluster.measure import NetworkMeter
from codedmr_spark.cluster.session import application
from codedmr_spark.scheme.model import Job, predict
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.application import Application


def described(run, size: Size, servers: int) -> Job:
    reports = [shuffle_report(run(partial(coded, redundancy=servers))[1]) for _ in range(3)]
    mapping = median(report.map_seconds for report in reports) / servers
    reducing = median(report.reduce_seconds for report in reports)
    return Job(servers, size.splits, reports[0].block_bytes, mapping, reducing, size.partitions)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=[name for name in WORKLOADS if name not in ("parquet", "hdfs-sort")])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--copies", type=int, default=4)
    options = parser.parse_args()
    text = read_text(None) if options.workload in NEED_TEXT else ""
    with application("predictions", os.environ["LAB_MASTER"], {"spark.io.compression.codec": "zstd"}) as sc:
        app = Application.of(sc)
        servers = app.cluster.servers(Settings.of(app.conf))
        k = len(servers.roster)
        size = Size(1_500_000, options.copies, 3 * k, k, text, "")
        fixed = {"spark": None} | {f"r{r}": r for r in range(1, k + 1)}
        sides, runs, answers, rng = [*fixed, "auto"], [], {}, Random(0)
        for _ in range(options.runs):
            runs += race(sc, options.workload, size, rng.sample(sides, len(sides)), 2, 1, answers)
        job, network = (
            described(WORKLOADS[options.workload](sc, size), size, k),
            NetworkMeter(app.cluster, servers).network(),
        )
    rows = sorted(summarise(runs), key=lambda row: sides.index(row.side))
    print(job, network, sep="\n")
    best = min(row.seconds for row in rows if row.side in fixed)
    for row in rows:
        predicted = predict(job, network, fixed[row.side]) if row.side in fixed else row.predicted_seconds
        print(
            f"{row.side:5}  r = {row.redundancy or '-'}  {row.seconds:6.2f} s ({row.fastest:.1f}-{row.slowest:.1f})  "
            f"over the best {row.seconds / best - 1:+5.0%}  "
            f"predicted {predicted:6.2f} s, {predicted / row.seconds - 1:+.0%}"
        )


if __name__ == "__main__":
    main()
