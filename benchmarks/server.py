"""Run many coded queries on one Connect server, from several sessions, and show that it does not grow.

    pip install '.[tpch]'
    python benchmarks/server.py [--queries 500] [--sessions 8] [--sql off]

Each session has a redundancy of its own, and is replaced after ten queries. A tenth of the queries are cancelled.
The run fails if an answer is wrong, or if a shuffle has another session's redundancy.
"""

import argparse
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, NoReturn

import psutil
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from codedmr_spark.cli.submission import spark_home

SCRIPTS = Path(sys.executable).parent
MARK = "CODEDMR_SERVER"
ROUNDS, QUERIES_A_SESSION, SAVING_SECONDS = 5, 10, 6


class Server(NamedTuple):
    process: psutil.Process
    port: int
    folder: Path

    def session(self) -> SparkSession:
        return SparkSession.builder.remote(f"sc://127.0.0.1:{self.port}").create()

    def reports(self) -> list[dict]:
        time.sleep(SAVING_SECONDS)
        saved = self.folder / "reports.json"
        return json.loads(saved.read_text()) if saved.exists() else []


@contextmanager
def connect_server(settings: Mapping[str, str]) -> Iterator[Server]:
    """A server with these settings and the lines of `codedmr enable`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    lines = subprocess.check_output([SCRIPTS / "codedmr", "enable"], text=True).splitlines()
    with tempfile.TemporaryDirectory() as folder:
        conf = dict(line.split(" ", 1) for line in lines) | {"spark.codedmr.reports": f"{folder}/reports.json"}
        conf |= {"spark.connect.grpc.binding.port": port, "spark.connect.grpc.binding.address": "127.0.0.1"}
        flags = [f"--conf={name}={value}" for name, value in {"spark.log.level": "ERROR", **conf, **settings}.items()]
        program = "--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"
        variables = os.environ | {"SPARK_HOME": str(spark_home()), MARK: str(port)}
        with psutil.Popen([spark_home() / "bin/spark-submit", *flags, *program], cwd=folder, env=variables) as server:
            try:
                while all(each.laddr.port != port for each in server.net_connections()):
                    if server.poll() is not None:
                        sys.exit("The server did not start.")
                    time.sleep(0.5)
                yield Server(server, port, Path(folder))
            finally:
                server.terminate()


def leave() -> NoReturn:
    """End this process. A client that has outlived its server would go on calling it for minutes."""
    sys.stdout.flush()
    os._exit(0)


def ask(server: Server, session: int, queries: int) -> None:
    """An exchange's number of partitions, which its report has, says which session it was of."""
    spark, partitions = server.session(), 2 + session
    spark.conf.set("spark.codedmr.redundancy", 2 + session % 2)
    for number in range(queries):
        rows = 6000 + number
        query = spark.range(0, rows, 1, 2).repartition(partitions, "id").selectExpr("sum(id)")
        if is_cancelled := number == QUERIES_A_SESSION // 2:
            threading.Timer(0.2 * (1 + session), spark.interruptAll).start()
        started = time.monotonic()
        try:
            if query.first()[0] != rows * (rows - 1) // 2:
                sys.exit("An answer is wrong.")
        except PySparkException:
            if not is_cancelled:
                raise
        time.sleep(is_cancelled * max(0.0, 0.2 * (2 + session) - (time.monotonic() - started)))
    spark.stop()


def usage(server: Server) -> str:
    """Agents' parents end, so every Python is found by the variable that the server was given."""
    pythons = [
        each
        for each in psutil.process_iter(["name", "environ", "cmdline"])
        if each.info["name"].startswith("python") and (each.info["environ"] or {}).get(MARK) == str(server.port)
    ]
    planners = [each for each in pythons if "planner.main()" in " ".join(each.info["cmdline"])]
    groups = [server.process], planners, [each for each in pythons if each not in planners]
    cells = [
        f"{sum(each.memory_full_info().pss for each in group) / 1e6:.0f} MB, "
        f"{sum(each.num_threads() for each in group)} threads, {sum(each.num_fds() for each in group)} open"
        for group in groups
    ]
    stores = {each.cwd() for each in pythons if "supervisor" in " ".join(each.info["cmdline"])}
    return " | ".join([*cells, str(sum(len(names) for store in stores for _, _, names in os.walk(store)))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--queries", type=int, default=500)
    parser.add_argument("--sessions", type=int, default=8)
    parser.add_argument("--sql", default="always", help="off shows how Spark itself grows")
    options = parser.parse_args()
    settings = {"spark.master": "local[2]", "spark.codedmr.sql": options.sql, "spark.driver.memory": "768m"}
    settings |= {
        "spark.ui.retainedStages": "100",
        "spark.ui.retainedJobs": "100",
        "spark.sql.ui.retainedExecutions": "50",
    }
    print("| queries | the JVM | the planner | agents and workers | stored files |\n" + "|---" * 5 + "|")
    with connect_server(settings) as server, ThreadPoolExecutor(options.sessions) as pool:
        janitor = server.session()
        turns = options.queries // ROUNDS // QUERIES_A_SESSION
        for done in range(1, ROUNDS + 1):
            list(pool.map(lambda turn: ask(server, turn % options.sessions, QUERIES_A_SESSION), range(turns)))
            janitor.sql("select java_method('java.lang.System', 'gc')").collect()  # Spark frees shuffles then.
            reports = server.reports()
            print(f"| {done * turns * QUERIES_A_SESSION} | {usage(server)} |", flush=True)
    ran = [each for each in reports if each["ran"]]
    if any(each["redundancy"] != 2 + int(re.search(r"(\d+)\)", each["name"])[1]) % 2 for each in ran):
        sys.exit("A shuffle has another session's redundancy.")
    print(f"{len(ran)} of {len(reports)} shuffles were coded, each at its own session's redundancy.")
    leave()
