"""Which sources and functions `install` codes."""

from collections import Counter
from pathlib import Path

import pytest
from pyspark import RDD
from pyspark.sql import functions as F

from codedmr_spark import explain, install, shuffle_report
from codedmr_spark.jvm import inputs, janino

pytestmark = pytest.mark.semantics


def report_of(query):
    """The report of a query's one exchange, once its rows have been compared with Spark's."""
    expected = Counter(query().collect())
    install(sql="always")
    ours = query()
    assert Counter(ours.collect()) == expected
    return shuffle_report(ours)


def is_coded(report):
    return (report.redundancy, report.fallbacks) == (2, []) and 0 < report.coded_bytes < report.conventional_bytes


@pytest.mark.short
@pytest.mark.parametrize("fixed", [True, False])
def test_a_v2_scan_is_coded_only_if_it_is_known_to_repeat(spark, sc, tmp_path_factory, fixed):
    if not (jar := tmp_path_factory.getbasetemp() / "scans.jar").exists():
        jar.write_bytes(janino.compile_unit(sc._jvm, Path(__file__).with_name("Scans.java").read_text()))
    spark.sql(f"add jar {jar}")
    source = spark.read.format("org.apache.iceberg.spark.source.Numbers").options(**{"fixed": "yes"} if fixed else {})

    report = report_of(lambda: source.load().repartition(4, "n"))

    assert report.name == "numbers by hashpartitioning(n, 4)"
    assert (
        is_coded(report) if fixed else "safe to read twice (org.apache.iceberg.spark.source.OtherScan)" in report.reason
    )


@pytest.mark.short
def test_a_v2_scan_of_files_is_coded(spark, tmp_path):
    spark.range(0, 6000, 1, 6).write.parquet(str(tmp_path / "t"))
    spark.conf.set("spark.sql.sources.useV1SourceList", "")
    spark.conf.set("spark.sql.files.openCostInBytes", "1g")
    assert is_coded(report_of(lambda: spark.read.parquet(str(tmp_path / "t")).repartition(4, "id")))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["udf", "pandas_udf", "mapInPandas"])
def test_python_is_coded_under_the_guard(spark, kind):
    numbers = spark.range(0, 6000, 1, 6)
    if kind == "mapInPandas":
        mapped = numbers.mapInPandas(lambda frames: (each * 3 for each in frames), "id long")
    else:
        mapped = numbers.select(getattr(F, kind)(lambda n: n * 3, "long")("id").alias("id"))
    assert is_coded(report_of(lambda: mapped.repartition(4, "id")))


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", ["repartition", "repartitionByRange"])
def test_a_udf_acts_as_often_as_on_spark(spark, tmp_path, shuffle):
    @F.udf("long")
    def noted(n):
        with open(log, "a") as file:
            file.write(".")
        return n

    log, counts = str(tmp_path / "calls"), []
    for _ in "stock", "coded":
        query = getattr(spark.range(0, 60, 1, 6).select(noted("id").alias("n")), shuffle)(4, "n")
        assert len(query.collect()) == 60
        counts.append(Path(log).stat().st_size - sum(counts))
        install(sql="always")
    assert counts[0] == counts[1] and [code for code, _ in shuffle_report(query).fallbacks] == ["map-has-effects"]


@pytest.mark.slow
def test_a_udf_that_fails_gives_sparks_own_exception(spark):
    errors = []
    for _ in "stock", "coded":
        with pytest.raises(Exception, match="ZeroDivisionError") as raised:
            spark.range(0, 9, 1, 2).select(F.udf(lambda n: 1 // n)("id")).distinct().collect()
        errors.append(raised.type)
        install(sql="always")
    assert errors[0] == errors[1]


def test_a_udf_that_is_being_profiled_is_not_repeated(spark, capsys):
    spark.conf.set("spark.sql.pyspark.udf.profiler", "perf")
    explain(spark.range(9).select(F.udf(str)("id")).distinct())
    assert "being profiled" in capsys.readouterr().out


@pytest.mark.parametrize(("scheme", "host", "holders"), [("held", "node7", ("node7",)), ("store", "localhost", ())])
@pytest.mark.parametrize("old_scans", ["parquet", ""])
def test_files_that_are_listed_with_no_hosts_have_their_true_holders(
    spark, sc, tmp_path, scheme, host, holders, old_scans
):
    """Delta lists its files so. An object store says that every block is on localhost."""
    source = f"""import org.apache.hadoop.fs.*;
        public class Files extends RawLocalFileSystem {{
            public java.net.URI getUri() {{ return java.net.URI.create("{scheme}:///"); }}
            public BlockLocation[] getFileBlockLocations(FileStatus file, long start, long length) {{
                return new BlockLocation[] {{new BlockLocation(null, new String[] {{"{host}"}}, 0L, file.getLen())}};
            }}
        }}"""
    (jar := tmp_path / "files.jar").write_bytes(janino.compile_unit(jvm := sc._jvm, source))
    (urls := sc._gateway.new_array(jvm.java.net.URL, 1))[0] = jvm.java.net.URL(jar.as_uri())
    (conf := jvm.org.apache.hadoop.conf.Configuration()).setClassLoader(jvm.java.net.URLClassLoader(urls))
    conf.set(f"fs.{scheme}.impl", "Files")
    jvm.org.apache.hadoop.fs.FileSystem.get(jvm.java.net.URI(f"{scheme}:///"), conf)  # Hadoop keeps it for all.
    spark.range(0, 9, 1, 2).write.parquet(str(tmp_path / "t"))
    spark.conf.set("spark.sql.sources.ignoreDataLocality", True)
    spark.conf.set("spark.sql.sources.useV1SourceList", old_scans)

    rows = spark.read.schema("id long").parquet(f"{scheme}://{tmp_path}/t")._jdf.queryExecution().toRdd()

    assert {(each.kind, each.hosts) for each in inputs.origins(RDD(rows.toJavaRDD(), sc), ())} == {("files", holders)}
