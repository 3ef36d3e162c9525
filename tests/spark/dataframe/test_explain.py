"""`explain` and SQL's EXPLAIN give every shuffle its true verdict, and run no job."""

import pytest
from pyspark.sql import functions as F

from codedmr_spark import coded, explain, install, shuffle_report

pytestmark = pytest.mark.semantics


@pytest.fixture
def table(spark, tmp_path):
    spark.conf.set("spark.codedmr.sql", "always")
    spark.range(0, 600, 1, 2).selectExpr("id", "id % 50 as k").write.parquet(str(tmp_path / "sales"))
    return spark.read.parquet(str(tmp_path / "sales"))


@pytest.fixture
def explained(sc, capsys):
    def lines(data):
        jobs = sc._jsc.sc().dagScheduler().numTotalJobs()
        explain(data)
        assert sc._jsc.sc().dagScheduler().numTotalJobs() == jobs
        return capsys.readouterr().out.splitlines()

    return lines


def test_each_shuffle_has_its_verdict(table, sc, explained):
    first, second, why = explained(coded(table).groupBy("k").count().orderBy("count"))
    assert first == "sales by hashpartitioning(k, 4): coded, at redundancy 2"
    assert second.endswith("left to Spark") and "(input-is-shuffled)" in why and "RDD" not in why
    assert explained(table.distinct())[0].endswith(": would be coded under install(), at redundancy 2")
    assert "not deterministic (rand)" in explained(table.select(F.rand()).distinct())[1]
    assert explained(table) == ["There is no shuffle to code."]
    pairs = coded(sc.parallelize([(1, 2)], 2)).groupByKey().map(lambda pair: pair).partitionBy(3)
    verdicts = [line.rpartition(": ")[2] for line in explained(pairs)]
    assert verdicts == ["coded, at redundancy 2", "would be coded by coded(), and by install() if that pays"]


def test_exchanges_beneath_a_cache_are_listed_once_until_it_is_filled(table, explained):
    counts = table.groupBy("k").count().cache()
    twice = counts.union(counts).repartition(3)
    names = ["sales by hashpartitioning(k, 4)", "cached sales by RoundRobinPartitioning(3)"]
    assert [line.partition(":")[0] for line in explained(twice)] == names
    counts.count()
    assert [line.partition(":")[0] for line in explained(twice)] == names[1:]
    counts.unpersist()


def test_a_mark_that_spark_passes_over_says_so(table, explained):
    joined = table.join(coded(table), "id")
    assert "reuses an equal exchange" in explained(joined)[-1]
    assert "reuses an equal exchange that has no mark" in shuffle_report(joined).reason


def test_a_distinct_count_of_a_whole_table_is_coded(table):
    counted = coded(table).agg(F.countDistinct("k"))
    assert (counted.collect()[0][0], shuffle_report(counted).redundancy, shuffle_report(counted).ran) == (50, 2, True)


@pytest.mark.slow
def test_a_batch_of_a_stream_is_told_how_it_can_be_coded(spark, table, tmp_path, capsys):
    stream = spark.readStream.schema(table.schema).parquet(str(tmp_path / "sales")).writeStream
    stream.foreachBatch(lambda batch, _: explain(batch.distinct())).trigger(
        availableNow=True
    ).start().awaitTermination()
    assert (
        capsys.readouterr().out.splitlines()[1].strip().startswith("It is part of a streaming query. To code a batch")
    )


@pytest.mark.short
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("mode", ["", "extended", "formatted", "cost"])
def test_sqls_explain_has_the_verdicts_and_a_plan_that_runs_has_none(spark, table, adaptive, mode):
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    table.createTempView("sales")
    install()
    query = "select k from sales where id > (select min(id) from sales) group by k"
    [[shown]] = spark.sql(f"explain {mode} {query}").collect()
    assert shown.count("sales by hashpartitioning(k, 4): coded, at redundancy 2") == 1, shown
    assert shown.count("There is no key to shuffle by") == 1
    assert "CodedShuffles" not in spark.sql(query)._jdf.queryExecution().toString()
