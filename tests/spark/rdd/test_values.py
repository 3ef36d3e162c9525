"""Records and maps that stock Spark handles, whatever they hold or share."""

import dataclasses
import random
import sys
import weakref
from operator import add

import pytest

from codedmr_spark import coded, shuffle_report

from oracle import same_as_spark

pytestmark = pytest.mark.semantics


@pytest.mark.short
def test_many_frozensets_are_keys(sc):
    pairs = sc.range(6000, numSlices=6).map(lambda n: (frozenset({n % 3000, -1}), 1))
    same_as_spark(lambda via: via(pairs).reduceByKey(add, 4))


def test_a_map_may_raise_the_recursion_limit(sc):
    @dataclasses.dataclass
    class Point:
        x: int

    def points(numbers):
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(1_000_000)
        yield from ((n % 2, Point(n)) for n in numbers)
        # Enough more that some frames are written while the limit is high.
        yield from ((2, bytes([n]) * 100_000) for n in range(100))
        sys.setrecursionlimit(before)

    pairs = sc.range(12, numSlices=6).mapPartitions(points)
    same_as_spark(lambda via: via(pairs).groupByKey(4).mapValues(len), sparse=True)


@pytest.mark.short
def test_a_list_that_a_record_holds_twice_is_still_one_list(sc):
    def mark(rows):
        rows[0].append("seen")
        return rows

    pairs = sc.range(60, numSlices=6).map(lambda n: (n, [[n]] * 2 if n % 7 else [[n], [n]]))
    same_as_spark(lambda via: via(pairs).partitionBy(4).mapValues(mark))


def test_an_object_that_records_share_is_not_sent_with_each(sc):
    """Stock Spark writes about 41 MB."""
    model = sc.broadcast(random.Random(1).randbytes(1 << 20))
    result = coded(sc.range(400, numSlices=1).map(lambda n: (n, model.value))).partitionBy(2)
    assert result.values().map(len).sum() == 400 << 20
    assert shuffle_report(result).block_bytes < 41e6


@pytest.mark.short
def test_garbage_of_the_map_is_collected_as_soon_as_under_spark(sc):
    class Tree:
        def __init__(self):
            self.child = {"parent": self}

    def trees(_):
        alive = weakref.WeakSet()
        for _ in range(8000):
            alive.add(Tree())
            yield "most alive", len(alive)

    pairs = sc.parallelize([0], 1).mapPartitions(trees)
    ours, sparks = (each.reduceByKey(max, 1).values().first() for each in (coded(pairs, redundancy=1), pairs))
    assert ours < 2 * sparks


@pytest.mark.short
@pytest.mark.parametrize("hidden_step", [False, True])
def test_a_barrier_stage_may_follow(sc, hidden_step):
    pairs = sc.range(100, numSlices=6).keyBy(int)
    pairs = pairs.union(pairs) if hidden_step else pairs
    ours, sparks = (
        via(pairs).partitionBy(2).barrier().mapPartitions(lambda rows: [sorted(rows)])
        for via in (coded, lambda rdd: rdd)
    )
    assert ours.collect() == sparks.collect()
    assert shuffle_report(ours).ran


@pytest.mark.parametrize("keys", [50, 1 << 30], ids=["repeating", "distinct"])
def test_a_value_may_be_changed_after_it_is_yielded_for_grouping(sc, keys):
    def late(numbers):
        seen = {"count": 0}
        for n in numbers:
            filled = []
            yield n % keys, n if n % 30_000 < 9000 else (filled, seen)
            filled.append(n)
            seen["count"] += 1

    def total(values):
        return sum(each if type(each) is int else sum(each[0]) + each[1]["count"] for each in values)

    pairs = sc.range(60_000, numSlices=2).mapPartitions(late)
    same_as_spark(lambda via: via(pairs).groupByKey(4).mapValues(total))
