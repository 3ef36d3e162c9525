"""Race `codedmr submit`, with no setting, against `spark-submit`. Each run is a whole process, from start to exit.

    python benchmarks/defaults.py [JOB...] [--runs N]                                    on a local master
    lab/cluster.sh 4 duplex none 0 python benchmarks/defaults.py [JOB...] [--runs N]     on four hosts with no cap

With --plugin, our side is plain `spark-submit` with the lines of `codedmr enable`. `spark-sql` races that
command on one small query, and so shows the cost of starting.
An untimed word count on stock Spark comes first, since a new lab's first application is slow. The sides take turns
to go first, and the run fails if their outputs differ. `tpch` needs `pip install '.[tpch]'`.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from operator import add
from pathlib import Path
from statistics import median

from pyspark.sql import SparkSession

DATA = Path(tempfile.gettempdir(), "codedmr-defaults")
SQL_SHELL = "org.apache.spark.sql.hive.thriftserver.SparkSQLCLIDriver"


def pagerank(spark: SparkSession) -> object:
    edges = spark.sparkContext.textFile(str(DATA / "edges"), 4).map(lambda line: tuple(line.split()))
    links = edges.distinct().groupByKey().cache()
    ranks = links.mapValues(lambda _: 1.0)
    for _ in range(8):
        shares = links.join(ranks, 4).flatMap(lambda each: ((to, each[1][1] / len(each[1][0])) for to in each[1][0]))
        ranks = shares.reduceByKey(add).mapValues(lambda rank: 0.15 + 0.85 * rank)
    return [(page, round(rank, 6)) for page, rank in ranks.takeOrdered(3)]


def wordcount(spark: SparkSession) -> object:
    words = spark.sparkContext.textFile(str(DATA / "text"), 12).flatMap(str.split)
    return words.map(lambda word: (word, 1)).reduceByKey(add).top(3, key=lambda pair: pair[1])


def group(spark: SparkSession) -> object:
    def records(split: int):
        chance = random.Random(split)
        return ((chance.getrandbits(16), chance.randbytes(90)) for _ in range(125_000))

    groups = spark.sparkContext.parallelize(range(12), 12).flatMap(records).groupByKey(4)
    return groups.map(lambda pair: pair[0] * len(pair[1])).sum()


def heavy_queries(spark: SparkSession) -> object:
    for table in (DATA / "tpch").iterdir():
        spark.read.parquet(table.as_uri()).createTempView(table.name)
    return [sorted(map(repr, spark.sql(each.read_text()).collect())) for each in sorted(DATA.glob("*.sql"))]


JOBS = {"pagerank": pagerank, "wordcount": wordcount, "groupByKey": group, "tpch": heavy_queries}


def prepare(names: list[str]) -> None:
    from codedmr_spark.bench.workloads import read_text

    DATA.mkdir(exist_ok=True)
    chance = random.Random(0)
    (DATA / "edges").write_text("".join(f"{n % 20_000} {chance.randrange(20_000)}\n" for n in range(200_000)))
    (DATA / "text").write_text(read_text(None) * 10)
    if "tpch" in names:
        import tpch

        (DATA / "tpch").unlink(missing_ok=True)
        (DATA / "tpch").symlink_to(tpch.TPCH.generate())
        for number in tpch.HEAVY:
            (DATA / f"{number}.sql").write_text(tpch.TPCH.texts()[number])


def race(name: str, runs: int, plugin: bool) -> None:
    from codedmr_spark.bench.lab import kernel_bytes

    folder, master = Path(sys.executable).parent, os.environ.get("LAB_MASTER", "local[2]")
    sides = {"spark": [folder / "spark-submit"], "ours": [folder / "codedmr", "submit"]}
    program = [Path(__file__).resolve(), "--job", name]
    if plugin:
        lines = subprocess.check_output([folder / "codedmr", "enable"], text=True).splitlines()
        sides["ours"] = [folder / "spark-submit", *(f"--conf={line.replace(' ', '=', 1)}" for line in lines)]
    if name == "spark-sql":
        program = ["--class", SQL_SHELL, "spark-internal", "-e", "select count(distinct id) from range(9)"]
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "PATH": f"{folder}:{os.environ['PATH']}"}
    times, sent, answers = {side: [] for side in sides}, {}, set()
    warming = [*sides["spark"], "--master", master, Path(__file__).resolve(), "--job", "wordcount"]
    subprocess.run(warming, cwd=DATA, env=environment, capture_output=True, check=True)
    for turn in range(runs):
        for side in sorted(sides, reverse=turn % 2 == 1):
            command = [*sides[side], "--master", master, "--conf", "spark.log.level=ERROR", *program]
            before, started = kernel_bytes() or 0, time.monotonic()
            ran = subprocess.run(command, cwd=DATA, env=environment, capture_output=True, text=True, check=True)
            times[side].append(time.monotonic() - started)
            sent[side] = (kernel_bytes() or 0) - before
            answers.add(ran.stdout)
            if side == "ours":
                summary = "".join(line for line in ran.stderr.splitlines() if line.startswith("codedmr"))
    if len(answers) > 1:
        sys.exit(f"The answers of {name} differ.")
    cells = [
        f"{side} {median(each):.1f} s ({min(each):.1f}-{max(each):.1f}), {sent[side] / 1e6:.0f} MB"
        for side, each in times.items()
    ]
    print(f"{name}: {'; '.join(cells)}; {median(times['spark']) / median(times['ours']):.2f}x\n  {summary}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="JOB", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--plugin", action="store_true")
    parser.add_argument("--job", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(JOBS[options.job](SparkSession.builder.getOrCreate()))
    else:
        prepare(options.names)
        for each in options.names:
            race(each, options.runs, options.plugin)
