"""Coded DataFrame operations against Spark's own: rows, placement, schema and plans."""

import re
from collections import Counter
from contextlib import contextmanager

import pytest
from pyspark import TaskContext
from pyspark.errors import AnalysisException
from pyspark.sql import Observation, SparkSession, Window
from pyspark.sql import functions as F

from codedmr_spark import CodedError, coded, shuffle_report, shuffle_reports
from codedmr_spark.jvm.driver import forget_accumulator

pytestmark = pytest.mark.semantics

slow = pytest.mark.slow

TYPES = {
    "flag": "id % 3 = 0",
    "tiny": "cast(id % 100 as tinyint)",
    "small": "cast(id as smallint)",
    "real": "cast(array('NaN', '-0.0', '0.0', 'Infinity', '1.5')[id % 5] as float)",
    "wide": "cast(array('NaN', '-0.0', '0.0', '-Infinity', '1e-320')[id % 5] as double)",
    "money": "cast(id / 7 as decimal(9, 2))",
    "huge": "cast(concat('-', id, '123456789012345678.0123456789') as decimal(38, 10))",
    "text": "repeat('é✓', id % 4)",
    "broken": "cast(unhex(concat('ff', hex(id % 9 + 16))) as string)",
    "bytes": "unhex(md5(string(id)))",
    "day": "date_add(date'1582-09-01', int(id))",
    "instant": "timestamp_micros(1699162200000001 + id * 600000000)",
    "wall": "cast(timestamp_micros(id * 1000000007) as timestamp_ntz)",
    "span": "make_dt_interval(int(id) * 10000, 1, 2, 3.000004)",
    "months": "make_ym_interval(int(id), 1)",
    "nothing": "null",
    "list": "array(id, null, id % 2)",
    "deep": "slice(array(array(array(string(id)), null)), 1, int(id > 150))",
    "pairs": "map(string(id), array(id), 'a', null)",
    "twins": "named_struct('a', id % 5, 'a', array(null), 'b', named_struct('c', id % 2 = 0))",
    "bare": "struct()",
    "gap": "make_interval(int(id), 1, 0, 3)",
}


@contextmanager
def counting_jobs(sc):
    """Yields a function that counts the jobs started since."""
    scheduler = sc._jsc.sc().dagScheduler()
    before = scheduler.numTotalJobs()
    yield lambda: scheduler.numTotalJobs() - before


def numbers(spark, count=60):
    return spark.range(0, count, 1, 2).selectExpr("id", "if(id % 11 = 0, null, id % 7) as k", "string(id) as x")


def rows(data):
    return Counter(map(repr, data.collect()))


def placed(data):
    return rows(data.select(F.spark_partition_id(), "*"))


def codes(result):
    return [fallback.code for fallback in shuffle_report(result).fallbacks]


def exchanges(data):
    return len(re.findall(" Exchange", " " + data._jdf.queryExecution().executedPlan().toString()))


def check(ours, stock, view=rows):
    assert ours._jdf.schema().json() == stock._jdf.schema().json()  # PySpark 3.5 cannot parse every type.
    assert view(ours) == view(stock)
    report = shuffle_report(ours)
    assert (report.fallbacks, report.ran, report.redundancy) == ([], True, 2)
    if report.block_bytes and report.partitions > 2 and not any("Spark ran" in note for note in report.notes):
        assert report.uncoded_bytes < report.conventional_bytes


def as_text(data):
    """Python's own types would hide what Python cannot hold."""
    texts = (F.hex(F.col(name).cast("string")) for name in data._jdf.columns())
    return rows(data.select(F.spark_partition_id(), *texts))


@pytest.mark.short
def test_every_type_keeps_its_value_and_its_partition(spark):
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    spark.conf.set("spark.sql.legacy.allowHashOnMapType", True)
    columns = (f"if(id % 23 = {n}, null, {value}) as {name}" for n, (name, value) in enumerate(TYPES.items()))
    data = spark.range(0, 200, 1, 2).selectExpr(*columns)
    check(coded(data).repartition(5, *TYPES), data.repartition(5, *TYPES), as_text)


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(lambda data: (4,), id="no keys", marks=pytest.mark.short),
        pytest.param(lambda data: (data.id % 5, F.upper("x")), id="expressions and no number"),
        pytest.param(lambda data: (1,), id="one partition", marks=slow),
        pytest.param(lambda data: (3, F.rand(7)), id="random key", marks=slow),
        pytest.param(lambda data: (3, F.udf(lambda x: x[-1])("x")), id="Python key", marks=slow),
    ],
)
def test_repartition_places_rows_as_spark_does(spark, arguments):
    spark.conf.set("spark.sql.adaptive.enabled", False)
    data = numbers(spark)
    check(coded(data).repartition(*arguments(data)), data.repartition(*arguments(data)), placed)


