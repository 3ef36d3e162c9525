"""Under `install`, queries are coded with no line changed, and keep all that Spark does for them."""

import shutil
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from py4j.protocol import Py4JError
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, install, shuffle_report, shuffle_reports, uninstall
from codedmr_spark.jvm import objects, sessions
from codedmr_spark.sql.coding import SqlCoding
from codedmr_spark.sql.shuffle import READ_WHERE_MAPPED, ExchangeShuffle

import support

pytestmark = pytest.mark.semantics

slow = pytest.mark.slow


def facts(spark, count=6000):
    return spark.range(0, count, 1, 6).selectExpr("id", "id % 500 as k", "md5(string(id)) as text")


def rows(data):
    return Counter(map(repr, data.collect()))


def final_plan(data):
    return sessions.physical_plan(data).toString().partition("== Initial Plan")[0]


def both_ways(spark, query, **keywords):
    """Run a query without the rule and with it, compare, and return the coded one and its reports."""
    uninstall()
    expected, known = rows(query()), len(shuffle_reports(spark))
    install(**{"sql": "always", **keywords})
    ours = query()
    assert rows(ours) == expected
    return ours, shuffle_reports(spark)[known:]


def coded_count(reports):
    assert [report.fallbacks for report in reports] == [[]] * len(reports)
    return sum(report.ran and report.redundancy == 2 and report.coded_bytes > 0 for report in reports)


@pytest.mark.short
@pytest.mark.parametrize("adaptive", [True, False])
def test_hash_range_and_round_robin_exchanges_are_coded(spark, adaptive):
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)

    def query():
        data = facts(spark)
        placed = (each.select(F.spark_partition_id(), "id") for each in (data.repartition(5, "k"), data.repartition(5)))
        return next(placed).union(next(placed)).union(data.repartitionByRange(5, "text").select("k", "id"))

    ours, reports = both_ways(spark, query)
    assert (coded_count(reports), final_plan(ours).count("CodedExchange")) == (3, 3)
    assert shuffle_report(ours).block_bytes == sum(report.block_bytes for report in reports)


def test_every_session_has_the_rule_until_it_is_uninstalled(spark, sc):
    install(sql="always")
    for session in spark, spark.newSession(), SparkSession(sc):
        data = session.sql("select id from range(0, 9, 1, 2) distribute by id")
        assert (len(data.collect()), shuffle_report(data).ran) == (9, True)
    spark.sql("set spark.codedmr.sql = off")
    install()
    known = len(shuffle_reports(spark))
    spark.range(0, 900_000, 1, 2).repartition(2).count()
    uninstall()
    spark.sql("set spark.codedmr.sql = always")
    spark.range(0, 9, 1, 2).repartition(2).collect()
    assert len(shuffle_reports(spark)) == known


@slow
def test_a_write_and_pandas_on_spark_are_coded(spark, tmp_path):
    spark.conf.set("spark.sql.ansi.enabled", False)
    install(sql="always")
    known = len(shuffle_reports(spark))
    facts(spark).repartition(4, "k").write.parquet(str(tmp_path / "out"))
    written = spark.read.parquet(str(tmp_path / "out"))
    assert rows(written) == rows(facts(spark))
    sums = written.pandas_api("id").groupby("k")["text"].count().to_dict()
    assert sums == dict.fromkeys(range(500), 12)
    assert coded_count(shuffle_reports(spark)[known:]) == 2


@pytest.mark.short
def test_adaptive_execution_still_merges_partitions_and_splits_a_skewed_one(spark):
    spark.conf.set("spark.sql.shuffle.partitions", 20)
    spark.conf.set("spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes", "50k")
    spark.conf.set("spark.sql.adaptive.advisoryPartitionSizeInBytes", "60k")

    def query():
        skewed = facts(spark, 12_000).withColumn("k", F.expr("if(id % 4 = 0, k, 7)"))
        return skewed.join(spark.range(0, 500, 1, 6).toDF("k"), "k")

    ours, reports = both_ways(spark, query)
    assert coded_count(reports) == 2
    assert "skew=true" in final_plan(ours) and "coalesced and skewed" in final_plan(ours)


@pytest.mark.short
def test_a_join_that_becomes_a_broadcast_is_mapped_once_and_read_there(spark):
    spark.conf.set("spark.sql.adaptive.autoBroadcastJoinThreshold", "10k")
    ours, reports = both_ways(spark, lambda: facts(spark).join(facts(spark).where("id < 9").select("k"), "k"))
    assert "BroadcastHashJoin" in final_plan(ours)
    large = max(reports, key=lambda report: report.block_bytes)
    assert (large.ran, large.redundancy, large.reason, large.conventional_bytes) == (True, 1, READ_WHERE_MAPPED, 0)
    assert large.coded_bytes < large.block_bytes * 0.75  # A task may be given splits of several servers, as in Spark.


