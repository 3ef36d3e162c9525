"""Helpers that tests import."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest
from pyspark import SparkConf, SparkContext

ROOT = Path(__file__).parent.parent
MASTER = os.environ.get("CODEDMR_TEST_MASTER", "local-cluster[4,1,1024]")
CHEAP_MASTER = os.environ.get("CODEDMR_TEST_MASTER", "local[2]")
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"

os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
if MASTER.startswith("local"):
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")

_running = {}


def context(master, settings=None):
    """A context whose executors have all started. It is reused until a test asks for a different one."""
    key = (master, tuple(sorted((settings or {}).items())))
    if key in _running and _running[key]._jsc is not None:
        return _running[key]
    stop_context()
    conf = SparkConf().setMaster(master).setAppName("tests")
    conf.set("spark.ui.enabled", "false").set("spark.ui.showConsoleProgress", "false")
    conf.set("spark.python.unix.domain.socket.enabled", "true").set("spark.log.level", "ERROR")
    conf.set("spark.driver.extraJavaOptions", QUICK_JVM).set("spark.executor.extraJavaOptions", QUICK_JVM)
    if cluster := re.match(r"local-cluster\[(\d+), *(\d+)", master):
        conf.set("spark.cores.max", int(cluster[1]) * int(cluster[2]))
        conf.set("spark.scheduler.minRegisteredResourcesRatio", 1)
        conf.set("spark.scheduler.maxRegisteredResourcesWaitingTime", "180s")
    conf.setAll(key[1])
    _running[key] = SparkContext(conf=conf)
    return _running[key]


def stop_context():
    while _running:
        _running.popitem()[1].stop()
    if SparkContext._jvm is not None:
        # The first context's settings became properties of the JVM, and would leak into the next.
        properties = SparkContext._jvm.System.getProperties()
        for name in list(properties.stringPropertyNames()):
            if name.startswith("spark."):
                properties.remove(name)


def require_lab():
    if os.geteuid() or not all(map(shutil.which, ["ip", "tc", "nft", "ethtool", "nsenter"])):
        pytest.skip("a lab of namespaces needs root, iproute2, nftables, ethtool and nsenter")


def run_in_lab(module, folder, network, **variables):
    """Run a module of scenarios as the driver of a cluster of namespaces, and return the outcomes that it saved."""
    require_lab()
    stop_context()
    environment = {
        **os.environ,
        "LAB_PREFIX": f"tests{os.getpid()}",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
        "SPARK_DAEMON_JAVA_OPTS": QUICK_JVM,
        **variables,
    }
    command = [ROOT / "lab/cluster.sh", *network.split(), sys.executable, "-m", module, folder]
    with subprocess.Popen(command, env=environment) as lab:
        try:
            assert lab.wait() == 0
        finally:
            lab.terminate()  # It then removes the lab.
    return json.loads((folder / "outcomes.json").read_text())


def python_without_package(folder):
    """A script that runs a Python with only the dependencies of executors."""
    (bare := folder / "bare").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if entry.name.startswith(("_cffi", "cryptography", "msgspec", "numpy", "pyarrow", "typing_extensions")):
            (bare / entry.name).symlink_to(entry)
    python, leave_checkout = folder / "python", "[ -d codedmr_spark ] && cd /"
    python.write_text(f'#!/bin/sh\n{leave_checkout}\nPYTHONPATH="$PYTHONPATH:{bare}" exec "{sys.executable}" -S "$@"\n')
    python.chmod(0o755)
    assert b"No module named" in subprocess.run([python, "-c", "import codedmr_spark"], capture_output=True).stderr
    return python


def eventually(condition, seconds=60):
    """Wait until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return value
