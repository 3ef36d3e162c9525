"""An application whose processes can be found and harmed, and jobs on it that can be held in any phase."""

import json
import os
import tempfile
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Thread

import psutil
from faults import jobs
from pyspark import cloudpickle

from codedmr_spark import coded, shuffle_report
from codedmr_spark.jvm import driver
from codedmr_spark.shuffle.application import Application
from codedmr_spark.transport.agent import launch
from codedmr_spark.transport.messages import Address, GetCounters

import support

cloudpickle.register_pickle_by_value(jobs)

EXECUTORS = 3
MASTER = f"local-cluster[{EXECUTORS},1,1024]"
SMALL, LARGE = 30_000, 2_000_000
"""Bytes in a split. Under the rate cap, the exchange of large ones takes about two seconds."""
PATIENCE = 240
"""Only a hang takes this many seconds."""
SETTINGS = {
    "spark.codedmr.rate": "1600kbit",
    "spark.codedmr.timeout": "3s",
    "spark.codedmr.wait": f"{PATIENCE}s",
    "spark.deploy.maxExecutorRetries": "-1",
    # A dead executor's shuffle files are out of reach at once, as they are on another host.
    "spark.shuffle.readHostLocalDisk": "false",
    "spark.shuffle.io.maxRetries": "0",
}

_stock_answers = {}


def eventually(condition):
    return support.eventually(condition, PATIENCE)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _with_argument(processes, argument):
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if argument in process.cmdline():
                found.append(process)
    return found


def agent_processes(ancestor):
    """Supervisors and agents. They outlive the worker that started them, so they are known by their owner's id."""
    owners = {str(each.pid) for each in [ancestor, *ancestor.children(recursive=True)]}
    found = []
    for process in _with_argument(psutil.process_iter(), launch.SUPERVISOR):
        with suppress(psutil.Error):
            if owners.intersection(process.cmdline()[-1:]):  # One that has just died has no arguments.
                found.append(process)
    return found


@dataclass
class Server:
    id: str
    executor: psutil.Process
    supervisor: psutil.Process
    agent: psutil.Process
    store: Path
    address: Address


def servers_under(ancestor):
    """In the order of the roster, so the first has the planning agent."""
    found = []
    for executor in _with_argument(ancestor.children(recursive=True), "--executor-id"):
        with suppress(psutil.Error, OSError, ValueError):
            pair = agent_processes(executor)
            (agent,) = (each for each in pair if each.parent() in pair)
            arguments, store = executor.cmdline(), Path(agent.cwd())
            address = Address(*json.loads((store / "alive").read_text()))
            number = arguments[arguments.index("--executor-id") + 1]
            found.append(Server(number, executor, agent.parent(), agent, store, address))
    return sorted(found, key=lambda server: int(server.id))