@pytest.mark.parametrize("adaptive", [True, pytest.param(False, marks=slow)])
def test_an_exchange_that_spark_reuses_is_coded_once(spark, adaptive):
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    ours, reports = both_ways(spark, lambda: (data := facts(spark)).join(data, "id"))
    assert "ReusedExchange" in final_plan(ours)
    assert (len(reports), coded_count(reports)) == (1, 1)


@slow
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.executors
def test_a_side_that_spark_shuffles_is_joined_where_the_coded_side_was_sent(spark, adaptive):
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    spark.conf.set("spark.sql.adaptive.coalescePartitions.enabled", False)
    ours, reports = both_ways(spark, lambda: facts(spark).where("rand(1) < 2 * k").join(facts(spark), "id"))
    assert coded_count(reports) == 1
    tasks, context = ours._jdf.queryExecution().toRdd(), spark.sparkContext._jsc.sc()
    wanted = [context.getPreferredLocs(tasks, task).mkString(" ") for task in range(4)]
    assert all(each.startswith("executor_") for each in wanted) and len(set(wanted)) == 4


@slow
@pytest.mark.parametrize("by", ["broadcast", "subquery"])
def test_partition_pruning_still_prunes(spark, tmp_path, by):
    for name, value in {"reuseBroadcastOnly": False, "useStats": False, "fallbackFilterRatio": 100}.items():
        spark.conf.set(f"spark.sql.optimizer.dynamicPartitionPruning.{name}", value)
    facts(spark).withColumn("day", F.col("id") % 6).write.partitionBy("day").parquet(str(tmp_path / "t"))
    spark.range(6).selectExpr("id as day", "id * 2 as twice").write.parquet(str(tmp_path / "days"))
    table, days = (spark.read.parquet(str(tmp_path / name)) for name in ("t", "days"))
    for file in (tmp_path / "t").glob("day=[345]/*.parquet"):
        file.write_bytes(b"Reading this fails.")
    days = days.where("twice < 6").hint("merge" if by == "subquery" else "broadcast")
    ours, reports = both_ways(spark, lambda: table.join(days, "day").repartition(4, "k"))
    assert "dynamicpruning" in final_plan(ours)
    assert coded_count(reports) >= 1


def test_the_ui_names_the_step_counts_rows_once_and_has_the_bytes_sent(spark):
    _, [report] = both_ways(spark, lambda: facts(spark).where("k < 100").repartition(4, "k"))
    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
    store = spark._jsparkSession.sharedState().statusStore()
    number = store.executionsList().last().executionId()
    support.eventually(lambda: store.execution(number).get().metricValues())
    values = {each._1(): each._2() for each in objects.items(store.executionMetrics(number))}
    shown = {
        (node.name(), metric.name()): values.get(metric.accumulatorId())
        for node in objects.items(store.planGraph(number).allNodes())
        for metric in objects.items(node.metrics())
    }
    assert (shown["Range", "number of output rows"], shown["Filter", "number of output rows"]) == ("6,000", "1,200")
    assert shown["CodedExchange", "shuffle records written"] == shown["CodedExchange", "records read"] == "1,200"
    sent, unit = shown["CodedExchange", "bytes sent by agents"].splitlines()[-1].split()[:2]
    assert (unit, float(sent) * 1024) == ("KiB", pytest.approx(report.wire_bytes, rel=0.2))


def test_what_must_run_once_is_left_to_spark_quietly_and_with_its_reason(spark, caplog):
    sources = {
        "in the JVM": facts(spark, 60).selectExpr("java_method('java.lang.Long', 'toString', k) as k"),
        "not deterministic": facts(spark, 60).withColumn("k", F.rand(3)),
        "reads an RDD": spark.sparkContext.parallelize([(1, 2), (3, 4)], 2).toDF("id int, k int"),
        "no network to save": facts(spark, 300_000).select("k"),
        "too little to save": facts(spark, 60),
    }
    for words, data in sources.items():
        _, [report] = both_ways(spark, lambda data=data: data.groupBy("k").count(), sql="auto", strict=True)
        assert (report.transport, report.fallbacks, words in report.reason) == ("spark", [], True), report
    assert not caplog.records


@pytest.mark.parametrize(("rate", "is_coded"), [("1mbit", True), ("100gbit", False)])
def test_by_default_an_exchange_is_coded_only_on_a_slow_link(spark, rate, is_coded):
    def query():
        return facts(spark, 60_000).repartition(4, "k").groupBy("k").agg(F.max("text"))

    _, [report, *_] = both_ways(spark, query, sql="auto", linkRate=rate, linkShape="shared")
    assert (report.ran, report.redundancy > 1, report.fallbacks) == (is_coded, is_coded, []), report


