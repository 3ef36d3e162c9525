"""Repeat the races of docs/performance.md in the shaped network, and draw speed-up against link rate. Needs root.

    python benchmarks/races.py              every race, which takes about two hours
    python benchmarks/races.py NAME...      some of them
    python benchmarks/races.py --draw       no race: the table and the plot, from the saved results

Each race saves its results in benchmarks/results/NAME.json.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from codedmr_spark.bench.figure import COLORS, figure
from codedmr_spark.bench.results import RaceResult, table
from codedmr_spark.units import parse_rate

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
MASTER = "spark://10.77.0.254:7077"


class Race(NamedTuple):
    shape: str
    rate: str
    flags: str
    queue: str = "100ms"
    servers: int = 4
    loss: str = "0"
    hdfs: bool = False
    delay: str = ""


TWO_SIDES = "--sides spark,coded"
ONE_RUN = f"{TWO_SIDES} --codecs zstd --runs 1"
ALL_SIDES = "--sides spark,r1,uncoded,coded,auto"
OURS_ALONE = "--workloads groupByKey --sides coded --codecs zstd"
LARGE_SORT = f"--workloads terasort --records 3000000 {ONE_RUN}"
RESOLVABLE = "--conf spark.codedmr.design=resolvable"
MANY_SPLITS = "--splits 2000 --partitions 2000"
RACES = {
    "shared-25": Race("shared", "25mbit", f"--workloads groupByKey,terasort,concordance {TWO_SIDES}"),
    "shared-25-sides": Race("shared", "25mbit", f"--workloads groupByKey {ALL_SIDES} --runs 1"),
    "shared-25-others": Race("shared", "25mbit", f"--workloads parquet,zipf {ONE_RUN}"),
    "shared-25-file": Race("shared", "25mbit", f"--workloads concordance-file {TWO_SIDES} --codecs zstd"),
    "shared-25-small": Race("shared", "25mbit", f"--workloads wordcount,tiny {ALL_SIDES} --codecs zstd"),
    "shared-25-loss": Race("shared", "25mbit", f"--workloads groupByKey {ONE_RUN}", loss="1"),
    "shared-25-clear": Race("shared", "25mbit", OURS_ALONE),
    "shared-25-encrypted": Race("shared", "25mbit", f"{OURS_ALONE} --conf spark.io.encryption.enabled=true"),
    "shared-100": Race("shared", "100mbit", f"--workloads groupByKey --records 3000000 {TWO_SIDES}", queue="20ms"),
    "shared-100-buffers": Race(
        "shared", "100mbit", f"{OURS_ALONE} --records 3000000 --conf spark.codedmr.socketBuffer=208KiB", queue="20ms"
    ),
    "shared-50-far": Race(
        "shared", "50mbit", f"--workloads groupByKey {TWO_SIDES} --codecs zstd", loss="0.5", delay="20"
    ),
    "shared-400": Race(
        "shared",
        "400mbit",
        "--workloads groupByKey --records 3000000 --sides spark,r1,coded --codecs zstd",
        queue="20ms",
    ),
    "shared-1000": Race(
        "shared", "1gbit", "--workloads groupByKey --sides spark,r1,uncoded,coded --codecs zstd", queue="20ms"
    ),
    "no-cap": Race("duplex", "none", f"--workloads groupByKey,wordcount {ALL_SIDES}"),
    "many-splits": Race("duplex", "none", f"--workloads groupByKey {ONE_RUN} --sides r1,spark {MANY_SPLITS}"),
    "duplex-10": Race("duplex", "10mbit", f"--workloads terasort {TWO_SIDES}"),
    "shared-6": Race("shared", "6mbit", f"{LARGE_SORT} -r 4", "300ms", 8),
    "shared-6-shallow": Race("shared", "6mbit", f"{LARGE_SORT} -r 4", "20ms", 8),
    "shared-6-sixteen": Race("shared", "6mbit", f"{LARGE_SORT} -r 8 --splits 128 {RESOLVABLE}", "300ms", 16),
}
WHERE_THE_DATA_IS = {
    "hdfs": Race("shared", "25mbit", f"--workloads hdfs-sort --splits 30 {ONE_RUN}", servers=6, hdfs=True),
    "cached-once": Race("shared", "25mbit", f"--workloads cached-once --records 1000000 --splits 12 {ONE_RUN}"),
    "cached-twice": Race("shared", "25mbit", f"--workloads cached-twice --splits 48 {ONE_RUN}"),
    "zones": Race("zoned", "25mbit", f"--workloads groupByKey --splits 30 {ONE_RUN} --sides spark,r2,r3", servers=6),
}
# At 1 Gbit/s TCP resends little, so there the kernel's ratio is the one to hold reports to.
RACES |= WHERE_THE_DATA_IS | {f"{name}-1000": race._replace(rate="1gbit") for name, race in WHERE_THE_DATA_IS.items()}


def run(name: str) -> None:
    race = RACES[name]
    lab = [ROOT / "lab" / "cluster.sh", str(race.servers), race.shape, race.rate, race.loss]
    bench = [sys.executable, "-m", "codedmr_spark", "bench", "--master", MASTER, "--json", RESULTS / f"{name}.json"]
    print(f"\n{name}: {race.servers} servers, {race.shape} {race.rate}, {race.loss}% loss", flush=True)
    environment = os.environ | {"LAB_QUEUE": race.queue, "PYSPARK_PYTHON": sys.executable}
    environment |= {"LAB_HDFS": "1"} if race.hdfs else {}
    environment |= {"LAB_DELAY": race.delay}
    subprocess.run([*lab, *bench, *race.flags.split()], env=environment, check=True)


def saved() -> dict[str, list[RaceResult]]:
    files = {name: RESULTS / f"{name}.json" for name in RACES}
    return {
        name: [RaceResult(**row) for row in json.loads(file.read_text())["rows"]]
        for name, file in files.items()
        if file.exists()
    }


def draw() -> None:
    points: dict[str, dict[float, float]] = {"coded": {}, "r1": {}}
    for name, rows in saved().items():
        print(f"\n{name}\n{table(rows)}")
        race = RACES[name]
        for row in rows if (race.shape, race.loss) == ("shared", "0") else []:
            if row.workload == "groupByKey" and row.side in points and row.speedup:
                points[row.side].setdefault(parse_rate(race.rate, "rate") * 8 / 1e6, row.speedup)
    with figure(ROOT / "docs" / "img" / "speedup.svg") as (axes,):
        for side, label, color in ("coded", "coded, r = 2", "coded"), ("r1", "our path with no coding, r = 1", "other"):
            rates = sorted(points[side])
            axes.plot(rates, [points[side][rate] for rate in rates], "o-", label=label, color=COLORS[color])
        axes.axhline(1, color=COLORS["spark"], linestyle="--", label="stock Spark")
        axes.set(xscale="log", xlabel="shared link, Mbit/s (emulated)", ylabel="speed-up over stock Spark", ylim=0)
        axes.set_xticks(sorted(points["coded"]), [f"{rate:.0f}" for rate in sorted(points["coded"])])
        axes.minorticks_off()
        axes.set_title("groupByKey on 4 servers, end to end")
        axes.legend()


if __name__ == "__main__":
    names = [] if sys.argv[1:] == ["--draw"] else sys.argv[1:] or list(RACES)
    if not RACES.keys() >= set(names):
        sys.exit(f"{__doc__}\nThe races are {', '.join(RACES)}.")
    RESULTS.mkdir(exist_ok=True)
    for name in names:
        run(name)
    if len(names) in (0, len(RACES)):
        draw()
