"""The process that decides for a driver with no Python of ours. `java/Plugin/Planner.java` starts it, and watches it.

It joins that JVM as a PySpark driver would, and hands it the SQL rule. It must never stop the JVM's context.
"""

import ctypes
import os
import select
import signal
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

_BEAT_SECONDS = 1.0
_SAVING_SECONDS = 5.0
_MOST_REPORTS = 1000
"""A server runs for months, so it remembers only its latest shuffles."""
_PR_SET_PDEATHSIG = 1


def main() -> NoReturn:
    """Serve until the JVM closes our standard input."""
    os.setsid()  # Ctrl-C in a shell is for its query.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_beat, daemon=True).start()
    _prefer_sparks_own_pyspark()
    os.environ.pop("SPARK_CONNECT_MODE_ENABLED", None)
    os.environ["PYSPARK_PIN_THREAD"] = "true"
    _serve()
    os._exit(0)  # Py4J's threads wait for a JVM that is waiting for us.


def _beat() -> None:
    try:
        while os.write(1, b"\n"):
            time.sleep(_BEAT_SECONDS)
    finally:
        os._exit(1)  # The JVM is gone.


def _prefer_sparks_own_pyspark() -> None:
    """Its archives fit the JVM for certain, but load slowly. They are needless if Spark is this Python's own."""
    spec, home = find_spec("pyspark"), Path(os.environ.get("SPARK_HOME", "")).resolve()
    if not (spec and spec.origin and home in Path(spec.origin).resolve().parents):
        sys.path[:0] = map(str, home.glob("python/lib/*.zip"))


def _serve() -> None:
    from pyspark import SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway

    from codedmr_spark.broadcast.courier import Courier
    from codedmr_spark.cluster import console
    from codedmr_spark.errors import SettingsError
    from codedmr_spark.plugin.closing import sum_up
    from codedmr_spark.settings import check_conf
    from codedmr_spark.sql.coding import SqlCoding

    gateway: Any = launch_gateway()  # type: ignore[no-untyped-call]
    planner, conf = gateway.entry_point, SparkConf(_jconf=gateway.entry_point.conf())
    try:
        check_conf(dict(conf.getAll()))
    except SettingsError as error:
        planner.giveUp(str(error))
        return
    os.environ["PYSPARK_PYTHON"] = conf.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON", sys.executable)
    sc = SparkContext(gateway=gateway, jsc=gateway.jvm.JavaSparkContext(context := planner.context()), conf=conf)
    sc.accumulator(0)  # It stands for any that a Python driver without our package has made.
    console.route_warnings(only_there=True)
    SqlCoding.installed = Courier.installed = {}
    Courier.serve(sc)
    coding = SqlCoding.of(sc)
    coding.app.history.most = _MOST_REPORTS
    planner.serve(coding.rule.installed_in_jvm())
    saved = None
    while not select.select([sys.stdin], [], [], _SAVING_SECONDS)[0]:
        if (jobs := (context.dagScheduler().numTotalJobs(), sc.statusTracker().getActiveJobsIds())) != saved:
            coding.app.save_reports()
            saved = jobs
    coding.app.cleaner.stop()
    sum_up([coding.app])
