"""Race TPC-H or TPC-DS against stock Spark on four hosts of the shaped network, and show every query.

    pip install '.[tpch]'
    python benchmarks/tpch.py NAME [QUERY...]      needs root; with no queries given, it saves its results

The data is generated once, as up to 12 Parquet files a table, in the system's temporary folder. Each file is one split,
and every host can read it. Both sides run in one application and take turns to go first, after one query of Spark's to
warm it. Compiling the rule, starting the agents and measuring the network count against us.
`connect-5` sends the queries to a Connect server that has only the lines of `codedmr enable`.
Bytes are the kernel's count of what the hosts and the driver sent. The run fails if an answer differs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import psutil
from control import peak_bytes
from pyspark.sql import SparkSession
from server import connect_server, leave

import codedmr_spark
from codedmr_spark.bench import lab
from codedmr_spark.cluster.session import application
from codedmr_spark.transport.agent.launch import SUPERVISOR

ROOT = Path(__file__).resolve().parent.parent
ALL, HEAVY = list(range(1, 23)), [3, 5, 9, 18, 21]
SETTINGS = {
    "spark.io.compression.codec": "zstd",
    "spark.sql.files.maxPartitionBytes": str(1 << 40),
    "spark.sql.files.openCostInBytes": str(1 << 40),
    "spark.python.unix.domain.socket.enabled": "false",  # Spark's default, which our commands would change.
    "spark.sql.ansi.doubleQuotedIdentifiers": "true",
}


class Suite(NamedTuple):
    name: str
    warming_query: int
    scale: int = 1

    def generate(self) -> Path:
        """The folder of its tables."""
        if not (data := Path(tempfile.gettempdir(), f"codedmr-{self.name}-{self.scale}")).exists():
            os.chmod(scratch := tempfile.mkdtemp(), 0o755)
            command = [Path(sys.executable).with_name("tpcgen-cli"), self.name, "parquet", f"--output-dir={scratch}"]
            subprocess.run([*command, f"--scale-factor={self.scale}", f"--parts={12 * self.scale}"], check=True)
            os.rename(scratch, data)
        return data

    def texts(self) -> dict[int, str]:
        import duckdb

        [extension] = Path(import_module(f"duckdb_extension_{self.name}").__file__).parent.rglob("*.duckdb_extension")
        with duckdb.connect() as connection:
            connection.load_extension(str(extension))
            rows = connection.sql(f"select query_nr, query from {self.name}_queries()").fetchall()
        return {number: text.strip().rstrip(";") for number, text in rows}

    def attach(self, spark: SparkSession) -> None:
        for table in self.generate().iterdir():
            spark.read.parquet(table.as_uri()).createTempView(table.stem)


TPCH, TPCDS = Suite("tpch", 10), Suite("tpcds", 7)
DOUBLED = {"sql": "always", "redundancy": 2}


class Race(NamedTuple):
    network: str
    queue: str
    queries: list[int]
    keywords: dict[str, object]
    connects: bool = False
    driver: str = "free"
    suite: Suite = TPCH


RACES = {
    "always": Race("duplex none", "100ms", ALL, DOUBLED),
    "tpcds": Race("duplex none", "100ms", list(range(1, 98, 4)), DOUBLED, suite=TPCDS),
    "scale-10": Race("duplex none", "100ms", HEAVY, DOUBLED, suite=TPCH._replace(scale=10)),
    "zones": Race("zoned 10gbit", "20ms", ALL, {"sql": "always", "redundancy": 3}, driver="capped"),
    "auto-5": Race("shared 5mbit", "300ms", HEAVY, {}, driver="capped"),
    "connect-5": Race("shared 5mbit", "300ms", HEAVY, {}, connects=True, driver="capped"),
    "auto-25": Race("shared 25mbit", "100ms", HEAVY, {}),
    "auto-no-cap": Race("duplex none", "100ms", ALL, {}),
}


@contextmanager
def session(race: Race) -> Iterator[tuple[SparkSession, Callable[[], list[int]]]]:
    """A session, and a function that gives the redundancy of each exchange that has been ours."""
    if race.connects:
        with connect_server(SETTINGS) as server, server.session() as spark:
            yield spark, lambda: [each["redundancy"] for each in server.reports() if each["ran"]]
    else:
        with application("TPC-H", os.environ["LAB_MASTER"], SETTINGS) as sc:
            yield SparkSession(sc), lambda: [each.redundancy for each in codedmr_spark.shuffle_reports(sc) if each.ran]
            print(
                *codedmr_spark.shuffle_reports(sc),
                codedmr_spark.shuffle_reports(sc).broadcasts,
                sep="\n",
                file=sys.stderr,
            )


def run_once(spark: SparkSession, text: str, race: Race, side: str) -> tuple[list[str], float, int]:
    """A query's rows, its seconds and its bytes."""
    before, started = lab.kernel_bytes(), time.monotonic()
    if race.connects:
        spark.conf.set("spark.codedmr.enabled", side == "coded")
    elif side == "coded":
        codedmr_spark.install(**race.keywords)
    rows = spark.sql(text).collect()
    seconds = time.monotonic() - started
    codedmr_spark.uninstall()
    exact = ([f"{value:.9g}" if isinstance(value, float) else value for value in row] for row in rows)
    return sorted(map(repr, exact)), seconds, lab.kernel_bytes() - before


