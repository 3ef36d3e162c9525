"""The oracle notices a wrong answer, and a shuffle that was not coded."""

import pytest

from codedmr_spark.shuffle import placing

from oracle import same_as_spark

pytestmark = pytest.mark.semantics


@pytest.fixture
def pairs(sc):
    return sc.parallelize(range(600), 6).map(lambda n: (n % 37, n))


def test_another_answer_fails(pairs):
    inputs = iter([pairs, pairs.mapValues(float)])
    with pytest.raises(AssertionError, match="differs"):
        same_as_spark(lambda via: via(next(inputs)).partitionBy(4))


def test_job_that_shuffles_nothing_through_via_fails(pairs):
    with pytest.raises(AssertionError, match="never used"):
        same_as_spark(lambda via: pairs)


def test_shuffle_that_is_left_to_spark_fails(pairs):
    with pytest.raises(AssertionError, match="left to Spark"):
        same_as_spark(lambda via: via(pairs).groupByKey(4), enabled=False)


def test_shuffle_that_claims_multicast_and_sends_its_blocks_uncoded_fails(pairs, monkeypatch):
    spec = placing.ShuffleSpec
    monkeypatch.setattr(placing, "ShuffleSpec", lambda *fields: spec(*fields)._replace(transport="tcp"))
    with pytest.raises(AssertionError, match="coding saved nothing"):
        for _ in range(3):  # The oracle asks for no saving if Spark ran tasks elsewhere than they were placed.
            same_as_spark(lambda via: via(pairs).groupByKey(4))
