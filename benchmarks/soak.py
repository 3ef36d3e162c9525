"""Run many small jobs on three hosts of the lab, each under a seeded random fault, and count how they end.

    python benchmarks/soak.py [--jobs 100] [--seed 0] [--kind KIND] [--fault FAULT]

It needs root and the `test` extra. Each job is a coded shuffle and then one of Spark's, so that some of its result is
kept while the rest is lost. A `random` map draws new keys each time, and a `values` map new values. Stock Spark runs
the same job under the same fault; where the fault cannot touch it, as with our agents, it counts as right. The exit
status is 1 if any job of ours was wrong, hung, or failed where Spark was right.
"""

import argparse
import hashlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, shuffle_report
from codedmr_spark.settings import Settings

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from faults import jobs  # noqa: E402
from faults.rig import EXECUTORS, PATIENCE, SETTINGS, Rig, Server, damage, eventually, in_background  # noqa: E402
from faults.scenarios import HOSTS, MULTICAST, on_arrival, small_disk  # noqa: E402

import support  # noqa: E402

ROWS, VALUE_BYTES = 450, 1024
KINDS = "rdd", "rdd-values", "rdd-random", "sql", "sql-udf", "sql-random"
GATES = "map", "reduce", "end"
BAD = "failed where Spark is right", "wrong", "hung"
_SETTINGS = {
    "spark.codedmr.timeout": "2s",
    "spark.log.level": "OFF",
    "spark.decommission.enabled": "true",
    "spark.storage.decommission.enabled": "true",
    "spark.storage.decommission.replicationReattemptInterval": "1s",
}


class Job(NamedTuple):
    number: int | None
    """That of its coded shuffle. Stock Spark's has none."""
    action: Callable[[], list]
    report: Callable[[], object]


def rdd_job(rig: Rig, kind: str, folder: str, via: Callable) -> Job:
    def records(numbers: Iterator[int]) -> Iterator[tuple]:
        jobs.pass_gate(folder, "map")
        for n in numbers:
            key = random.SystemRandom().randrange(ROWS) if kind == "rdd-random" else n
            yield key, (n, random.Random(n).randbytes(VALUE_BYTES), kind == "rdd-values" and os.urandom(8))

    def held_at(gate: str, function: Callable) -> Callable:
        def step(pairs: Iterator[tuple]) -> Iterator[tuple]:
            for _, value in pairs:
                jobs.pass_gate(folder, gate)
                yield function(value)

        return step

    placed = via(rig.sc.range(ROWS, numSlices=jobs.SPLITS).mapPartitions(records)).partitionBy(jobs.PARTITIONS)
    digests = placed.mapPartitions(held_at("reduce", lambda row: (0, (row[0], hashlib.sha256(row[1]).digest()))))
    result = digests.partitionBy(1).mapPartitions(held_at("end", tuple))
    return Job(None if via is same else shuffle_report(placed).number, result.collect, lambda: shuffle_report(placed))


def sql_job(rig: Rig, kind: str, folder: str, via: Callable) -> Job:
    def held_at(gate: str) -> object:
        return F.udf(lambda n: jobs.pass_gate(folder, gate) or n, "long", useArrow=False)("id")

    rows = SparkSession(rig.sc).range(0, ROWS, 1, jobs.SPLITS)
    noise = f"transform(sequence(1, {VALUE_BYTES // 64}), n -> unhex(sha2(id || ' ' || n, 512))) AS noise"
    key = "java_method('java.lang.Math', 'random')" if kind == "sql-random" else "id"
    rows = (rows if kind == "sql" else rows.select(held_at("map").alias("id"))).selectExpr("id", noise, f"{key} AS k")
    placed = via(rows).repartition(jobs.PARTITIONS, "k")
    # The partition's number keeps Spark from merging the two exchanges.
    digests = placed.select(held_at("reduce").alias("id"), F.xxhash64("noise").alias("h"), F.spark_partition_id())
    result = digests.repartition(1, "id").select(held_at("end"), "h", F.expr("`SPARK_PARTITION_ID()` >= 0"))
    return Job(None if via is same else shuffle_report(placed).number, result.collect, lambda: shuffle_report(placed))


