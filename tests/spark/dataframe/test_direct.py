"""SQL's frames pass between the JVM and the store. A Python worker takes over only when something goes wrong."""

import os
import time
from pathlib import Path

import pytest
from pyspark.sql import functions as F

from codedmr_spark import install, shuffle_reports, uninstall
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.tasks.mapping import MapTask
from codedmr_spark.sql.tasks import SliceTask


@pytest.fixture(autouse=True)
def _uninstall():
    yield
    uninstall()


def noise(spark, rows=20_000):
    return spark.range(0, rows, 1, 6).withColumn("noise", F.expr("sha2(string(id), 256)"))


def digest(rows):
    return rows.select(F.count("*"), F.expr("bit_xor(xxhash64(id, noise))")).collect()


def stores(sc):
    folders = sc.parallelize(range(16), 16).map(lambda _: os.environ["SPARK_LOCAL_DIRS"].split(",")[0]).collect()
    return [store for folder in set(folders) for store in Path(folder).glob("codedmr*") if store.is_dir()]


QUERIES = {
    "sent ahead": lambda rows: digest(rows.repartition(4, "id")),
    "merged": lambda rows: digest(rows.repartition("id")),
    "spilled": lambda rows: digest(noise(rows.sparkSession, 400_000).coalesce(1).repartition(4, "id")),
    "cut short": lambda rows: rows.repartition(4, "id").limit(3).count(),
}


@pytest.mark.short
@pytest.mark.parametrize("query", QUERIES)
def test_no_python_task_runs(spark, monkeypatch, query):
    expected = QUERIES[query](noise(spark))
    for task in MapTask, SliceTask:
        monkeypatch.setattr(task, "__reduce__", lambda _: (int, ("a worker has loaded this task",)))
    install(sql="always")
    assert QUERIES[query](noise(spark)) == expected
    report = shuffle_reports(spark)[-1]
    assert (report.ran, report.fallbacks) == (True, [])


def test_python_and_the_jvm_store_equal_replicas(spark, sc):
    expected = digest(noise(spark))
    install(sql="always")
    assert digest(noise(spark).repartition(4, "id")) == expected
    desk = stores(sc)[0] / "desk"
    desk.rename(hidden := desk.with_name("hidden"))
    try:
        assert digest(noise(spark).repartition(4, "id")) == expected
    finally:
        hidden.rename(desk)
    report = shuffle_reports(spark)[-1]
    assert (report.redundancy, report.fallbacks) == (2, [])


def test_python_goes_on_from_a_damaged_split_and_no_row_is_lost_or_doubled(spark, sc):
    expected = sorted(noise(spark).collect())
    install(sql="always")
    shuffled = noise(spark).repartition(4, "id")
    assert sorted(shuffled.collect()) == expected
    state = Application.of(sc).history.states[-1]
    time.sleep(0.5)
    parcels = [path for store in stores(sc) for path in store.glob(f"{state.number}/{'?' * 32}")]
    of_fourth_split = [path for path in parcels if path.read_bytes().startswith((3).to_bytes(4, "big"))]
    for path in {path.name: path for path in of_fourth_split}.values():  # One copy of each.
        path.write_bytes(path.read_bytes()[:-9] + b"a damage!")
    assert sorted(shuffled.collect()) == expected
