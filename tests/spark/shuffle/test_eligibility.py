"""Inputs of every kind give Spark's answer, coded where that is safe."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from operator import add, itemgetter

import pytest
from pyspark import TaskContext

from codedmr_spark import coded, shuffle_report

from oracle import fallbacks, same_as_spark


@pytest.fixture
def pairs(sc):
    return sc.parallelize(range(200), 3).map(lambda n: (n % 11, n))


def tagged(rdd):
    return rdd.mapPartitionsWithIndex(lambda n, pairs: [(k, (n, TaskContext.get().partitionId())) for k, _ in pairs])


@pytest.mark.short
def test_steps_beneath_a_union_or_a_join_see_sparks_partition_numbers(pairs):
    union = tagged(pairs).union(tagged(pairs))

    assert fallbacks(same_as_spark(lambda via: via(union).groupByKey(2))) == []
    same_as_spark(lambda via: via(tagged(pairs)).cogroup(tagged(pairs), 2))


def test_zipped_and_coalesced_inputs_are_coded(pairs):
    same_as_spark(lambda via: via(tagged(pairs).coalesce(2)).groupByKey())
    same_as_spark(lambda via: via(pairs.keys().zip(pairs.values())).reduceByKey(add, 2))


@pytest.mark.short
def test_accumulator_beneath_a_union_leaves_the_shuffle_to_spark(sc, pairs):
    seen = sc.accumulator(0)
    sums = coded(pairs.filter(lambda _: seen.add(1) or True).union(pairs)).reduceByKey(add, 2)

    assert sums.count() == 11
    assert (seen.value, fallbacks(sums)) == (200, ["hidden-accumulator"])


def test_cache_that_is_not_filled_yet_is_filled_once(sc, pairs):
    seen = sc.accumulator(0)
    unrepeatable = pairs.mapValues(lambda _: seen.add(1) or os.urandom(8)).cache()

    moved = coded(unrepeatable).partitionBy(2)

    assert sorted(moved.collect()) == sorted(unrepeatable.collect())
    assert (seen.value, fallbacks(moved), shuffle_report(moved).redundancy) == (200, [], 2)


def test_output_of_sparks_shuffle_is_coded_only_through_a_cache(pairs):
    swapped = pairs.reduceByKey(max).map(lambda pair: (pair[1] % 2, pair[0]))

    left = same_as_spark(lambda via: via(swapped, may_fall_back=True).groupByKey())
    assert (fallbacks(left), shuffle_report(left).redundancy) == (["input-is-shuffled"], 1)
    assert "code that shuffle too" in str(shuffle_report(left))

    swapped.cache()
    same_as_spark(lambda via: via(swapped).groupByKey())


@pytest.mark.short
def test_output_of_a_coded_shuffle_is_coded_and_counts_once(sc, pairs):
    seen = sc.accumulator(0)
    swapped = coded(pairs).reduceByKey(max).map(lambda pair: seen.add(1) or (pair[1] % 2, pair[0]))

    same_as_spark(lambda via: via(swapped).groupByKey())

    assert seen.value == 2 * 11  # Once for Spark's shuffle, and once for ours.


def test_partitioned_input_is_not_shuffled_again(pairs):
    placed = coded(pairs).partitionBy(3).cache()

    assert coded(placed).partitionBy(3) is placed
    joined = same_as_spark(lambda via: via(placed, may_fall_back=True).join(placed.mapValues(str)))
    assert (shuffle_report(joined).transport, fallbacks(joined)) == ("spark", [])
    same_as_spark(lambda via: via(placed).join(placed.mapValues(str), 2))


def test_barrier_input_is_left_to_spark(pairs):
    groups = coded(pairs.barrier().mapPartitions(list)).groupByKey()

    assert (groups.count(), fallbacks(groups)) == (11, ["special-stage"])


def test_join_with_a_side_of_no_splits(sc, pairs):
    same_as_spark(lambda via: via(sc.emptyRDD()).fullOuterJoin(pairs))


def test_combiner_gets_each_value_before_the_next_is_made(sc):
    runs = sc.parallelize([n // 10 % 3 for n in range(300)], 2).mapPartitions(groupby)

    same_as_spark(lambda via: via(runs).aggregateByKey(0, lambda total, run: total + len(list(run)), add))


def test_sort_with_a_key_function_is_right_where_spark_is_not(sc):
    words = sc.parallelize([(letter * 2, n) for n, letter in enumerate("aBcDeFgHiJkLmNoP" * 5)], 3)
    expected = sorted(words.keys().collect(), key=str.lower)

    for source in words, words.partitionBy(2):
        assert coded(source).sortByKey(numPartitions=3, keyfunc=str.lower).keys().collect() == expected
        by_auto = coded(source, "auto", strict=True).sortByKey(numPartitions=3, keyfunc=str.lower)
        assert by_auto.keys().collect() == expected


def test_long_sort_has_sparks_bounds(sc):
    numbers = sc.parallelize(range(40_000), 2).map(lambda n: (n * 7919 % 40_009, None))

    same_as_spark(lambda via: via(numbers).sortByKey(False, 3), order=itemgetter(0))


def test_jobs_from_several_threads_do_not_mix(pairs):
    def job(factor):
        return coded(pairs.mapValues(lambda n: n * factor)).reduceByKey(add).values().sum()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(job, range(3))) == [factor * sum(range(200)) for factor in range(3)]


def test_first_records_can_be_taken_and_the_rest_later(pairs):
    groups = coded(pairs).groupByKey(5).mapValues(sum)

    assert groups.take(2) == groups.collect()[:2]
    assert groups.values().sum() == sum(range(200))