def line(row: dict[str, object]) -> str:
    ours, sparks = row["coded"], row["spark"]
    times = f"{sparks['seconds']:.1f} | {ours['seconds']:.1f} | {sparks['seconds'] / ours['seconds']:.2f}×"
    sent = f"{sparks['bytes'] / 1e6:.1f} | {ours['bytes'] / 1e6:.1f} | {sparks['bytes'] / ours['bytes']:.2f}×"
    return f"| {row['query']} | {times} | {sent} | {' '.join(map(str, row['redundancies']))} |"


def drive(name: str, numbers: list[int]) -> None:
    race, texts, rows = RACES[name], RACES[name].suite.texts(), []
    with session(race) as (spark, redundancies):
        with lab.full_speed():
            race.suite.attach(spark)
            run_once(spark, texts[race.suite.warming_query], race, "spark")
        print("| query | Spark, s | ours, s | speed-up | Spark, MB | ours, MB | fewer bytes | r of each exchange |")
        print("|---" * 8 + "|")
        for turn, number in enumerate(numbers or race.queries):
            row, answers, known = {"query": number}, {}, len(redundancies())
            for side in ("spark", "coded") if turn % 2 == 0 else ("coded", "spark"):
                answers[side], seconds, sent = run_once(spark, texts[number], race, side)
                row[side] = {"seconds": round(seconds, 2), "bytes": sent}
            if answers["coded"] != answers["spark"] or not (answers["spark"] or race.suite is TPCDS):
                sys.exit(f"Query {number} gave no answer, or another than Spark's.")
            rows.append(row | {"redundancies": redundancies()[known:]})
            print(line(rows[-1]), flush=True)
        agents = [each for each in psutil.process_iter(["cmdline"]) if SUPERVISOR in (each.info["cmdline"] or ())]
        peak = max(map(peak_bytes, agents), default=0)
    totals = {side: {key: sum(row[side][key] for row in rows) for key in ("seconds", "bytes")} for side in answers}
    print(line({"query": "all", "redundancies": [], **totals}))
    print(f"\nThe largest agent on this machine peaked at {peak / 1e6:.0f} MB.")
    if not numbers:
        (ROOT / "benchmarks" / "results" / f"tpch-{name}.json").write_text(json.dumps(rows) + "\n")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in RACES or not all(map(str.isdecimal, sys.argv[2:])):
        sys.exit(f"{__doc__}\nThe names are {', '.join(RACES)}.")
    if "LAB_MASTER" in os.environ:
        drive(sys.argv[1], list(map(int, sys.argv[2:])))
        leave()
    else:
        (chosen := RACES[sys.argv[1]]).suite.generate()
        command = [ROOT / "lab" / "cluster.sh", "4", *chosen.network.split(), "0", sys.executable, *sys.argv]
        environment = os.environ | {
            "LAB_QUEUE": chosen.queue,
            "LAB_DRIVER": chosen.driver,
            "PYSPARK_PYTHON": sys.executable,
        }
        sys.exit(subprocess.run(command, env=environment).returncode)