def test_names_nullability_and_metadata_are_kept(spark):
    base = numbers(spark)
    data = base.select("id", "id", base.k.alias("a.b `c`", metadata={"unit": "kg"}), base.x.alias("ID")).alias("t")
    ours, stock = coded(data).repartition(2, "`a.b ``c```"), data.repartition(2, "`a.b ``c```")
    check(ours, stock, placed)
    assert ours.select("t.*", base.id).schema == stock.select("t.*", base.id).schema


@slow
def test_input_with_no_rows_or_no_columns_works(spark):
    data = numbers(spark)
    check(coded(data.where("x = 'none'")).repartition(2, "k"), data.where("x = 'none'"))
    check(coded(data.select()).repartition(2), data.select().repartition(2), placed)
    assert coded(data.limit(0)).repartition(2, "k").collect() == []


@pytest.mark.parametrize("adaptive", [True, False])
def test_operators_on_the_same_keys_need_no_exchange(spark, adaptive):
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    data = numbers(spark)
    ours = coded(data).repartition(3, "k")
    jobs = [
        lambda each: each.groupBy("k").agg(F.sum("id")),
        lambda each: each.withColumn("n", F.row_number().over(Window.partitionBy("k").orderBy("id"))),
        lambda each: each.groupBy("k").applyInPandas(lambda group: group[["id"]].max().to_frame().T, "id long"),
        lambda each: each.join(each.withColumnRenamed("x", "y").drop("id"), "k"),
    ]
    assert [exchanges(job(ours)) for job in jobs[:3]] == [int(adaptive)] * 3
    job = jobs[1 if adaptive else 3]
    check(job(ours), job(data))


def test_the_exchange_is_lazy_and_a_second_action_reads_it_again(spark, sc):
    data = numbers(spark, 3000)
    coded(data).repartition(2, "k")  # Starts the agents.
    with counting_jobs(sc) as jobs:
        ours = coded(data).repartition(4, "k")
        coded(data.groupBy("k").count()).repartition(2, "count")
        assert (jobs(), shuffle_report(ours).ran) == (0, False)
    check(ours, data)
    sent = shuffle_report(ours).coded_bytes
    assert len(ours.collect()) == 3000
    assert shuffle_report(ours).coded_bytes == sent > 0


@pytest.mark.short
def test_a_join_takes_columns_of_the_original_frames_with_different_key_types(spark):
    left = numbers(spark)
    right = spark.range(0, 9, 1, 2).selectExpr("cast(id as float) as f", "id * 2 as y")
    ours, stock = (each.join(right, [left.k == right.f, left.id > right.y], "full") for each in (coded(left), left))
    check(ours.select(left.x, right.y), stock.select(left.x, right.y))
    sides = shuffle_reports(spark.sparkContext)[-2:]
    assert shuffle_report(ours).block_bytes == sum(side.block_bytes for side in sides)


@pytest.mark.parametrize("how", ["left", *(pytest.param(how, marks=slow) for how in ("right", "semi", "anti"))])
def test_a_self_join_by_names_gives_sparks_rows(spark, how):
    data = numbers(spark)
    other = data.where("id < 4")
    ours = coded(data).join(other, ["k"], how)
    check(ours, data.join(other, ["k"], how))


@slow
def test_null_keys_match_in_a_null_safe_join_of_aliases(spark):
    left, right = numbers(spark).alias("a"), numbers(spark, 12).alias("b")
    ours, stock = (each.join(right, F.col("a.k").eqNullSafe(F.col("b.k"))) for each in (coded(left), left))
    check(ours.select("a.x", "b.*"), stock.select("a.x", "b.*"))


@slow
def test_a_result_can_be_correlated_with_its_own_input(spark):
    data = spark.range(0, 9, 1, 2)
    query = "select * from {outer} a where exists (select 1 from {inner} b where b.id = a.id + 3)"
    ours = spark.sql(query, outer=data, inner=coded(data).repartition(2, "id"))
    check(ours, spark.sql(query, outer=data, inner=data))


def test_what_spark_refuses_is_refused_alike(spark):
    data = numbers(spark)
    other = data.where("id < 4")
    for job in (
        lambda each: each.repartition(2, "nope"),
        lambda each: each.groupBy("nope").count(),
        lambda each: each.dropDuplicates(["nope"]),
        lambda each: each.join(other, data.id > other.k),
        lambda each: each.join(other, "k").select(other.x),
    ):
        with pytest.raises(AnalysisException) as stock:
            job(data)
        with pytest.raises(AnalysisException) as ours:
            job(coded(data))
        assert ours.value.getErrorClass() == stock.value.getErrorClass()
    with pytest.raises(CodedError, match="No coded shuffle"):
        shuffle_report(data)


