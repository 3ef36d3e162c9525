"""Logs that a real Spark writes here, with its own status store as the oracle."""

import pytest
from pyspark import RDD
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark.advice.events import read_log
from codedmr_spark.advice.files import find_logs

import support

pytestmark = pytest.mark.slow


def logging_context(folder, codec, *, rolling):
    settings = {
        "enabled": True,
        "dir": folder,
        "compress": True,
        "compression.codec": codec,
        "rolling.enabled": rolling,
    }
    settings = {f"spark.eventLog.{name}": str(value) for name, value in settings.items()}
    return support.context("local[2]", settings | {"spark.sql.shuffle.partitions": "2"})


def written_by_stage(sc):
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    store, tracker = sc._jsc.sc().statusStore(), sc.statusTracker()
    stages = [stage for job in tracker.getJobIdsForGroup() for stage in tracker.getJobInfo(job).stageIds]
    return {stage: size for stage in stages if (size := store.lastStageAttempt(stage).shuffleWriteBytes())}


@pytest.mark.parametrize("codec", ["lz4", "snappy", "lzf"])
def test_each_codec_is_read_whole_or_cut(plan, tmp_path, codec):
    sc = logging_context(tmp_path, codec, rolling=False)
    sc._jsc.parallelize(list(range(500)), 30).distinct(2).count()
    expected = written_by_stage(sc)
    support.stop_context()
    (log,) = tmp_path.glob(f"*.{codec}")
    answer = plan(log)
    assert {each["id"]: each["shuffle_bytes"] for each in answer["stages"]} == expected != {}
    assert "no pair operation of PySpark" in answer["stages"][0]["reason"]
    assert answer["notes"] == []
    cut = plan(log.read_bytes()[: log.stat().st_size * 9 // 10], name=f"cut.{codec}.inprogress")
    assert (cut["complete"], cut["id"]) == (False, answer["id"])


def test_every_shuffle_has_sparks_bytes_and_the_right_reason(plan, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    sc = logging_context(logs, "zstd", rolling=True)
    spark = SparkSession(sc)
    spark.range(0, 2000, 1, 2).selectExpr("id", "id % 50 AS k").write.parquet(str(tmp_path / "rows"))
    rows, pairs = spark.read.parquet(str(tmp_path / "rows")), sc.range(0, 100, 1, 2).map(lambda x: (x % 7, x))
    by_jvm = RDD(pairs._jrdd.repartition(2), sc, pairs._jrdd_deserializer)
    counts = rows.groupBy("k").count()
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
    spark.conf.set("spark.sql.adaptive.autoBroadcastJoinThreshold", "1m")
    cases = {
        "two pair shuffles": (pairs.groupByKey().map(lambda p: (0, p[0])).reduceByKey(max), [None, None]),
        "after the JVM's": (by_jvm.groupByKey(), ["no pair operation", "one of Spark's shuffles"]),
        "repartition": (pairs.repartition(2).groupByKey(), [None, None]),
        "two exchanges": (counts.groupBy("count").count(), [None, "another shuffle"]),
        "range": (rows.orderBy("k"), [None]),
        "round robin": (spark.range(0, 9, 1, 2).repartition(3), [None]),
        "one partition": (rows.agg(F.max("k")), ["one partition"]),
        "random": (rows.withColumn("x", F.rand()).repartition("k"), ["rand()"]),
        "udf": (rows.withColumn("x", F.udf(str, useArrow=False)("k")).repartition("k"), [None]),
        "broadcast": (rows.join(F.broadcast(counts), "k").repartition("id"), [None, None]),
        "read locally": (rows.join(spark.range(9), "id"), ["AQE read it", "AQE read it"]),
    }
    for name, (job, _) in cases.items():
        sc.setJobDescription(name)
        job.collect()
    expected = written_by_stage(sc)
    running = plan(logs)
    spark.stop()
    support.stop_context()
    answer = plan(logs)
    assert (running["complete"], answer["complete"]) == (False, True)
    assert running["stages"]
    assert {each["id"]: each["shuffle_bytes"] for each in answer["stages"]} == expected
    for name, (_, named) in cases.items():
        reasons = [each["reason"] for each in answer["stages"] if each["name"] == name]
        assert len(reasons) == len(named), name
        for reason, part in zip(reasons, named):
            assert part in reason if part else reason is None, name
    stages = read_log(*find_logs(str(logs))).stages.values()
    assert {stage.name for stage in stages if stage.is_broadcast and stage.result_bytes} == {
        "broadcast",
        "read locally",
    }