def same(data: object) -> object:
    return data


def build(rig: Rig, kind: str, folder: Path, via: Callable) -> Job:
    return (sql_job if kind.startswith("sql") else rdd_job)(rig, kind, str(folder), via)


class Victim(NamedTuple):
    """A server, while a job runs. What enters `during` is undone when the job has ended."""

    rig: Rig
    job: Job
    server: Server
    during: ExitStack
    chance: random.Random
    started: float

    def blocks(self) -> list[Path]:
        if self.job.number is None:
            files = ((path, path.stat()) for path in self.server.store.parent.glob("*/shuffle_*.data"))
            return [path for path, status in files if status.st_size and status.st_mtime > self.started]
        return [path for path in (self.server.store / str(self.job.number)).glob("*") if "." not in path.name]

    def freeze_executor(self) -> None:
        self.server.executor.suspend()
        time.sleep(3)
        self.server.executor.resume()

    def lose(self, rule: str) -> None:
        hosts = self.chance.sample(HOSTS, self.chance.randint(1, len(HOSTS)))
        self.during.enter_context(on_arrival(f"{rule} drop", hosts))

    def fill_disk(self) -> None:
        size = self.chance.randrange(4096, ROWS * VALUE_BYTES)
        self.during.enter_context(small_disk(self.server, self.job, size))


FAULTS: dict[str, tuple[int, Callable[[Victim], object]]] = {
    "agent-killed": (18, lambda victim: victim.server.agent.kill()),
    "agent-frozen": (6, lambda victim: victim.server.agent.suspend()),
    "supervisor-killed": (10, lambda victim: victim.server.supervisor.kill()),
    "executor-killed": (5, lambda victim: victim.rig.kill_executor(victim.server)),
    "executor-frozen": (3, Victim.freeze_executor),
    "executor-decommissioned": (2, lambda victim: victim.rig.decommission(victim.server)),
    "blocks-damaged": (14, lambda victim: [*map(damage, victim.blocks())]),
    "blocks-deleted": (14, lambda victim: [*map(os.unlink, victim.blocks())]),
    "datagrams-lost": (14, lambda victim: victim.lose("ip protocol udp numgen random mod 100 < 15")),
    "multicast-cut": (3, lambda victim: victim.lose(MULTICAST)),
    "disk-full": (11, Victim.fill_disk),
}
"""Each with its weight. Those that cost seconds are rarer."""
REACH_SPARK = "executor-", "blocks-"


