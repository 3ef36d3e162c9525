"""Read an event log in one pass, and keep a few totals for each stage.

Memory grows with the stages and exchanges, never with the tasks. Unknown events are skipped unparsed. A log that is cut
or damaged gives what it has, with a note.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any, Literal

from codedmr_spark.advice.codecs import Cut, decompress
from codedmr_spark.advice.files import LogError, LogFiles
from codedmr_spark.advice.plans import BYTES_METRIC, LoggedExchange, exchanges, has_photon
from codedmr_spark.settings import KEYWORDS, PREFIX

_LONGEST_EVENT = 32 << 20
_LONGEST_NAME = 200
_HANDOVER_SECONDS = 0.1
"""Spark launches a task a little before it logs the end of the one whose core it takes."""
_KIND = re.compile(rb'\{\s*"Event"\s*:\s*"([^"]*)"')
_PYSPARK_REPARTITION = re.compile(r"coalesce at (\w+AccessorImpl\.java|DirectMethodHandleAccessor\.java|<unknown>):")
"""Where the JVM says that an RDD was made, if Py4J asked for it by reflection."""
_SERVERS = re.compile(r"HiveThriftServer2|SparkConnectServer")
_SQL = "org.apache.spark.sql.execution.ui.SparkListenerSQL"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)

Event = dict[str, Any]
Client = Literal["submit", "sql", "server"]
"""The command of ours that would start an application, unless it is a server."""


@dataclass(slots=True)
class LoggedStage:
    """What a stage is, and its tasks' totals over all attempts, as in Spark's UI. Times are in seconds."""

    id: int
    name: str = ""
    splits: int = 0
    parents: tuple[int, ...] = ()
    rdd: int | None = None
    """The id of the RDD that it computes. A skipped stage has that of the stage whose output it reuses."""
    accumulator: int | None = None
    """Which SQL exchange it writes."""
    is_map: bool = False
    is_pyspark: bool = False
    is_photon: bool = False
    """Whether it is of a query, in an application that runs queries on Databricks' own engine."""
    is_special: bool = False
    is_streaming: bool = False
    is_broadcast: bool = False
    """Whether Spark SQL sends its result on to every executor."""
    is_complete: bool = False
    cached_copies: int | None = None
    tasks: int = 0
    tasks_beside_input: int = 0
    tasks_away_from_input: int = 0
    start: float = inf
    end: float = 0.0
    task_seconds: float = 0.0
    wait_seconds: float = 0.0
    input_bytes: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    result_bytes: int = 0
    first_end: float = inf
    first_seconds: float = 0.0
    first_bytes: int = 0
    """The last three are of its first wave: the tasks that began before any had ended."""

    @property
    def warm_up_share(self) -> float:
        """The share of its tasks' time by which the first wave was slower than the rest, for the bytes it wrote."""
        if not (later_bytes := self.written_bytes - self.first_bytes) or not self.task_seconds:
            return 0.0
        steady = (self.task_seconds - self.first_seconds) * self.first_bytes / later_bytes
        return max(0.0, self.first_seconds - steady) / self.task_seconds


@dataclass
class Log:
    """What one application's log says. `servers`, `hosts` and `cores` are those of its largest set of executors."""

    path: Path
    id: str = ""
    name: str = ""
    spark_version: str = ""
    conf: dict[str, str] = field(default_factory=dict)
    hdfs_copies: int = 3
    servers: int = 1
    hosts: int = 1
    cores: int = 1
    start: float = inf
    end: float = 0.0
    is_complete: bool = False
    is_damaged: bool = False
    """Whether its start, or over a tenth of its lines, could not be read."""
    is_coded: bool = False
    """Whether the application ran with us."""
    client: Client = "submit"
    stages: dict[int, LoggedStage] = field(default_factory=dict)
    exchanges: dict[int, LoggedExchange] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """How long the application ran, as far as the log goes."""
        return max(0.0, self.end - self.start)

    def driver_bytes(self, servers: int) -> int:
        """What tasks returned to the driver, and what SQL broadcast of that to so many executors."""
        return sum(stage.result_bytes * (1 + servers * stage.is_broadcast) for stage in self.stages.values())


def read_log(files: LogFiles, on_read: Callable[[int], None] | None = None) -> Log:
    """Read all parts of a log, and tell `on_read` the size of each read. Raises `LogError` if it is none."""
    reader = _Reader(Log(files.path, notes=list(files.notes)))
    for part in files.parts:
        reader.read(part, on_read)
    return reader.finish()


