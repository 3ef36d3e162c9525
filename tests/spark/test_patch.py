"""`install` codes a job with no line changed."""

import doctest
import warnings
from operator import add

import pytest
from pyspark import RDD

import codedmr_spark
from codedmr_spark import coded, shuffle_report, shuffle_reports
from codedmr_spark.errors import SettingsError
from codedmr_spark.rdd.operations import OPERATIONS

from oracle import fallbacks

pytestmark = pytest.mark.semantics


@pytest.fixture(autouse=True)
def _uninstalled():
    yield
    codedmr_spark.uninstall()


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_pysparks_own_examples_pass(sc, name):
    examples = doctest.DocTestParser().get_doctest(getattr(RDD, name).__doc__, {"sc": sc}, name, None, 0)
    before = len(shuffle_reports(sc))
    codedmr_spark.install(redundancy=2)

    with warnings.catch_warnings(record=True):
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)

    assert outcome.attempted and not outcome.failed
    assert any(report.ran and report.redundancy == 2 for report in shuffle_reports(sc)[before:])


def test_too_few_executors_leave_the_shuffle_to_spark_with_a_warning(sc, caplog):
    codedmr_spark.install(redundancy=5)

    sums = sc.parallelize([(1, 2), (1, 3)], 2).reduceByKey(add)

    assert (sums.collect(), fallbacks(sums)) == ([(1, 5)], ["too-few-executors"])
    assert "redundancy=5 needs at least 5 servers" in caplog.text


def test_one_shuffle_can_opt_out(sc):
    codedmr_spark.install(strict=True)
    pairs, before = sc.parallelize([(1, 2), (1, 3)], 2), len(shuffle_reports(sc))

    joined = coded(pairs, enabled=False).join(pairs)

    assert joined.count() == 4
    assert shuffle_reports(sc)[before:] == [shuffle_report(joined)]
    assert (shuffle_report(joined).transport, shuffle_report(joined).redundancy) == ("spark", 1)


def test_bad_keywords_and_spark_connect_are_refused_before_anything_changes(monkeypatch):
    original = RDD.groupByKey
    with pytest.raises(SettingsError, match="Use redundancy"):
        codedmr_spark.install(redundency=2)
    monkeypatch.setenv("SPARK_REMOTE", "sc://localhost")
    with pytest.raises(SettingsError, match="codedmr enable"):
        codedmr_spark.install()
    assert RDD.groupByKey is original


def test_a_shuffle_that_is_left_to_spark_is_named_after_the_users_line(sc):
    codedmr_spark.install()
    try:
        groups = sc.range(4, numSlices=2).keyBy(str).groupByKey()
    finally:
        codedmr_spark.uninstall()
    assert f"groupByKey at {__file__}" in groups.toDebugString().decode()