def run_one(rig: Rig, kind: str, fault: str, expected: list, seed: float, *, stock: bool) -> tuple[str, str, list[str]]:
    """What was done, how the job ended, and its fallbacks."""
    chance = random.Random(seed)
    (transport,) = chance.choices(["multicast", "tcp", "broadcast"], [7, 2, 1])
    phase = "start" if fault == "disk-full" else chance.choice(["map", "exchange", "reduce", "end"])
    rig.await_executors()
    rig.app.cluster.doubt_multicast()
    rig.app.servers(Settings(redundancy=1))  # Servers are found by their agents.
    folder, started = Path(tempfile.mkdtemp(dir=rig.folder)), time.time()
    job = build(rig, kind, folder, same if stock else lambda data: coded(data, transport=transport))
    servers = rig.servers(at_least=1)
    for gate in {phase, "end"} & set(GATES):
        (folder / gate).touch()

    def is_time() -> object:
        if phase == "exchange" or (phase, kind) == ("map", "sql"):
            with suppress(FileNotFoundError):
                return any(Victim(rig, job, each, None, chance, started).blocks() for each in servers)
        return any(folder.glob(f"{phase}-*"))

    with ExitStack() as during:
        server, delay = servers[chance.randrange(6) % len(servers)], chance.random()
        victim = Victim(rig, job, server, during, chance, started)
        if phase == "start":
            FAULTS[fault][1](victim)
        future = in_background(job.action)
        if phase != "start":
            eventually(lambda: future.done() or is_time() or any(folder.glob("end-*")))
            time.sleep(0.4 * delay)
            with suppress(psutil.NoSuchProcess, FileNotFoundError):
                FAULTS[fault][1](victim)
        for gate in GATES:
            (folder / gate).unlink(missing_ok=True)
        has_ended = wait([future], PATIENCE).done
    done = f"{kind}, {transport}, {fault} at the {phase}"
    if not has_ended:
        rig.close()
        return done, "hung", []
    if error := future.exception():
        if not stock:
            print(error, file=sys.stderr)
        return done, "failed", []
    ending = "right" if sorted(future.result()) == expected else "wrong"
    if stock:
        return done, ending, []
    report = job.report()
    codes = [code for code, _ in report.fallbacks] + ["left-to-spark"] * (not report.ran)
    return done, ending, codes


def soak(options: argparse.Namespace, folder: Path) -> Counter[str]:
    rig = Rig(support.context(os.environ["LAB_MASTER"], SETTINGS | _SETTINGS), folder, psutil.Process().parent())
    rig.wait_for_pins("1s")
    expected = {kind: sorted(build(rig, kind, folder, same).action()) for kind in KINDS}
    assert all(len(rows) == ROWS for rows in expected.values())
    endings, sparks, fallbacks = Counter[str](), Counter[str](), Counter[str]()
    for number in range(1, options.jobs + 1):
        chance = random.Random(f"{options.seed} {number}")
        kind = options.kind or chance.choice(KINDS)
        fault = options.fault or chance.choices(list(FAULTS), [weight for weight, _ in FAULTS.values()])[0]
        started, run = time.monotonic(), partial(run_one, rig, kind, fault, expected[kind], chance.random())
        done, ending, codes = run(stock=False)
        spark = run(stock=True)[1] if fault.startswith(REACH_SPARK) else "untouched"
        if ending == "failed":
            ending += " where Spark is right" if spark in ("right", "untouched") else " where Spark is not right"
        seconds = time.monotonic() - started
        print(f"{number:>4} {seconds:4.1f} s  {done}: {ending} (Spark: {spark})", *sorted(codes), flush=True)
        sparks[spark] += 1
        endings[ending] += 1
        fallbacks.update(codes or ["no fallback"] * (ending == "right"))
    rows = [("right", endings["right"]), *((f"  with {code}", count) for code, count in fallbacks.most_common())]
    rows += [(ending, endings[ending]) for ending in ("failed where Spark is not right", *BAD)]
    for label, count in [*rows, *((f"Spark: {ending}", count) for ending, count in sparks.most_common())]:
        print(f"{label:<34}{count:>4}")
    return endings


def main() -> int:
    parser = argparse.ArgumentParser(description="Run small jobs under random faults, and count how they end.")
    parser.add_argument("--jobs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kind", choices=KINDS, help="only jobs of this kind")
    parser.add_argument("--fault", choices=FAULTS, help="only this fault")
    options = parser.parse_args()
    if "LAB_MASTER" not in os.environ:
        command = [ROOT / "lab/cluster.sh", str(EXECUTORS), "duplex", "none", "0", sys.executable, *sys.argv]
        return subprocess.run(command, env=os.environ | {"SPARK_DAEMON_JAVA_OPTS": support.QUICK_JVM}).returncode
    with tempfile.TemporaryDirectory() as folder:
        try:
            endings = soak(options, Path(folder))
        finally:
            support.stop_context()
    return int(any(endings[ending] for ending in BAD))


if __name__ == "__main__":
    sys.exit(main())
