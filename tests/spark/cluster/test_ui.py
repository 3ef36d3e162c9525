"""Spark's UI shows the bytes that were sent. Its REST API, on loopback, serves what its pages show."""

import json
from operator import add
from urllib.request import ProxyHandler, build_opener

import pytest
from pyspark.sql import SparkSession

from codedmr_spark import coded, shuffle_report
from codedmr_spark.shuffle.reporting.stage_pages import StagePages
from codedmr_spark.units import format_size

import support

pytestmark = pytest.mark.slow


@pytest.fixture
def sc():
    return support.context("local[2]", {"spark.ui.enabled": "true", "spark.ui.port": "0"})


@pytest.fixture
def pairs(sc):
    return sc.range(0, 30_000, 1, 6).map(lambda n: (n, str(n**5)))


def shown(sc, report):
    """Each stage that shows bytes for this shuffle, oldest first, with those bytes."""
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    url = f"http://127.0.0.1:{sc.uiWebUrl.rpartition(':')[2]}/api/v1/applications/{sc.applicationId}/stages"
    with build_opener(ProxyHandler({})).open(url) as response:
        stages = sorted(json.load(response), key=lambda stage: stage["stageId"])
    name = f"codedmr: bytes sent for shuffle {report.number}"
    return [(each, int(row["value"])) for each in stages for row in each["accumulatorUpdates"] if row["name"] == name]


def about(sent):
    """Agents may still acknowledge a message after the last reducer has ended."""
    return pytest.approx(sent, rel=0.02)


@pytest.mark.short
def test_the_stage_that_reads_a_shuffle_shows_its_bytes_and_a_second_does_not_repeat_them(sc, pairs):
    groups = coded(pairs).groupByKey(4)
    assert groups.count() == groups.count() == 30_000

    report = shuffle_report(groups)
    (first, sent), (_, again) = shown(sc, report)
    assert sent > report.coded_bytes > 2 * first["shuffleReadBytes"] and again < sent / 5
    assert sent + again == about(report.wire_bytes)
    assert first["name"].startswith("count at ") and first["name"].endswith(f" [codedmr sent {format_size(sent)}]")


def test_a_stage_with_other_tasks_shows_each_shuffle_that_it_reads(sc, pairs):
    sides = [coded(pairs).partitionBy(4), coded(pairs, transport="broadcast").repartition(3)]
    assert sc.union([*sides, sc.range(0, 1, 1, 1)]).count() == 60_001

    for report in map(shuffle_report, sides):
        ((_, sent),) = shown(sc, report)
        assert sent == about(max(report.wire_bytes, report.coded_bytes)) and sent > 10_000


def test_a_sql_exchange_shows_its_bytes_on_the_stage_too(sc):
    rows = coded(SparkSession(sc).range(0, 30_000, 1, 6).selectExpr("id", "md5(string(id))")).repartition(4, "id")
    assert len(rows.collect()) == 30_000

    report = shuffle_report(rows)
    assert [sent for _, sent in shown(sc, report)] == [about(report.wire_bytes)] and report.wire_bytes > 10_000


def test_a_spark_whose_pages_cannot_be_written_still_runs_the_job_and_counts(sc, monkeypatch):
    monkeypatch.delattr(StagePages, "_latest_attempt")
    seen = sc.accumulator(0)
    sums = coded(sc.parallelize([(1, 2), (1, 3), (2, 4)], 2)).reduceByKey(add)

    sums.foreach(lambda pair: seen.add(pair[1]))

    assert seen.value == 9 and shuffle_report(sums).ran and not shown(sc, shuffle_report(sums))
