"""What SQL's machinery costs beside the network, on four executors of this machine.

    python benchmarks/sql_cost.py exchange     CPU seconds and memory of a warm exchange of 300 MB at r = 1
    python benchmarks/sql_cost.py broadcast    our Python's memory while a broadcast of 1 GB passes

CPU seconds are those of the driver, the executors and all their Python, as medians of five. Memory is anonymous.
"""

import os
import random
import statistics
import sys
import tempfile
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from pyspark.sql import SparkSession

import codedmr_spark
from codedmr_spark.cluster.session import application

MASTER = "local-cluster[4,1,3072]"
SETTINGS = {"spark.io.compression.codec": "zstd", "spark.executor.memory": "3g"}


def processes_by_executor() -> dict[int, list[psutil.Process]]:
    """The Python of each executor. An agent outlives its parent, and names its executor in its arguments."""
    everyone = list(psutil.process_iter(["cmdline"]))
    executors = [each for each in psutil.Process().children(recursive=True) if "--executor-id" in each.cmdline()]
    return {
        each.pid: [
            *{*each.children(recursive=True), *(p for p in everyone if p.info["cmdline"][-1:] == [str(each.pid)])}
        ]
        for each in executors
    }


def cpu_seconds() -> float:
    python = [each for listed in processes_by_executor().values() for each in listed]
    return sum(sum(each.cpu_times()[:4]) for each in {psutil.Process(), *psutil.Process().children(True), *python})


@contextmanager
def watching_memory() -> Iterator[None]:
    peaks, ended, processes = Counter(), threading.Event(), processes_by_executor()

    def watch() -> None:
        while not ended.wait(0.2):
            for executor, python in processes.items():
                with suppress(OSError):
                    lines = (
                        line
                        for each in python
                        for line in Path(f"/proc/{each.pid}/smaps_rollup").read_text().splitlines()
                    )
                    peaks[executor] = max(peaks[executor], sum(int(x.split()[1]) for x in lines if "Pss_Anon" in x))

    threading.Thread(target=watch, daemon=True).start()
    yield
    ended.set()
    print(f"An executor's Python had at most {max(peaks.values()) * 1024 / 1e6:.0f} MB.")


def exchange(spark: SparkSession) -> None:
    with tempfile.TemporaryDirectory() as folder:
        columns = "id", "xxhash64(id) AS k", "rand(1) AS x", "unhex(sha2(string(id), 384)) AS noise"
        spark.range(4_400_000, numPartitions=12).selectExpr(*columns).write.parquet(f"{folder}/rows")
        spark.conf.set("spark.sql.files.openCostInBytes", 1 << 27)

        def run(side: str) -> tuple[float, float, str]:
            codedmr_spark.install(sql="always", redundancy=1) if side == "ours" else codedmr_spark.uninstall()
            before, started = cpu_seconds(), time.monotonic()
            rows = spark.read.parquet(f"{folder}/rows").repartition(200, "k")
            answer = rows.selectExpr("bit_xor(xxhash64(id, k, x, noise))").collect()
            return cpu_seconds() - before, time.monotonic() - started, str(answer)

        runs = [(side, *run(side)) for _ in range(7) for side in ("Spark", "ours")][4:]
        assert len({answer for *_, answer in runs}) == 1, "the answers differ"
        for side in "Spark", "ours":
            cpu, seconds = (statistics.median(each[n] for each in runs if each[0] == side) for n in (1, 2))
            print(f"{side}: {cpu:.1f} CPU s, {seconds:.1f} s")
        with watching_memory():
            run("ours")
        print(f"The exchange had {codedmr_spark.shuffle_reports(spark)[-1].block_bytes / 1e6:.0f} MB.")


def broadcast(spark: SparkSession) -> None:
    sc, chance = spark.sparkContext, random.Random(0)
    codedmr_spark.install(broadcasts="always")
    sc.broadcast(chance.randbytes(100_000))
    value = [chance.randbytes(1_000_000) for _ in range(1000)]
    with watching_memory():
        variable = sc.broadcast(value)
    print(codedmr_spark.shuffle_reports(sc).broadcasts)
    assert sc.range(1, numSlices=1).map(lambda _: sum(map(zlib.crc32, variable.value))).first() == sum(
        map(zlib.crc32, value)
    )


if __name__ == "__main__":
    if sys.argv[1:] not in (["exchange"], ["broadcast"]):
        sys.exit(__doc__)
    os.environ["PYSPARK_SUBMIT_ARGS"] = "--driver-memory 4g pyspark-shell"
    with application("SQL's cost", MASTER, SETTINGS) as context:
        globals()[sys.argv[1]](SparkSession(context))
