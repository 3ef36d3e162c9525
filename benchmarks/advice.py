"""Hold `codedmr plan --event-log` to coded runs in the shaped network. Needs root, and the `tpch` extra.

    python benchmarks/advice.py [CASE...]

Each job runs once on stock Spark, as an application of its own. `plan` gets that log with the link's rate and shape,
and nothing else. The job then runs under `install()`, with the settings that were advised. Times are of the whole
application, as its log has them, and bytes are the kernel's. The same log is also assessed for a link of 10 Gbit/s.
The logs are kept if $KEEP_LOGS names a folder.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import tpch
from pyspark import SparkContext
from pyspark.sql import SparkSession

import codedmr_spark
from codedmr_spark.bench import lab
from codedmr_spark.bench.workloads import WORKLOADS, Size, read_text
from codedmr_spark.cluster.session import application

ROOT = Path(__file__).resolve().parent.parent
RECORDS = 1_500_000


class Case(NamedTuple):
    workload: str
    servers: int = 4
    splits: int = 12
    shape: str = "shared"
    rate: str = "25mbit"
    queue: str = "100ms"
    flags: str = "--network shared"


CASES = {
    "groupByKey": Case("groupByKey"),
    "tpch-18": Case("tpch-18", rate="5mbit", queue="300ms"),
    "hdfs-sort": Case("hdfs-sort", 6, 30),
    "zones": Case("groupByKey", 6, 30, "zoned", flags="--network shared --zones 3 --no-multicast"),
    "wordcount": Case("wordcount"),
}


def size_of(case: Case) -> Size:
    text = read_text(None) if case.workload == "wordcount" else ""
    return Size(RECORDS, 4, case.splits, case.servers, text, hdfs=f"{os.environ.get('LAB_HDFS')}/advice")


def run_job(sc: SparkContext, case: Case) -> object:
    if case.workload == "tpch-18":
        spark = SparkSession(sc)
        tpch.TPCH.attach(spark)
        return repr(spark.sql(tpch.TPCH.texts()[18]).collect())
    if case.workload == "hdfs-sort":
        lines = sc.textFile(f"{size_of(case).hdfs}/{RECORDS}", 1, use_unicode=False)
        return lines.map(lambda line: (line[:10], line[10:])).sortByKey(numPartitions=case.servers).count()
    return WORKLOADS[case.workload](sc, size_of(case))(lambda data: data)[0]


def step(name: str, logs: str, settings: dict[str, str]) -> None:
    """One application: it loads the input if `logs` is empty, and else runs the job and prints its answer and bytes."""
    case = CASES[name]
    conf = tpch.SETTINGS | {"spark.eventLog.enabled": str(bool(logs)), "spark.eventLog.dir": logs} | settings
    with application(name, os.environ["LAB_MASTER"], conf) as sc:
        if not logs:
            with lab.full_speed():
                WORKLOADS[case.workload](sc, size_of(case))
            return
        if settings:
            codedmr_spark.install()
        before = lab.kernel_bytes()
        print(json.dumps([run_job(sc, case), lab.kernel_bytes() - before]))
        if settings:
            print(*codedmr_spark.shuffle_reports(sc), sep="\n", file=sys.stderr)


def output_of(*arguments: object) -> object:
    return json.loads(subprocess.check_output([sys.executable, *map(str, arguments)]) or "null")


def plan(logs: Path, case: Case, rate: str) -> dict:
    flags = f"--json --link-rate {rate} {case.flags}".split()
    return output_of("-m", "codedmr_spark", "plan", "--event-log", logs, *flags)


def compare(name: str, folder: Path) -> str:
    case, stock, ours = CASES[name], folder / "stock", folder / "ours"
    stock.mkdir(parents=True)
    ours.mkdir()
    if case.workload == "hdfs-sort":
        output_of(__file__, "--step", name, "", "{}")
    answer, _ = output_of(__file__, "--step", name, stock, "{}")
    found, fast = plan(stock, case, case.rate), plan(stock, case, "10gbit")["advice"]["redundancy"]
    advice = found["advice"]
    row = f"| {name} | {found['logged_seconds']:.1f} | {advice['redundancy']} | {fast} |"
    if (advice["redundancy"] or 1) == 1:
        return row
    coded_answer, sent = output_of(__file__, "--step", name, ours, json.dumps(found["settings"]))
    if coded_answer != answer:
        sys.exit(f"{name} gave another answer than Spark's.")
    seconds = plan(ours, case, case.rate)["logged_seconds"]
    times = f"{advice['seconds']:.1f} | {seconds:.1f} | {advice['seconds'] / seconds - 1:+.0%}"
    return f"{row} {times} | {advice['bytes'] / 1e6:.1f} | {sent / 1e6:.1f} | {advice['bytes'] / sent - 1:+.0%} |"


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--step"]:
        step(arguments[1], arguments[2], json.loads(arguments[3]))
    elif not set(arguments) <= CASES.keys():
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    elif "LAB_MASTER" in os.environ:
        with tempfile.TemporaryDirectory() as folder:
            print(compare(arguments[0], Path(os.environ.get("KEEP_LOGS", folder), arguments[0])), flush=True)
    else:
        tpch.TPCH.generate()
        print(
            "| case | Spark, s | r | r at 10 Gbit/s | predicted, s | run, s | error | predicted, MB | run, MB | error |"
        )
        for name in arguments or CASES:
            case = CASES[name]
            cluster = [ROOT / "lab/cluster.sh", str(case.servers), case.shape, case.rate, "0"]
            environment = os.environ | {"LAB_QUEUE": case.queue, "PYSPARK_PYTHON": sys.executable}
            environment |= {"LAB_HDFS": "1"} if case.workload == "hdfs-sort" else {}
            subprocess.run([*cluster, sys.executable, __file__, name], env=environment, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
