"""The coded shuffle gives the same answer as Spark's own."""

import gc
import inspect
import os
import random
import tempfile
import time
from collections import Counter, namedtuple
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, pairwise
from operator import add, iadd, itemgetter

import numpy as np
import pytest
from pyspark import RDD, TaskContext

import codedmr_spark
from codedmr_spark import coded, shuffle_report

from oracle import same_as_spark

pytestmark = pytest.mark.semantics

JOINS = ["join", "leftOuterJoin", "rightOuterJoin", "fullOuterJoin", "cogroup", "subtractByKey"]
METHODS = [
    *JOINS,
    "groupByKey", "reduceByKey", "combineByKey", "aggregateByKey", "foldByKey", "partitionBy", "groupBy", "distinct",
    "sortByKey", "sortBy", "repartitionAndSortWithinPartitions", "intersection", "repartition", "coalesce",
]  # fmt: skip

key_of = itemgetter(0)


@pytest.fixture
def pairs(sc):
    """600 records with 37 keys, in 6 splits."""
    return sc.parallelize(range(600), 6).map(lambda n: (n % 37, n))


@pytest.fixture
def lines():
    rng = random.Random(1)
    words = ["the", "The", "naïve", "数据", "🙂"] + [f"w{n}" for n in range(200)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    return [" ".join(rng.choices(words, weights, k=rng.randrange(12))) for _ in range(500)]


def from_splits(sc, splits):
    """An RDD with exactly these splits."""
    return sc.parallelize(splits, len(splits)).flatMap(lambda split: split)


def shuffles_behind(rdd):
    return rdd.toDebugString().count(b"+-")


# Real jobs


def test_word_count(sc, lines, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("\n".join(lines), encoding="utf-8")
    ones = sc.textFile(text.as_uri(), 6).flatMap(str.split).map(lambda word: (word, 1))

    counts = same_as_spark(lambda via: via(ones).reduceByKey(add))

    assert counts.collectAsMap() == Counter(" ".join(lines).split())


@pytest.mark.cluster
def test_inverted_index(sc, lines):
    documents = sc.parallelize(list(enumerate(lines)), 6)
    postings = documents.flatMap(lambda doc: [(word, (doc[0], at)) for at, word in enumerate(doc[1].split())])

    same_as_spark(lambda via: via(postings).groupByKey(5))


def test_clicks_are_cut_into_visits_by_a_secondary_sort(sc):
    rng = random.Random(2)
    clicks = sc.parallelize([((rng.randrange(20), second), "/") for second in rng.sample(range(86_400), 800)], 6)

    def by_user(key):
        return key[0]

    def visits(sorted_clicks):
        for user, own in groupby((key for key, _ in sorted_clicks), by_user):
            seconds = [second for _, second in own]
            pauses = sum(later - earlier > 1800 for earlier, later in pairwise(seconds))
            yield user, {"clicks": len(seconds), "visits": 1 + pauses}

    same_as_spark(
        lambda via: via(clicks).repartitionAndSortWithinPartitions(4, by_user).mapPartitions(visits), order=key_of
    )


def test_three_rounds_of_pagerank(sc):
    rng = random.Random(3)
    edges = sc.parallelize([(page, rng.randrange(40)) for page in range(40) for _ in range(4)], 6)

    def shares(targets_and_rank):
        targets, rank = targets_and_rank
        return [(target, rank / len(targets)) for target in targets]

    def pagerank(via):
        links = via(edges).groupByKey(4).cache()
        ranks = links.mapValues(lambda _: Fraction(1))  # Sums of floats would depend on the order of arrival.
        for _ in range(3):
            # These inputs come out of a shuffle, which coding does not suit.
            received = via(links, may_fall_back=True).join(ranks).values().flatMap(shares)
            totals = via(received, may_fall_back=True).reduceByKey(add, 4)
            ranks = totals.mapValues(lambda total: (3 + 17 * total) / 20)
        return ranks

    same_as_spark(pagerank)


@pytest.mark.parametrize("method", JOINS)
def test_orders_meet_customers(sc, method):
    """Both sides have repeated keys, unmatched keys and None. The result has 3 + 2 partitions."""
    orders = sc.parallelize([(n % 12, {"order": n}) for n in range(40)] + [(None, "guest"), (3, None)], 3)
    customers = sc.parallelize([(n, f"customer {n}") for n in range(6, 16)] + [(7, "twin"), (None, None)], 2)

    same_as_spark(lambda via: getattr(via(orders), method)(customers))


@pytest.mark.short
@pytest.mark.cluster
def test_terasort_is_sorted_and_moves_fewer_bytes(sc):
    def generate(seed):
        rng = random.Random(seed)
        return [(rng.randbytes(10), rng.randbytes(90)) for _ in range(1000)]

    records = sc.parallelize(range(12), 12).flatMap(generate)

    report = shuffle_report(same_as_spark(lambda via: via(records).sortByKey(numPartitions=4), order=key_of))

    assert 0 < report.coded_bytes <= report.uncoded_bytes < report.conventional_bytes


def test_words_are_ranked_and_grouped_by_a_function(sc, lines):
    words = sc.parallelize(lines, 4).flatMap(str.split)

    same_as_spark(lambda via: via(words).sortBy(str.lower, ascending=False, numPartitions=3), order=str.lower)
    same_as_spark(lambda via: via(words).groupBy(len, numPartitions=3))


@pytest.mark.cluster
def test_vocabularies_are_deduplicated_and_intersected(sc, lines):
    first = sc.parallelize(lines[:50], 3).flatMap(str.split)
    second = sc.parallelize(lines[50:100], 2).flatMap(str.split)

    same_as_spark(lambda via: via(first).distinct())
    same_as_spark(lambda via: via(first).intersection(via(second)))


# Awkward keys and values


def test_equal_keys_of_different_types_are_one_key_and_the_first_names_it(sc):
    keys = [1.0, 1, True, False, 0, -0.0, (2, 3.0), (2.0, 3), "1"]
    records = from_splits(sc, [[(key, split) for key in keys] for split in range(4)])

    groups = same_as_spark(lambda via: via(records).groupByKey(3))

    assert sorted(map(repr, groups.keys().collect())) == ["'1'", "(2, 3.0)", "1.0", "False"]
    same_as_spark(lambda via: via(records).partitionBy(3))  # Here each record keeps its own key.


def test_odd_keys_stay_apart_and_land_where_spark_puts_them(sc):
    numbers = [0, -1, -2, -7, 2**31, 2**61 - 1, 2**64, -(10**40), 0.5, float("inf")]  # hash(-1) == hash(-2)
    tuples = [(), (None,), (-1,), (-2,), (1, (None, ("a", b"b"))), ((1, None), "a")]
    texts = ["", b"", "a", b"a", b"\xff\0", "\0", "\u00e9", "e\u0301", "\ud800", "\ud83d\ude42", "\U0001f642"]
    keys = [None, *numbers, *tuples, *texts]
    records = sc.parallelize([(key, key) for key in keys] * 3, 4)

    groups = same_as_spark(lambda via: via(records).groupByKey(7))

    assert groups.count() == len(keys)


@pytest.mark.short
def test_classes_that_workers_cannot_import_keep_their_types(sc):
    Place = namedtuple("Place", "city floor", module="__main__")  # As if a script had defined it.

    @dataclass(frozen=True)
    class Reading:
        sensor: int
        place: Place

    readings = sc.parallelize(range(60), 4).map(lambda n: Reading(n % 5, Place(f"city {n % 3}", n % 2)))

    same_as_spark(lambda via: via(readings).groupBy(lambda reading: reading.place))
    same_as_spark(lambda via: via(readings).distinct())


def test_numpy_values_keep_their_dtype_and_stay_writable(sc):
    values = [np.float32(0.1), np.int8(-3), np.bool_(True), np.array(7), np.empty((0, 2)), np.eye(3, dtype=">f2")[::2]]
    assorted = sc.parallelize([(np.int64(n % 5), value) for n, value in enumerate(values * 4)], 4)
    vectors = sc.parallelize(range(60), 4).map(lambda n: (n % 5, np.full(3, n, dtype=np.int16)))

    same_as_spark(lambda via: via(assorted).groupByKey())
    same_as_spark(lambda via: via(vectors).reduceByKey(iadd))


def test_partition_function_may_return_any_integer_and_take_unhashable_keys(sc):
    records = sc.parallelize([[[n % 9, "x"], n] for n in range(90)], 4)  # Lists go in; tuples come out.

    def far_below_zero(key):
        return key[0] - 10**30

    same_as_spark(lambda via: via(records).partitionBy(7, partitionFunc=far_below_zero))


# Combiners


def test_zero_value_is_copied_for_each_key_in_each_split(pairs):
    def note(seen, value):
        seen["values"].add(value)
        return seen

    def unite(seen, other):
        seen["values"] |= other["values"]
        return seen

    same_as_spark(lambda via: via(pairs).aggregateByKey({"values": set()}, note, unite))
    same_as_spark(lambda via: via(pairs).foldByKey(1_000_000, add))  # Six splits add six million.


def test_combiner_sees_each_split_whole_and_in_order(pairs):
    def start(value):
        return [str(value)]

    def extend(runs, value):
        return [f"{runs[0]} then {value}"]

    same_as_spark(lambda via: via(pairs).combineByKey(start, extend, add).mapValues(sorted))


# Awkward shapes


def test_empty_input(sc):
    no_splits, no_records = sc.emptyRDD(), sc.parallelize([], 3)

    same_as_spark(lambda via: via(no_splits, may_fall_back=True).groupByKey())
    same_as_spark(lambda via: via(no_splits, may_fall_back=True).reduceByKey(add, 2))
    same_as_spark(lambda via: via(no_records, may_fall_back=True).groupByKey())
    same_as_spark(lambda via: via(no_records, may_fall_back=True).sortByKey(numPartitions=5))  # Keeps its 3.


@pytest.mark.parametrize(
    "sizes", [[0, 50, 0, 0, 1, 0], [50], [50, 50]], ids=["empty splits", "one split", "fewer splits than servers"]
)
def test_few_or_empty_splits(sc, sizes):
    records = from_splits(sc, [[(n % 3, n) for n in range(size)] for size in sizes])

    same_as_spark(lambda via: via(records).groupByKey(5), sparse=0 in sizes)


def test_one_hot_key(sc):
    records = sc.parallelize(range(60_000), 6).map(lambda n: ("hot" if n % 1000 else n // 1000, n))

    same_as_spark(lambda via: via(records).groupByKey(4))


# The map runs twice, and the job cannot tell


def test_each_split_of_a_pure_map_really_is_mapped_twice(pairs, tmp_path):
    def leave_a_trace(index, records):
        os.close(tempfile.mkstemp(suffix=f".{index}", dir=tmp_path)[0])
        return records

    assert coded(pairs.mapPartitionsWithIndex(leave_a_trace), redundancy=2, pure=True).groupByKey().count() == 37

    runs = Counter(trace.suffix for trace in tmp_path.iterdir())
    assert runs == {f".{index}": 2 for index in range(6)}


@pytest.mark.short
def test_accumulator_counts_each_record_once(sc, pairs):
    counters = []

    def job(via):
        seen = sc.accumulator(0)
        counters.append(seen)
        return via(pairs.filter(lambda _: seen.add(1) or True)).reduceByKey(add)

    same_as_spark(job).count()  # A second action does not map again.

    assert [seen.value for seen in counters] == [600, 600]


def test_map_and_combiner_read_a_broadcast_variable(sc, pairs):
    regions = sc.broadcast({key: f"region {key % 5}" for key in range(37)})
    modulus = sc.broadcast(1009)
    by_region = pairs.map(lambda pair: (regions.value[pair[0]], pair[1]))

    same_as_spark(lambda via: via(by_region).reduceByKey(lambda a, b: (a + b) % modulus.value, 2))


def test_map_is_told_the_index_of_its_split(pairs):
    def tag(index, records):
        return [(key, (index, TaskContext.get().partitionId())) for key, _ in records]

    same_as_spark(lambda via: via(pairs.mapPartitionsWithIndex(tag)).groupByKey())


@pytest.mark.cluster
def test_two_versions_of_a_random_split_never_meet(sc):
    def stamp_and_scatter(n):
        stamp = os.urandom(8)
        return [(key, (n, stamp)) for key in range(8)]

    scattered = sc.parallelize(range(120), 6).flatMap(stamp_and_scatter)
    groups = coded(scattered, redundancy=2).groupByKey(8).mapValues(sorted)  # May travel uncoded.

    stamps = groups.collectAsMap()

    assert [n for n, _ in stamps[0]] == list(range(120))
    assert stamps == dict.fromkeys(range(8), stamps[0])
    assert groups.collectAsMap() == stamps


def test_cached_parent_is_read_and_not_recomputed(pairs):
    unrepeatable = pairs.mapValues(lambda _: os.urandom(8)).cache()
    unrepeatable.count()

    same_as_spark(lambda via: via(unrepeatable.mapValues(bytes.hex)).groupByKey())


# The result is an ordinary RDD


def test_result_can_be_used_twice_in_one_job_and_again_in_another(pairs):
    def job(via):
        groups = via(pairs).groupByKey(3)
        return groups.mapValues(min).join(groups.mapValues(max))

    assert same_as_spark(job).count() == 37


@pytest.mark.short
def test_result_outlives_its_python_object(sc, pairs):
    extra = sc.parallelize([("extra", 0)], 1)
    sums = coded(pairs, redundancy=2).reduceByKey(add)
    union = sums.union(extra)
    union.count()
    assert shuffle_report(sums).redundancy == 2

    del sums
    gc.collect()
    sc._jvm.System.gc()
    time.sleep(2)  # Time for a clean-up that should not happen.

    assert Counter(union.collect()) == Counter(pairs.reduceByKey(add).union(extra).collect())


@pytest.mark.short
def test_following_reduce_or_join_adds_no_shuffle(pairs):
    placed = same_as_spark(lambda via: via(pairs).partitionBy(4))
    placed_by_spark = pairs.reduceByKey(max, 4)

    assert shuffles_behind(placed.reduceByKey(add)) == shuffles_behind(placed)
    assert shuffles_behind(placed.join(placed_by_spark)) == shuffles_behind(placed) + shuffles_behind(placed_by_spark)
    same_as_spark(lambda via: via(pairs).partitionBy(4).reduceByKey(add).join(placed_by_spark))


def test_no_job_runs_before_an_action(sc, pairs):
    same_as_spark(lambda via: via(pairs).groupByKey())  # The first shuffle may probe the network.
    sc.setJobGroup("laziness", "only the closing count belongs here")

    wrapper = coded(pairs, redundancy=2)
    for result in wrapper.groupByKey(), wrapper.distinct(), wrapper.join(pairs), wrapper.partitionBy(3):
        result.getNumPartitions()
    pairs.count()
    time.sleep(0.5)  # The tracker hears of jobs a little late.

    assert len(sc.statusTracker().getJobIdsForGroup("laziness")) == 1


# Errors


def failure_of(rdd):
    with pytest.raises(Exception) as caught:
        rdd.collect()
    return caught.value


def test_exception_in_the_map_arrives_with_its_traceback(pairs):
    def parse_price(value):
        if value == 321:
            raise ValueError(f"bad price in row {value}")
        return value

    parsed = pairs.mapValues(parse_price)

    errors = [failure_of(source.groupByKey()) for source in (parsed, coded(parsed, redundancy=2))]

    assert type(errors[1]) is type(errors[0])
    for error in errors:
        assert "ValueError: bad price in row 321" in str(error)
        assert "in parse_price" in str(error)


def test_unhashable_key_cannot_be_grouped(sc):
    records = sc.parallelize([([1], "a"), ([1], "b")], 2)

    for source in records, coded(records, redundancy=2):
        assert "unhashable type: 'list'" in str(failure_of(source.groupByKey()))


# The interface


@pytest.mark.short
def test_methods_take_sparks_parameters(pairs):
    wrapper = coded(pairs, redundancy=2)

    def parameters(owner):
        return {name: list(inspect.signature(getattr(owner, name)).parameters) for name in METHODS}

    assert parameters(wrapper) == parameters(pairs)


@pytest.mark.short
def test_install_codes_an_unchanged_job_until_uninstall(pairs):
    originals = {name: getattr(RDD, name) for name in METHODS}
    expected = pairs.reduceByKey(add).glom().map(sorted).collect()

    codedmr_spark.install(redundancy=2)
    try:
        sums = pairs.reduceByKey(add)
        assert sums.glom().map(sorted).collect() == expected
        assert shuffle_report(sums).redundancy == 2
    finally:
        codedmr_spark.uninstall()

    assert {name: getattr(RDD, name) for name in METHODS} == originals
