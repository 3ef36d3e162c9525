"""A map that does not repeat, and an executor that is lost with its output. Whatever Spark finishes rightly, we do."""

import time
import uuid
from functools import partial

import pytest
from faults import jobs
from faults.rig import PATIENCE, eventually, in_background
from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from codedmr_spark import coded

pytestmark = pytest.mark.slow

IDS = list(range(60 * jobs.SPLITS))


@pytest.fixture
def rig(rig):
    rig.wait_for_pins("500ms")
    return rig


def held(folder, index, values):
    """Partition 0 passes, and the others wait before they read."""
    if index:
        jobs.pass_gate(folder, "reduce")
    return values


def kill_after_first_partition(rig, folder, action):
    """The outcome of an action, during which an executor dies once partition 0 has been reduced."""
    (folder / "reduce").touch()
    outcome = in_background(action)
    eventually(lambda: len(list(folder.glob("reduce-*"))) >= jobs.SPLITS)
    rig.kill_executor(rig.servers()[1])
    (folder / "reduce").unlink()
    return outcome


def test_other_values_under_the_same_keys_are_accepted_in_the_middle_of_a_job(rig, tmp_path):
    stamped = rig.sc.range(len(IDS), numSlices=jobs.SPLITS).map(lambda n: (n, (uuid.uuid4(), time.time())))
    ids = coded(stamped).partitionBy(jobs.PARTITIONS).keys().mapPartitionsWithIndex(partial(held, tmp_path))
    assert sorted(kill_after_first_partition(rig, tmp_path, ids.collect).result(PATIENCE)) == IDS


@pytest.mark.short
def test_later_shuffle_that_holds_some_of_the_old_keys_is_computed_again(rig, tmp_path):
    ids = (
        coded(rig.unrepeatable()).partitionBy(jobs.PARTITIONS).values().mapPartitionsWithIndex(partial(held, tmp_path))
    )
    assert sorted(kill_after_first_partition(rig, tmp_path, ids.repartition(1).collect).result(PATIENCE)) == IDS


def test_job_that_has_returned_some_of_the_old_keys_fails_and_its_retry_is_right(rig, tmp_path):
    ids = (
        coded(rig.unrepeatable()).partitionBy(jobs.PARTITIONS).values().mapPartitionsWithIndex(partial(held, tmp_path))
    )
    with pytest.raises(Py4JJavaError, match=r"gives different records each time.*Run the job again"):
        kill_after_first_partition(rig, tmp_path, ids.collect).result(PATIENCE)
    assert sorted(ids.collect()) == IDS


def test_caches_of_either_side_refill_rightly_between_two_actions(rig):
    """One cache follows a map with random keys. The other is a SQL result, which refills in another order."""
    after = coded(rig.unrepeatable(), redundancy=1).partitionBy(jobs.PARTITIONS).values().cache()
    rows = SparkSession(rig.sc).range(0, 6000, 1, 6).selectExpr("id", "id % 97 g").repartition(4, "g")
    before = rows.rdd.map(lambda row: (row.id % 4, row.id)).cache()
    assert before.count() == 6000
    sizes = coded(before).groupByKey(4).mapValues(lambda group: len(set(group)))
    for harm in rig.kill_executor, None:
        assert (sorted(after.collect()), sizes.collectAsMap()) == (IDS, dict.fromkeys(range(4), 1500))
        if harm:
            harm(rig.servers()[1])