def test_group_by_and_drop_duplicates_are_coded(spark):
    data = numbers(spark).withColumn("zero", F.expr("(id % 2 - 0.5D) * 0"))
    keys = (data.k % 3).alias("m"), "zero"
    grouped = coded(data).groupBy(*keys)
    sums, unique = grouped.agg(F.sum(data.id)), coded(data).dropDuplicates(["k", "zero"]).select("k")
    assert shuffle_report(grouped).name == "groupBy"
    check(sums, data.groupBy(*keys).agg(F.sum(data.id)))
    check(unique, data.dropDuplicates(["k", "zero"]).select("k"))


@slow
def test_a_join_key_fails_only_where_spark_would_compute_it(spark):
    spark.conf.set("spark.sql.ansi.enabled", True)
    left, right = numbers(spark).selectExpr("if(id < 9, x, 'text') as s"), spark.range(0, 5, 1, 1)
    condition = left.s.rlike("^[0-9]+$") & (left.s == right.id)
    check(coded(left).join(right, condition), left.join(right, condition))
    with pytest.raises(Exception, match="CAST_INVALID_INPUT"):
        coded(left).join(right, left.s == right.id).collect()


@slow
def test_char_columns_are_still_padded_for_comparison(spark, tmp_path):
    numbers(spark).selectExpr("x as c", "x as v").write.parquet(str(tmp_path / "t"))
    spark.sql(f"create table chars (c char(4), v varchar(4)) using parquet location '{tmp_path / 't'}'")
    try:
        data = spark.table("chars")
        check(coded(data).repartition(2, "c").where("c = '7'"), data.repartition(2, "c").where("c = '7'"), placed)
    finally:
        spark.sql("drop table chars")


@slow
def test_input_that_depends_on_its_split_is_mapped_as_spark_maps_it(spark):
    data = numbers(spark).sample(0.8, 1).select("k", F.rand(3), F.monotonically_increasing_id(), F.spark_partition_id())
    check(coded(data).repartition(2, "k"), data.repartition(2, "k"), placed)
    data = numbers(spark).withColumn("split", F.udf(lambda: TaskContext.get().partitionId(), "int")())
    check(coded(data).repartition(2, "k"), data.repartition(2, "k"), placed)


@slow
def test_cached_and_broadcast_input_is_coded(spark):
    counts = numbers(spark).groupBy("k").count().cache()
    data = numbers(spark).join(F.broadcast(counts), "k")
    for each in counts, data:
        check(coded(each).repartition(2, "count"), each.repartition(2, "count"), placed)
    counts.unpersist()


def test_a_side_that_cannot_be_coded_is_left_to_spark_alone(spark):
    left, right = numbers(spark), numbers(spark).groupBy("x").agg(F.max("k").alias("k"))
    ours = coded(left).join(right, "k")
    assert rows(ours) == rows(left.join(right, "k"))
    assert (codes(ours), shuffle_report(ours).ran) == (["input-is-shuffled"], True)


def test_what_cannot_be_coded_is_left_to_spark_by_name(spark):
    data = numbers(spark)
    cases = [
        (data.groupBy("k", "x").count(), "input-is-shuffled", "cache"),
        (data.observe(Observation(), F.count("k")), "observed-input", "observe"),
        (spark.readStream.format("rate").load().withColumnRenamed("value", "k"), "streaming", "streaming"),
    ]
    for source, code, word in cases:
        ours = coded(source).repartition(2, "k")
        assert ours.sameSemantics(source.repartition(2, "k"))
        [fallback] = shuffle_report(ours.select("k").where("k is null")).fallbacks
        assert (fallback.code, word in fallback.message) == (code, True)
        with pytest.raises(CodedError, match=code):
            coded(source, strict=True).repartition(2, "k")
    assert codes(coded(data.repartition(4, "k"), strict=True).join(numbers(spark), "k")) == []
    assert shuffle_report(coded(data).join(F.broadcast(numbers(spark)), "k")).transport == "spark"


def test_an_accumulator_in_a_udf_counts_each_row_once(spark, sc):
    seen = sc.accumulator(0)
    try:
        data = numbers(spark).withColumn("y", F.udf(lambda x: seen.add(1) or x)("x"))
        ours = coded(data).repartition(2, "k")
        assert (len(ours.collect()), seen.value, codes(ours)) == (60, 60, ["hidden-accumulator"])
        assert codes(coded(data.rdd.map(tuple).toDF(data.schema)).repartition(2, "k")) == ["hidden-accumulator"]
        assert codes(coded(numbers(spark).withColumn("y", F.udf(str)("x"))).repartition(2, "k")) == []
    finally:
        forget_accumulator(seen)