class _Reader:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._events = self._unread = 0
        self._is_cut = self._is_sparks = self._has_started = self._has_photon = False
        self._executors: dict[str, tuple[str, int]] = {}
        self._most_executors: dict[str, tuple[str, int]] = {}
        self._task_hosts: dict[str, str] = {}
        self._filled_caches: set[int] = set()
        self._handlers: dict[str, Callable[[Event], None]] = {
            "SparkListenerLogStart": self._log_start,
            "DBCEventLoggingListenerMetadata": self._log_start,  # Databricks writes it in that one's place.
            "SparkListenerEnvironmentUpdate": self._environment,
            "SparkListenerApplicationStart": self._application_start,
            "SparkListenerApplicationEnd": self._application_end,
            "SparkListenerExecutorAdded": self._executor_added,
            "SparkListenerExecutorRemoved": self._executor_removed,
            "SparkListenerJobStart": self._job_start,
            "SparkListenerStageSubmitted": self._stage_submitted,
            "SparkListenerStageCompleted": self._stage_completed,
            "SparkListenerTaskEnd": self._task_end,
            _SQL + "ExecutionStart": self._plan,
            _SQL + "AdaptiveExecutionUpdate": self._plan,
        }

    def read(self, part: Path, on_read: Callable[[int], None] | None) -> None:
        try:
            for line in _lines(decompress(part, on_read)):
                if not self._take(line):
                    if not self._events:
                        raise LogError(
                            f"{part} is no Spark event log: its first line is not an event in JSON. "
                            "Give what Spark wrote in spark.eventLog.dir, in UTF-8 and under its own name, "
                            "whose ending says how it is compressed."
                        )
                    self._unread += 1
        except Cut:
            self._is_cut = True

    def finish(self) -> Log:
        log = self._log
        if not self._events:
            state = "is not compressed as its name says, or breaks off at once" if self._is_cut else "is empty"
            raise LogError(f"{log.path} {state}. If the application still runs, try again later; else copy it again.")
        if not self._is_sparks:
            raise LogError(f"{log.path} is no Spark event log: it has none of Spark's events. Give what Spark wrote.")
        self._count_executors()
        log.is_damaged = 10 * self._unread > self._events or (log.is_complete and not self._has_started)
        log.is_coded |= not log.conf.keys().isdisjoint(PREFIX + name for name in KEYWORDS)
        if not log.is_complete:
            log.notes.append("The log is cut, or the application is still running. The figures are for what it has.")
        elif self._is_cut:
            log.notes.append("A compressed file of the log is cut or damaged. The figures are for what could be read.")
        if self._unread:
            log.notes.append(f"Lines skipped as cut, damaged or over {_LONGEST_EVENT >> 20} MiB: {self._unread:,}.")
        return log

    def _count_executors(self) -> None:
        known = self._most_executors or {name: (host, 1) for name, host in self._task_hosts.items()}
        if executors := [each for name, each in known.items() if name != "driver" or len(known) == 1]:
            hosts, cores = zip(*executors)
            self._log.servers, self._log.hosts, self._log.cores = len(hosts), len(set(hosts)), sum(cores)

    def _take(self, line: bytes) -> bool:
        """Whether the line was a well-formed event, or one of a kind that does not matter."""
        if not (kind := _KIND.match(line)) or kind[1].decode(errors="replace") in self._handlers:
            try:
                event = json.loads(line.decode("utf-8-sig", errors="replace"))
                if handler := self._handlers.get(event["Event"]):
                    self._is_sparks = True
                    handler(event)
            except _MALFORMED:
                self._events += bool(kind)
                self._is_sparks |= bool(kind)
                return False
        self._events += 1
        return True

    def _log_start(self, event: Event) -> None:
        self._log.spark_version = _text(event["Spark Version"])

    def _environment(self, event: Event) -> None:
        self._log.conf = {name: str(value) for name, value in dict(event["Spark Properties"]).items()}
        if command := dict(event.get("System Properties", {})).get("sun.java.command"):
            self._log.client = "server" if _SERVERS.search(command) else "sql" if "SparkSQLCLI" in command else "submit"
        copies = dict(event.get("Hadoop Properties", {})).get("dfs.replication", 3)
        self._log.hdfs_copies = max(1, int(str(copies)))

    def _application_start(self, event: Event) -> None:
        if self._has_started:
            raise LogError(f"{self._log.path} holds more than one application. Keep each log in a file of its own.")
        self._has_started = True
        self._log.name, self._log.id = _text(event["App Name"]), _text(event.get("App ID", ""))
        self._saw(_seconds(event["Timestamp"]))

    def _application_end(self, event: Event) -> None:
        self._saw(_seconds(event["Timestamp"]))
        self._log.is_complete = True

    def _executor_added(self, event: Event) -> None:
        info = event["Executor Info"]
        self._executors[event["Executor ID"]] = str(info["Host"]), _count(info["Total Cores"])
        if len(self._executors) > len(self._most_executors):
            self._most_executors = dict(self._executors)

    def _executor_removed(self, event: Event) -> None:
        self._executors.pop(event["Executor ID"], None)

    def _job_start(self, event: Event) -> None:
        for info in event["Stage Infos"]:
            self._described(info)

    def _stage_submitted(self, event: Event) -> None:
        info, properties = event["Stage Info"], event.get("Properties") or {}
        stage = self._described(info)
        stage.splits = max(stage.splits, _count(info["Number of Tasks"]))
        stage.name = _text(properties.get("spark.job.description") or info["Stage Name"])
        self._log.is_coded |= stage.name.startswith("codedmr: ")
        stage.is_photon = self._has_photon and "spark.sql.execution.id" in properties
        stage.is_streaming = "sql.streaming.queryId" in properties
        stage.is_broadcast = "broadcast exchange" in properties.get("spark.job.tags", "")
        stage.is_special = bool(info.get("Resource Profile Id")) or any(rdd.get("Barrier") for rdd in info["RDD Info"])
        if caches := _caches(info):
            nearest = max(caches)
            stage.cached_copies = caches[nearest] if nearest in self._filled_caches else 1

    def _stage_completed(self, event: Event) -> None:
        info = event["Stage Info"]
        if "Failure Reason" not in info:
            self._described(info).is_complete = True
            self._filled_caches.update(_caches(info))

    def _task_end(self, event: Event) -> None:
        info, metrics = event["Task Info"], event.get("Task Metrics") or {}
        reading = metrics.get("Shuffle Read Metrics", {})
        start, end = _seconds(info["Launch Time"]), _seconds(info["Finish Time"])
        waited = _seconds(reading.get("Fetch Wait Time", 0))
        read = _count(reading.get("Remote Bytes Read", 0)) + _count(reading.get("Local Bytes Read", 0))
        written = _count(metrics.get("Shuffle Write Metrics", {}).get("Shuffle Bytes Written", 0))
        scanned = _count(metrics.get("Input Metrics", {}).get("Bytes Read", 0))
        returned = _count(metrics.get("Result Size", 0))
        stage = self._stage(event["Stage ID"])
        if event["Task End Reason"]["Reason"] == "Resubmitted":  # Spark repeats the end of a task whose output is lost.
            return
        self._task_hosts[info["Executor ID"]] = str(info["Host"])
        stage.is_map = event["Task Type"] == "ShuffleMapTask" or stage.is_map
        stage.tasks += 1
        stage.tasks_beside_input += info.get("Locality") == "NODE_LOCAL"
        stage.tasks_away_from_input += info.get("Locality") in ("RACK_LOCAL", "ANY")
        stage.input_bytes += scanned
        stage.read_bytes += read
        stage.written_bytes += written
        stage.result_bytes += returned
        if 0 < start <= end:
            stage.start, stage.end = min(stage.start, start), max(stage.end, end)
            stage.task_seconds += end - start
            stage.wait_seconds += min(waited, end - start)
            stage.first_end = min(stage.first_end, end)
            if start < stage.first_end - _HANDOVER_SECONDS:
                stage.first_seconds += end - start
                stage.first_bytes += written
            self._saw(start)
            self._saw(end)
        if stage.is_map and stage.accumulator is None:
            ids = (each["ID"] for each in info.get("Accumulables", ()) if each.get("Name") == BYTES_METRIC)
            stage.accumulator = next(map(_count, ids), None)

    def _plan(self, event: Event) -> None:
        self._log.exchanges.update(exchanges(event["sparkPlanInfo"]))
        self._has_photon = self._has_photon or has_photon(event["sparkPlanInfo"])

    def _described(self, info: Event) -> LoggedStage:
        stage = self._stage(info["Stage ID"])
        stage.parents = tuple(map(_count, info["Parent IDs"]))
        if top := max(info["RDD Info"], key=lambda rdd: _count(rdd["RDD ID"]), default=None):
            stage.rdd, stage.is_pyspark = top["RDD ID"], top["Name"] == "PairwiseRDD"
            stage.is_pyspark |= bool(_PYSPARK_REPARTITION.match(top.get("Callsite", "")))
        return stage

    def _stage(self, number: object) -> LoggedStage:
        key = _count(number)
        return self._log.stages.get(key) or self._log.stages.setdefault(key, LoggedStage(key))

    def _saw(self, time: float) -> None:
        self._log.start, self._log.end = min(self._log.start, time), max(self._log.end, time)


def _lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Each line that is not blank. One that is too long to parse comes as an empty one, as soon as that is known."""
    pending: list[bytes] = []
    size = 0
    for piece in pieces:
        *ended, rest = piece.split(b"\n")
        for end in ended:
            if size <= _LONGEST_EVENT and (line := b"".join([*pending, end]).strip()):
                pending = []
                yield line
            pending, size = [], 0
        if size <= _LONGEST_EVENT:
            pending.append(rest)
            if (size := size + len(rest)) > _LONGEST_EVENT:
                pending = []
                yield b""
    if line := b"".join(pending).strip():
        yield line


def _caches(stage: Event) -> dict[int, int]:
    """How many copies are kept of each cached RDD of a stage."""
    levels = ((rdd["RDD ID"], rdd["Storage Level"]) for rdd in stage["RDD Info"])
    return {key: _count(level["Replication"]) for key, level in levels if level["Use Memory"] or level["Use Disk"]}


def _count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 1 << 63:
        raise ValueError("not a count")
    return value


def _seconds(milliseconds: object) -> float:
    return _count(milliseconds) / 1000


def _text(value: object) -> str:
    return " ".join(str(value).split())[:_LONGEST_NAME]
