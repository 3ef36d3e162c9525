"""What users' code does outside the job happens as often as on Spark, and code that does nothing there is coded."""

import os
import sqlite3
import sys
import tempfile
import threading
import types
from contextlib import closing, suppress
from dataclasses import replace
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from operator import add

import pytest
from pyspark import TaskContext
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, install, shuffle_report, uninstall
from codedmr_spark.shuffle.application import Application

from oracle import fallbacks, same_as_spark

slow, short = pytest.mark.slow, pytest.mark.short


def logging_to(path):
    """A function that appends its argument to a file and returns it, and that tries until it has."""

    def log(record):
        while True:
            with suppress(BaseException), open(path, "a") as file:
                file.write(f"{record}\n")
                return record

    return log


def assert_ran_once(result):
    report = shuffle_report(result)
    assert (report.redundancy, fallbacks(result)) == (1, ["map-has-effects"]), report


@pytest.fixture
def pairs(sc):
    return sc.parallelize([(n % 5, n) for n in range(60)], 4)


@pytest.fixture
def posts():
    """The address of a web server, and the bodies that it has been sent."""
    bodies = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response_only(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address, bodies
        server.shutdown()


def test_replicas_that_share_a_child_each_get_their_own_split_context_and_closure(sc):
    seen = []

    def label(split, numbers):
        seen.append(split)
        return [(n % 7, (split, TaskContext.get().partitionId(), len(seen))) for n in numbers]

    pairs = sc.parallelize(range(480), 24).mapPartitionsWithIndex(label)
    result = coded(pairs, redundancy=3).groupByKey(4)
    assert sorted(result.mapValues(sorted).collect()) == sorted(pairs.groupByKey(4).mapValues(sorted).collect())
    assert (shuffle_report(result).redundancy, fallbacks(result)) == (3, [])


def test_inserts_and_posts_happen_once_under_install(sc, tmp_path, posts):
    (address, bodies), path = posts, str(tmp_path / "orders.db")

    def save(numbers):
        for n in (numbers := list(numbers))[::10]:
            with closing(HTTPConnection(*address)) as web:
                web.request("POST", "/", str(n))
                web.getresponse()
        with closing(sqlite3.connect(path, timeout=60)) as database, database:
            database.executemany("insert into orders values (?)", [(n,) for n in numbers])
        return [(n % 3, 1) for n in numbers]

    with closing(sqlite3.connect(path)) as database:
        database.execute("create table orders (id)")
        install(redundancy=3)
        try:
            counts = sc.range(1200, numSlices=6).mapPartitions(save).reduceByKey(add)
        finally:
            uninstall()
        assert counts.collectAsMap() == dict.fromkeys(range(3), 400)
        assert (database.execute("select count(*) from orders").fetchone(), len(bodies)) == ((1200,), 120)
    assert_ran_once(counts)
    assert "tried to use the network" in str(shuffle_report(counts))


@short
def test_map_that_emits_only_what_it_found_new_counts_everything(sc, tmp_path):
    path = str(tmp_path / "seen.db")

    def new(numbers):
        with closing(sqlite3.connect(path, timeout=60)) as database, database:
            return [(0, 1) for n in numbers if database.execute("insert or ignore into seen values (?)", [n]).rowcount]

    with closing(sqlite3.connect(path)) as database:
        database.execute("create table seen (id primary key)")
    assert coded(sc.range(1200, numSlices=8).mapPartitions(new)).reduceByKey(add).collect() == [(0, 1200)]


def through_a_handle_of_the_worker(via, pairs, path):
    def log(pair):
        held = vars(sys.modules.setdefault("held_by_tests", types.ModuleType("held")))
        held[path] = held.get(path) or open(path, "a", buffering=1)  # noqa: SIM115
        return held[path].write(f"{pair}\n") and pair

    pairs.map(log).count()
    return via(pairs.map(log)).groupByKey()


class Buffering:
    """Writes a line as it is unpickled, and those of its records as it is dropped."""

    def __init__(self, path):
        self.path, self.lines = path, None

    def __setstate__(self, state):
        self.path, self.lines = state["path"], []
        logging_to(self.path)("opened")

    def __call__(self, pair):
        self.lines.append(pair)
        return pair

    def __del__(self):
        for line in self.lines or ():
            logging_to(self.path)(line)


JOBS = {
    "in an object's hooks": lambda via, pairs, path: via(pairs.map(Buffering(path))).groupByKey(),
    "in hooks beneath a union": lambda via, pairs, path: via(pairs.map(Buffering(path)).union(pairs)).groupByKey(2),
    "beneath a union": lambda via, pairs, path: via(pairs.map(logging_to(path)).union(pairs)).groupByKey(2),
    "in a combiner": lambda via, pairs, path: via(pairs).foldByKey(0, lambda a, b: logging_to(path)(0) + a + b),
    "before a sort": lambda via, pairs, path: via(pairs.map(logging_to(path))).sortByKey(numPartitions=2),
    "through a pipe": lambda via, pairs, path: via(pairs.map(str).pipe(f"tee -a {path}")).distinct(),
    "through a handle of the worker": through_a_handle_of_the_worker,
    "between two shuffles": lambda via, pairs, path: via(via(pairs).partitionBy(2).map(logging_to(path))).groupByKey(),
}


def lines_written(job, via, pairs, path):
    result = job(via, pairs, str(path))
    return result, (result.count(), len(path.read_text().splitlines()))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=short if name == "beneath a union" else slow if name[0] in "it" else ())
        for name in JOBS
    ],
)
def test_effect_happens_as_often_as_on_spark(pairs, tmp_path, name):
    _, expected = lines_written(JOBS[name], lambda rdd: rdd, pairs, tmp_path / "spark")
    result, found = lines_written(JOBS[name], coded, pairs, tmp_path / "ours")
    assert found == expected
    assert_ran_once(result)


