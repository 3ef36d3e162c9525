"""Run Spark's own commands and servers, as a user would, under a `spark-defaults.conf` of the test's."""

import json
import os
import socket
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import psutil

import support

SCRIPTS = Path(sysconfig.get_path("scripts"))
QUERY = (
    "select /*+ merge(a) */ count(*), sum(hash(a.id, text)) from range(0, 120000, 1, 6) a "
    "join (select id, md5(string(id)) text from range(0, 60000, 1, 6)) b on pmod(xxhash64(a.id), 60000) = b.id"
)
"""It has two exchanges that can be coded, and one that is Spark's."""


def environment(**variables):
    path = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
    quiet = "ignore:PySpark does not yet"  # spark-submit puts PySpark's warnings in the output.
    return os.environ | {"PATH": path, "SPARK_SUBMIT_OPTS": support.QUICK_JVM, "PYTHONWARNINGS": quiet, **variables}


def run(*command, folder=None, typed=None, **variables):
    words = list(map(str, command))
    return subprocess.run(words, cwd=folder, input=typed, capture_output=True, text=True, env=environment(**variables))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def planner_of(process):
    children = (each for each in psutil.Process(process.pid).children() if each.status() != psutil.STATUS_ZOMBIE)
    [planner] = [each for each in children if "planner.main()" in " ".join(each.cmdline())]
    return planner


class Installation:
    """All executors are on one host here, where nothing gains, so `sql=always` stands for a slow network."""

    def __init__(self, folder, lines):
        self.folder, self._reports = folder, folder / "reports.json"
        (folder / "spark-defaults.conf").write_text(
            f"""spark.master local[2]
            spark.ui.enabled false
            spark.log.level WARN
            spark.sql.shuffle.partitions 4
            spark.codedmr.sql always
            spark.codedmr.reports {self._reports}
            {lines}""",
            encoding="utf-8",
        )

    def run(self, *command, typed=None, **variables):
        return run(*command, folder=self.folder, typed=typed, SPARK_CONF_DIR=str(self.folder), **variables)

    @contextmanager
    def serving(self, port, *command):
        """A server that listens on this port. Its standard error goes to `errors`, and nothing may outlive it."""
        variables = environment(SPARK_CONF_DIR=str(self.folder), PYSPARK_PYTHON=sys.executable)
        with (
            (self.folder / "errors").open("w") as errors,
            subprocess.Popen(list(map(str, command)), cwd=self.folder, env=variables, stderr=errors) as server,
        ):

            def listens():
                assert server.poll() is None, self.errors
                return any(each.laddr.port == port for each in psutil.Process(server.pid).net_connections())

            try:
                support.eventually(listens, 180)
                yield server
                family = psutil.Process(server.pid).children(recursive=True)
            finally:
                server.terminate()
        assert not [each for each in psutil.wait_procs(family, 30)[1] if each.status() != psutil.STATUS_ZOMBIE]

    @property
    def errors(self):
        return (self.folder / "errors").read_text()

    @property
    def reports(self):
        return json.loads(self._reports.read_text())

    @property
    def coded(self):
        """The reports of the shuffles in which replicas saved bytes."""
        return [
            each
            for each in self.reports
            if 0 < each["coded_bytes"] < each["conventional_bytes"] and each["redundancy"] > 1
        ]