def test_any_other_method_works_and_so_does_a_coded_argument(spark):
    data, other = numbers(spark), numbers(spark, 9).drop("id")
    assert (coded(data).columns, coded(data).count(), coded(coded(data)).first()) == (data.columns, 60, data.first())
    check(coded(data).where("id > 3").orderBy("x"), data.where("id > 3").orderBy("x"))
    check(data.join(coded(other), "k"), data.join(other, "k"))
    before = len(shuffle_reports(spark))
    data.orderBy("x").collect()
    assert len(shuffle_reports(spark)) == before, "the mark reached the DataFrame that was wrapped"


def test_the_query_is_optimised_as_a_whole(spark):
    now = spark.range(0, 300, 1, 2).withColumn("t", F.current_timestamp())
    assert coded(now).join(spark.range(300).withColumn("t", F.current_timestamp()), ["id", "t"]).count() == 300
    wide = spark.range(0, 60_000, 1, 6).selectExpr("id % 3 as k", "id", "sha2(string(id), 512) as unused")
    sums = coded(wide).groupBy("k").sum("id")
    check(sums, wide.groupBy("k").sum("id"))
    assert shuffle_report(sums).block_bytes < 5000


def test_settings_come_from_the_session_too(spark):
    spark.sql("set spark.codedmr.enabled = false")
    assert shuffle_report(coded(numbers(spark)).distinct()).reason == "enabled is false."
    active = SparkSession.getActiveSession()
    active.conf.set("spark.codedmr.redundancy", 3)
    try:
        assert shuffle_report(coded(spark.sparkContext.parallelize([(1, 2)])).groupByKey()).redundancy == 3
    finally:
        active.conf.unset("spark.codedmr.redundancy")


@slow
@pytest.mark.parametrize(
    "keywords", [{"redundancy": 3}, {"assignment": 3}, {"transport": "broadcast"}, {"design": "resolvable"}], ids=str
)
def test_rows_are_dealt_as_spark_deals_them_whatever_the_settings(spark, keywords):
    data = spark.range(0, 600, 1, 6)
    ours = coded(data, **keywords).repartition(5)
    assert placed(ours) == placed(data.repartition(5))
    report = shuffle_report(ours)
    assert ([getattr(report, name) for name in keywords], report.fallbacks) == (list(keywords.values()), [])
    assert 0 < report.coded_bytes < report.conventional_bytes


@slow
def test_rows_that_outgrow_the_heap_together_pass_in_bounded_batches(spark):
    wide = spark.range(0, 12_000, 1, 1).withColumn("text", F.expr("repeat(sha2(string(id), 256), 1600)"))
    ours = coded(wide, redundancy=1).repartition(4, "id").selectExpr("bit_xor(xxhash64(text))")
    assert ours.first() == wide.selectExpr("bit_xor(xxhash64(text))").first()
    assert shuffle_report(ours).block_bytes > 12_000 * 32


@slow
def test_a_barrier_stage_may_follow(spark):
    ours = coded(spark.range(0, 100, 1, 6)).repartition(2)
    assert ours.mapInArrow(lambda batches: batches, "id long", barrier=True).count() == 100
    assert shuffle_report(ours).ran


@slow
@pytest.mark.parametrize("source", ["pruned table", "second kind of source", "local rows"])
def test_a_mark_outlives_the_optimisers_change_of_its_source(spark, tmp_path, source):
    rows = spark.range(0, 600, 1, 4).selectExpr("id", "id % 17 as k", "int(id % 3) as p")
    rows.write.partitionBy("p").saveAsTable("parted", path=str(tmp_path / "parted"))
    spark.conf.set("spark.sql.sources.useV1SourceList", "")
    try:
        data = {
            "pruned table": lambda: spark.table("parted"),
            "second kind of source": lambda: spark.read.parquet(str(tmp_path / "parted")),
            "local rows": lambda: spark.sql("values (1, 2, 1), (2, 2, 1), (3, 4, 1), (4, 4, 0)").toDF("id", "k", "p"),
        }[source]()
        ours, sparks = (each.where("p = 1").selectExpr("k + 1").distinct() for each in (coded(data), data))
        assert sorted(ours.collect()) == sorted(sparks.collect())
        assert shuffle_report(ours).ran
    finally:
        spark.sql("drop table parted")