@slow
@pytest.mark.parametrize("keywords", [{"assignment": 4}, {"transport": "broadcast"}], ids=str)
def test_effect_happens_once_under_any_settings(pairs, tmp_path, keywords):
    groups = coded(pairs.map(logging_to(str(tmp_path / "log"))), **keywords).groupByKey()
    assert (groups.count(), len((tmp_path / "log").read_text().splitlines())) == (5, 60)
    assert_ran_once(groups)


@short
def test_map_that_reads_prints_and_pipes_is_coded(sc, pairs, tmp_path):
    (names := tmp_path / "names").write_text("even odd")

    def named(pair):
        with tempfile.TemporaryFile("w") as scratch:
            print("mapping", pair, scratch.write("x"))
        return f"{names.read_text().split()[pair[1] % 2]} {pair[0]}"

    same_as_spark(lambda via: via(pairs.map(named).pipe("sort -r").map(str.split).map(tuple)).groupByKey(), sparse=True)


@slow
def test_coded_result_beneath_a_union_is_read_by_guarded_replicas(pairs):
    same_as_spark(lambda via: via(via(pairs).reduceByKey(add, 2).mapValues(str).union(pairs)).groupByKey(), sparse=True)


def test_replica_that_fails_where_the_first_did_not_is_given_up(pairs):
    def only_first(pair):
        return 1 / 0 if os.environ["SPARK_LOCAL_DIRS"].endswith(".replica") else pair

    groups = coded(pairs.map(only_first)).groupByKey()
    assert (groups.count(), fallbacks(groups)) == (5, ["replica-failed"])
    assert "ZeroDivisionError" in str(shuffle_report(groups))


def test_without_a_guard_the_map_runs_once_and_the_report_says_why(sc, pairs, tmp_path, monkeypatch):
    app, servers = Application.of(sc), Application.servers
    monkeypatch.setattr(app, "servers", lambda given: replace(servers(app, given), guard_problem="it needs Linux"))
    groups = coded(pairs.map(logging_to(str(tmp_path / "log")))).groupByKey()
    assert (groups.count(), len((tmp_path / "log").read_text().splitlines())) == (5, 60)
    assert (shuffle_report(groups).redundancy, fallbacks(groups)) == (1, ["guard-unavailable"])
    assert "it needs Linux" in str(shuffle_report(groups))


