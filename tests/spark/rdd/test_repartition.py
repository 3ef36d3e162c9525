"""`repartition` and `coalesce` put each record where Spark does."""

import pytest
from pyspark import RDD
from pyspark.serializers import BatchedSerializer, CPickleSerializer

import codedmr_spark
from codedmr_spark import coded, explain, shuffle_report, shuffle_reports

from oracle import fallbacks, same_as_spark

pytestmark = pytest.mark.semantics


def placed(rdd):
    return [sorted(records) for records in rdd.glom().collect()]


@pytest.mark.short
def test_each_record_goes_to_sparks_partition(sc):
    records = sc.range(0, 1000, 1, 6).map(lambda n: [n, None, (n, "a"), {"n": n}][n % 4])
    same_as_spark(lambda via: via(records).repartition(7))


def test_short_batches_that_the_jvm_has_already_are_dealt_as_they_are(sc):
    merged = sc.parallelize(list(range(135)), 4).union(sc.parallelize(list(range(135, 170)), 1))
    batches = RDD(merged._reserialize(tens := BatchedSerializer(CPickleSerializer(), 10))._jrdd, sc, tens).coalesce(2)
    same_as_spark(lambda via: via(batches).coalesce(4, shuffle=True), sparse=True)


def test_install_codes_them_and_ignores_a_coalesce_with_no_shuffle(sc):
    numbers = sc.range(0, 100, 1, 3).filter(lambda n: n > 40)
    expected, before = [placed(numbers.repartition(2)), placed(numbers.coalesce(2))], len(shuffle_reports(sc))
    codedmr_spark.install(redundancy=2)
    try:
        assert [placed(numbers.coalesce(2, True)), placed(numbers.coalesce(2))] == expected
        with pytest.raises(ValueError, match="must be positive"):
            numbers.repartition(0)
    finally:
        codedmr_spark.uninstall()
    assert [(each.name, each.ran, each.redundancy) for each in shuffle_reports(sc)[before:]] == [
        ("repartition", True, 2)
    ]


def test_one_that_cannot_be_coded_is_reported_and_explained(sc, capsys):
    shuffled = sc.range(0, 40, 1, 2).map(str).repartition(2)

    result = coded(shuffled).repartition(3)
    explain(result)
    explain(shuffled.repartition(3))

    assert (result.count(), result.getNumPartitions()) == (40, 3)
    assert (shuffle_report(result).transport, fallbacks(result)) == ("spark", ["input-is-shuffled"])
    printed = capsys.readouterr().out
    assert printed.count("would be coded") == printed.count("(input-is-shuffled)") == 2
