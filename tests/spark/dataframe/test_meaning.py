"""With the rule on, a query means what it means with the rule off, and leaves as little behind."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pyspark
import pytest
from faults.rig import agent_processes
from pyspark.sql import functions as F

from codedmr_spark import install, shuffle_reports, uninstall
from codedmr_spark.jvm import sessions

import support

pytestmark = pytest.mark.semantics

slow = pytest.mark.slow


def both_ways(spark, job):
    """Compare a job's results, and return the reports of the coded run."""
    uninstall()
    expected, known = job(), len(shuffle_reports(spark))
    install(sql="always")
    assert job() == expected
    return shuffle_reports(spark)[known:]


def visits(spark):
    """Merged into several partitions, whose bounds move with any change in the sizes."""
    spark.conf.set("spark.sql.adaptive.coalescePartitions.minPartitionSize", "1k")
    spark.conf.set("spark.sql.adaptive.advisoryPartitionSizeInBytes", "40k")
    rows = spark.range(0, 40_000, 1, 4).selectExpr("id % 5000 user", "concat('page/', id % 977) page")
    return rows.groupBy("user", "page").count()


DEPENDENT = {
    "randomSplit": lambda rows: rows.randomSplit([0.5, 0.5], seed=7)[0].selectExpr("count(*)", "sum(user)").first(),
    "ids": lambda rows: sorted(
        rows.sortWithinPartitions("user", "page")
        .select("user", F.spark_partition_id(), F.monotonically_increasing_id(), F.rand(3))
        .collect()
    ),
    "rdd": lambda rows: rows.rdd.glom().map(len).collect(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.short if name == "randomSplit" else slow) for name in DEPENDENT]
)
def test_rows_fall_into_sparks_partitions_and_are_still_coded(spark, name):
    spark.conf.set("spark.sql.shuffle.partitions", 200)
    [report] = both_ways(spark, lambda: DEPENDENT[name](visits(spark)))
    assert (report.redundancy, report.fallbacks) == (2, [])


@slow
def test_exchange_is_left_to_spark_only_where_its_sizes_matter_and_cannot_be_copied(spark):
    spark.conf.set("spark.sql.shuffle.partitions", 300)
    [report] = both_ways(spark, lambda: DEPENDENT["randomSplit"](visits(spark)))
    assert (report.transport, "exactly as on Spark (Sample)" in report.reason) == ("spark", True)
    [report] = both_ways(spark, lambda: sorted(visits(spark).collect()))
    assert report.redundancy == 2


def test_plan_can_be_written_as_json(spark):
    spark.conf.set("spark.sql.adaptive.enabled", False)
    install(sql="always")
    plan = sessions.physical_plan(spark.range(9).join(spark.range(9).where("rand() < 1"), "id"))
    assert {"CodedExchange", "BesideCodedExchange"} <= {
        node["class"].rpartition(".")[2] for node in json.loads(plan.toJSON())
    }


@slow
def test_udf_beneath_a_cache_that_is_dropped_after_planning_runs_once(spark):
    def job():
        calls = spark.sparkContext.accumulator(0)
        cached = spark.range(0, 60, 1, 4).select(F.udf(lambda n: calls.add(1) or n, "long")("id").alias("id")).cache()
        rows = cached.repartition(4, "id").rdd
        cached.unpersist(True)
        return rows.count(), calls.value

    both_ways(spark, job)


def blocks_of(report):
    stores = {process.cwd() for process in agent_processes(psutil.Process())}
    return [path for store in stores for path in Path(store).glob(f"{report.number}/*")]


@slow
@pytest.mark.skipif(pyspark.__version__ < "4.1", reason="the setting is newer")
def test_sparks_cleanup_frees_our_blocks_and_the_query_can_run_again(spark):
    spark.conf.set("spark.sql.classic.shuffleDependency.fileCleanup.enabled", True)
    install(sql="always")
    rows = spark.range(0, 600, 1, 4).repartition(4, "id")
    for _ in range(2):
        assert len(rows.collect()) == 600
        report = shuffle_reports(spark)[-1]
        assert report.block_bytes
        support.eventually(lambda report=report: not blocks_of(report))


@slow
@pytest.mark.parametrize("phase", ["map", "read"])
def test_cancelled_query_leaves_no_block(spark, sc, phase):
    def run():
        sc.setJobGroup("cancelled", "", interruptOnCancel=True)
        query.collect()

    install(sql="always")
    small, endless = spark.range(0, 600, 1, 4), spark.range(0, 1 << 50, 1, 1).where("xxhash64(id) = 1")
    query = small.union(endless).repartition(4) if phase == "map" else small.repartition(4).union(endless)
    known = len(shuffle_reports(spark))
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(run)
        [report] = support.eventually(lambda: shuffle_reports(spark)[known:])
        support.eventually(lambda: blocks_of(report) and (phase == "map" or shuffle_reports(spark)[-1].ran))
        sc.cancelJobGroup("cancelled")
        assert "cancelled" in str(outcome.exception(60))
    support.eventually(lambda: not blocks_of(report))


@slow
def test_settings_reach_replicas_of_unpinned_threads_and_a_reader_that_stops_early_is_quiet(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("1/2/85\n")
    program = f"""
import codedmr_spark
from pyspark.sql import SparkSession, functions as F
codedmr_spark.install(sql="always")
spark = SparkSession.builder.master("local[2]").getOrCreate()
spark.conf.set("spark.sql.legacy.timeParserPolicy", "LEGACY")
dates = spark.read.csv({str(tmp_path)!r}, "d date", dateFormat="M/d/yy")
print(dates.select(F.year("d")).distinct().collect()[0][0])
[report] = codedmr_spark.shuffle_reports(spark)
print(report.redundancy, report.fallbacks)
wide = spark.range(0, 2_000_000, 1, 8).select((F.col("id") % 1000).alias("k"), F.md5(F.col("id").cast("string")))
print(len(wide.repartition(8, "k").take(3)), wide.repartition(8, "k").limit(3).count())
print(all(report.ran for report in codedmr_spark.shuffle_reports(spark)))
"""
    environment = os.environ | {"PYSPARK_PIN_THREAD": "false", "SPARK_SUBMIT_OPTS": support.QUICK_JVM}
    ran = subprocess.run([sys.executable, "-c", program], env=environment, text=True, capture_output=True)
    assert (ran.stdout, "Traceback" in ran.stderr) == ("1985\n2 []\n3 3\nTrue\n", False), ran.stderr