@pytest.mark.parametrize(
    "how", [pytest.param("udf", marks=short), *(pytest.param(how, marks=slow) for how in ("batches", "rdd"))]
)
def test_python_in_a_query_acts_once(sc, tmp_path, how):
    log, rows = logging_to(str(tmp_path / "log")), SparkSession(sc).range(0, 40, 1, 4)
    if how == "batches":
        rows = rows.mapInArrow(lambda batches: ([*map(log, each["id"])] and each for each in batches), "id long")
    else:
        rows = rows.select(F.udf(log, "long")("id").alias("id"))
    result = coded(rows.rdd).groupBy(lambda row: row.id) if how == "rdd" else coded(rows).repartition(3, "id")
    assert (len(result.collect()), len((tmp_path / "log").read_text().splitlines())) == (40, 40)
    assert_ran_once(result)
    assert f"tried to write to {tmp_path / 'log'}" in str(shuffle_report(result))


HARMLESS = {
    "udf": lambda rows: rows.select(F.udf(lambda n: n * n, "long")("id").alias("id")),
    "pickled udf": lambda rows: rows.select(F.udf(lambda n: n * n, "long", useArrow=False)("id").alias("id")),
    "pandas udf": lambda rows: rows.select(F.pandas_udf(lambda n: n * n, "long")("id").alias("id")),
    "batches": lambda rows: rows.mapInArrow(lambda batches: batches, "id long"),
    "frames": lambda rows: rows.mapInPandas(lambda frames: (each * 2 for each in frames), "id long"),
}


@pytest.mark.parametrize("how", [pytest.param(how, marks=short if how == "udf" else slow) for how in HARMLESS])
def test_python_in_a_query_that_only_computes_is_coded(sc, how):
    rows = HARMLESS[how](SparkSession(sc).range(0, 600, 1, 12))
    ours = coded(rows).repartition(3, "id")
    assert sorted(ours.collect()) == sorted(rows.collect())
    assert (shuffle_report(ours).redundancy, fallbacks(ours)) == (2, [])
    assert shuffle_report(ours).ran


@pytest.mark.parametrize("as_rdd", [False, pytest.param(True, marks=slow)])
def test_code_in_the_jvm_is_not_repeated(sc, tmp_path, as_rdd):
    call = f"java_method('org.apache.spark.util.Utils', 'createDirectory', '{tmp_path}', 'made')"
    rows = SparkSession(sc).range(0, 8, 1, 4).selectExpr("id", f"{call} is null as none")
    result = coded(rows.rdd).distinct() if as_rdd else coded(rows).repartition(3, "id")
    assert (len(result.collect()), len(list(tmp_path.iterdir()))) == (8, 8)
    assert (shuffle_report(result).redundancy, fallbacks(result)) == (1, ["guard-unavailable"])


@slow
def test_udf_that_spins_for_what_the_first_replica_used_up_is_given_up(sc, tmp_path):
    def take_ticket(n):
        while not (ticket := tmp_path / str(n)).exists():
            pass
        ticket.unlink()
        return n

    (tmp_path / "0").touch()
    rows = SparkSession(sc).range(0, 1, 1, 1).select(F.udf(take_ticket, "long", useArrow=False)("id").alias("id"))
    result = coded(rows).repartition(2, "id")
    assert (len(result.collect()), shuffle_report(result).redundancy, fallbacks(result)) == (1, 1, ["replica-failed"])
    assert "still running" in str(shuffle_report(result))


@slow
def test_udf_that_fails_is_not_run_again_by_spark(sc, tmp_path):
    def tries(via, path):
        failing = F.udf(lambda n: logging_to(str(path))(n) / 0, "long")
        with pytest.raises(Exception, match="ZeroDivisionError") as raised:
            via(SparkSession(sc).range(0, 1, 1, 1).select(failing("id"), "id")).repartition(2, "id").collect()
        return raised.type, path.read_text()

    assert tries(coded, tmp_path / "ours") == tries(lambda rows: rows, tmp_path / "spark")