class Rig:
    def __init__(self, sc, folder, ancestor=None):
        self.sc, self.folder = sc, folder
        self.app = Application.of(sc)
        self._ancestor = ancestor or psutil.Process()
        self._jobs, self._leaving = [], set()
        self.wait_for_pins("120s")

    def wait_for_pins(self, time):
        """A long wait puts each task where it was pinned. Kills need a short one: Spark waits for the dead too."""
        self.sc._conf.set("spark.locality.wait", time)

    def await_executors(self):
        eventually(lambda: len(driver.executors(self.sc).keys() - self._leaving) == EXECUTORS)

    def servers(self, at_least=EXECUTORS):
        return eventually(lambda: len(found := servers_under(self._ancestor)) >= at_least and found)

    def kill_executor(self, server):
        server.executor.kill()
        eventually(lambda: server.id not in driver.executors(self.sc))

    def decommission(self, server):
        """Have Spark move the executor's shuffle files to others once its tasks are done, and then replace it."""
        jvm = self.sc._jvm
        why = jvm.org.apache.spark.scheduler.ExecutorDecommissionInfo("a test", jvm.scala.Option.empty())
        assert self.sc._jsc.sc().schedulerBackend().decommissionExecutor(server.id, why, False, False)
        self._leaving.add(server.id)

    def counters(self, server, shuffle):
        with suppress(OSError):
            return self.app.cluster.client.call(server.address, GetCounters(shuffle))
        return None

    def source(self, folder, size):
        splits = self.sc.parallelize(range(jobs.SPLITS), jobs.SPLITS)
        return splits.mapPartitionsWithIndex(partial(jobs.records, str(folder), size))

    def unrepeatable(self):
        return self.sc.parallelize(range(jobs.SPLITS), jobs.SPLITS).mapPartitionsWithIndex(jobs.unrepeatable)

    def stock_answer(self, size):
        if size not in _stock_answers:
            shuffled = self.source(self.folder, size).partitionBy(jobs.PARTITIONS)
            _stock_answers[size] = shuffled.mapPartitions(partial(jobs.fingerprint, str(self.folder))).collect()
        return _stock_answers[size]

    def job(self, size=SMALL, shut=(), **keywords):
        self._jobs.append(Job(self, size, shut, keywords))
        return self._jobs[-1]

    def close(self):
        for job in self._jobs:
            job.open("map", "reduce", "end")
        if not driver.is_stopped(self.sc):
            self.sc.cancelAllJobs()


def in_background(action):
    future = Future()

    def run():
        try:
            future.set_result(action())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


class Job:
    """A coded shuffle. Its tasks wait at each shut gate: `map`, `reduce` after one record, and `end` after all."""

    def __init__(self, rig, size, shut, keywords):
        self._rig, self._size, self._keywords = rig, size, keywords
        self.folder = Path(tempfile.mkdtemp(dir=rig.folder))
        self.rdd = self.future = None
        for gate in shut:
            (self.folder / gate).touch()

    def build(self):
        if self.rdd is None:
            source = self._rig.source(self.folder, self._size)  # Each of its replicas must show itself at the gate.
            shuffled = coded(source, pure=True, **self._keywords).partitionBy(jobs.PARTITIONS)
            self.rdd = shuffled.mapPartitions(partial(jobs.fingerprint, str(self.folder)))
        return self

    @property
    def number(self):
        return self._rig.app.find(self.rdd).number

    def start(self):
        self.future = in_background(lambda: self.build().rdd.collect())
        return self

    def arrivals(self, gate):
        return list(self.folder.glob(f"{gate}-*"))

    def reach(self, phase):
        """Wait until every executor is at that gate or, for `exchange`, until some coded bytes have been sent."""
        servers = self._rig.servers() if phase == "exchange" else []

        def is_there():
            assert not self.future.done(), f"the job ended before its {phase}: {self.future.exception()}"
            if phase == "exchange":
                return self.sent(servers)
            return len(self.arrivals(phase)) >= EXECUTORS

        eventually(is_there)

    def sent(self, servers):
        counted = [self._rig.counters(server, self.number) for server in servers]
        return sum(each.coded_bytes for each in counted if each)

    def open(self, *gates):
        for gate in gates:
            (self.folder / gate).unlink(missing_ok=True)

    def answer(self):
        self.open("map", "reduce", "end")
        return (self.future or self.start().future).result(PATIENCE)

    def is_right(self):
        return self.answer() == self._rig.stock_answer(self._size)

    def report(self):
        return shuffle_report(self.rdd)

    def fallbacks(self):
        return {fallback.code for fallback in self.report().fallbacks}

    def copies(self, servers):
        """The files of each parcel, by its name."""
        found = {}
        for server in servers:
            for path in sorted((server.store / str(self.number)).glob("*")):
                if "." not in path.name:
                    found.setdefault(path.name, []).append(path)
        return found


def damage(path):
    """Change the last byte, which lies in a block."""
    with open(path, "r+b") as file:
        file.seek(-1, os.SEEK_END)
        byte = file.read(1)[0]
        file.seek(-1, os.SEEK_END)
        file.write(bytes([byte ^ 1]))
