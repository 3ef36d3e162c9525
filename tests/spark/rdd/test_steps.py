"""The lighter loops for a pipeline's last steps give what PySpark's own give."""

import sys
from operator import add

import pytest

from codedmr_spark import coded
from codedmr_spark.jvm.rdds import take_apart
from codedmr_spark.shuffle.steps import lightened

from oracle import same_as_spark

pytestmark = pytest.mark.semantics


@pytest.mark.short
def test_this_pyspark_has_steps_that_can_be_lightened(sc):
    seen = []

    def note(record):
        seen.append(sys._getframe(1).f_globals["__name__"])
        return [record]

    pipeline = sc.parallelize([1], 1).map(note).mapPartitions(list).map(note).filter(note).flatMap(note)
    assert list(lightened(take_apart(pipeline).step)(0, [1])) == [[[1]]]
    assert seen == ["pyspark.util", *[lightened.__module__] * 3]


@pytest.mark.parametrize("method", ["map", "flatMap", "filter"])
def test_stop_iteration_is_an_error_and_not_the_end_of_the_split(sc, method):
    def stop_at_two(pair):
        return next(iter(())) if pair[0] == 2 else [pair] if method == "flatMap" else pair

    step = take_apart(getattr(sc.parallelize([0], 1), method)(stop_at_two).map(tuple)).step
    errors = []
    for each in step, lightened(step):
        with pytest.raises(Exception, match="StopIteration") as caught:
            list(each(0, [(1, 1), (2, 2), (3, 3)]))
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


def test_a_step_may_read_on_after_the_error_of_the_step_before(sc):
    def skipping(records):
        while True:
            try:
                yield next(records)
            except ZeroDivisionError:
                continue
            except StopIteration:
                return

    shares = sc.range(600, numSlices=6).map(lambda n: n // (n % 5)).mapPartitions(skipping)
    pairs = shares.filter(lambda n: n % 3).flatMap(lambda n: [n, n + 1]).keyBy(lambda n: n % 7).mapValues(abs)
    same_as_spark(lambda via: via(pairs).reduceByKey(add, 4))


def test_stop_iteration_in_the_map_fails_the_job(sc):
    pairs = sc.parallelize([1, 2], 1).map(lambda n: (n, next(iter(range(2 - n)))))
    with pytest.raises(Exception, match="StopIteration"):
        coded(pairs, redundancy=1).groupByKey(2).collect()