def test_a_query_that_fails_gives_sparks_own_exception(spark):
    spark.conf.set("spark.sql.ansi.enabled", True)
    errors = []
    for _ in "stock", "coded":
        with pytest.raises(Exception, match="DIVIDE_BY_ZERO") as raised:
            facts(spark, 60).selectExpr("1 / (id - 17) as k").distinct().collect()
        errors.append((raised.type, str(raised.value).splitlines()[0][:60]))
        install(sql="always")
    assert errors[0] == errors[1]
    assert "Its map failed" in shuffle_reports(spark)[-1].reason


@slow
def test_a_replica_that_spark_would_not_have_run_cannot_fail_the_query(spark, tmp_path):
    spark.conf.set("spark.sql.files.openCostInBytes", "1g")
    facts(spark).write.parquet(str(tmp_path / "t"))
    install(sql="always")
    mapped = spark.read.parquet(str(tmp_path / "t")).repartition(4, "k").rdd
    shutil.rmtree(tmp_path / "t")
    assert (mapped.count(), shuffle_reports(spark)[-1].abandoned) == (6000, 6)


def test_a_misspelt_setting_fails_the_query_with_its_remedy(spark):
    install()
    spark.conf.set("spark.codedmr.sql", "alwys")
    with pytest.raises(Exception, match="Use one of auto, always, off"):
        facts(spark, 60).select("k").distinct().collect()


@pytest.mark.parametrize("step", ["__init__", "read"])
def test_a_fault_of_ours_leaves_the_exchange_to_spark_and_says_so(spark, monkeypatch, step):
    monkeypatch.setattr(ExchangeShuffle, step, lambda *_, **__: {}["a fault"])
    _, [report] = both_ways(spark, lambda: facts(spark, 60).select("k").distinct())
    [(code, message)] = report.fallbacks
    assert (report.transport, code, "a fault" in message) == ("spark", "plan-failed", True)


def test_a_spark_that_the_rule_does_not_fit_is_left_alone_and_says_so(spark, monkeypatch):
    def refuse(_):
        raise Py4JError("no such constructor")

    monkeypatch.setattr(SqlCoding, "rule", property(refuse))
    monkeypatch.setattr(SqlCoding.of(spark.sparkContext), "_rule", None)
    _, [report] = both_ways(spark, lambda: facts(spark, 60).select("k").distinct())
    assert "no such constructor" in report.fallbacks[0].message
    assert shuffle_report(coded(facts(spark).select("k")).distinct()).fallbacks[0].code == "plan-failed"
    uninstall()


@slow
def test_cancelling_a_query_stops_its_map(spark, sc):
    def run():
        sc.setJobGroup("doomed", "", interruptOnCancel=True)
        spark.range(0, 1 << 50, 1, 2).where("xxhash64(id) = 1").repartition(2).collect()

    def is_mapping():
        stages = map(tracker.getStageInfo, tracker.getActiveStageIds())
        return any(stage and stage.numActiveTasks and "codedmr: map" in stage.name for stage in stages)

    install(sql="always")
    tracker = sc.statusTracker()
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(run)
        support.eventually(is_mapping)
        sc.cancelJobGroup("doomed")
        assert "cancelled" in str(outcome.exception(60))
    support.eventually(lambda: not tracker.getActiveJobsIds())


def test_a_disabled_mark_opts_out(spark):
    ours, [report] = both_ways(spark, lambda: facts(spark).select("k").distinct())
    assert report.ran
    ours = coded(facts(spark), enabled=False).select("k").distinct()
    assert len(ours.collect()) == 500
    assert "CodedExchange" not in final_plan(ours)


@slow
def test_queries_from_many_threads_are_right(spark):
    install(sql="always")
    start, known = threading.Barrier(6), len(shuffle_reports(spark))

    def count_keys(keys):
        start.wait()
        return spark.range(0, 6000, 1, 2).select(F.col("id") % keys).distinct().count()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(count_keys, range(100, 106))) == list(range(100, 106))
    assert [report.ran for report in shuffle_reports(spark)[known:]] == [True] * 6


@slow
def test_a_streaming_query_is_left_alone_and_says_so_once(spark, tmp_path):
    for part in range(2):
        (tmp_path / f"{part}.txt").write_text("a\nb\na\n")
    install(sql="always")
    known = len(shuffle_reports(spark))
    counts = spark.readStream.option("maxFilesPerTrigger", 1).text(str(tmp_path)).groupBy("value").count()
    sink = counts.writeStream.format("memory").queryName("counts").outputMode("complete")
    sink.trigger(availableNow=True).start().awaitTermination()
    assert dict(spark.table("counts").collect()) == {"a": 4, "b": 2}
    assert ["streaming" in report.reason for report in shuffle_reports(spark)[known:]] == [True]
