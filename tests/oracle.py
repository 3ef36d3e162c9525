"""Run a job on Spark's shuffle and on the coded one, and compare the two.

A job is a function of `via`, which it puts around each RDD that it shuffles:

    same_as_spark(lambda via: via(pairs).reduceByKey(add))

The results must agree in records, Python types, partitions and `.partitioner`, and the agents' counts must show that
each shuffle was coded. Order counts only where Spark fixes it: on a cluster, splits reach a reducer in any order.
"""

from collections import Counter
from math import comb

import numpy as np
from pyspark.resultiterable import ResultIterable

from codedmr_spark import coded, shuffle_report


def same_as_spark(job, *, order=None, sparse=False, **settings):
    """Check a job, and return its coded result. `order` picks the part of a record that partitions are sorted by.

    A `sparse` input leaves so many blocks empty that there may be nothing to XOR.
    """
    must_be_coded, others, settings = [], [], {"redundancy": 2, **settings}
    expected = job(lambda rdd, may_fall_back=False: rdd)
    actual = job(lambda rdd, may_fall_back=False: Watched(rdd, settings, others if may_fall_back else must_be_coded))
    wanted, got = expected.glom().collect(), actual.glom().collect()

    assert len(got) == len(wanted), "the number of partitions differs"
    for index, (ours, sparks) in enumerate(zip(got, wanted)):
        assert Counter(map(typed, ours)) == Counter(map(typed, sparks)), f"partition {index} differs"
        if order:
            assert list(map(order, ours)) == list(map(order, sparks)), f"partition {index} is out of order"
    assert_same_partitioner(actual.partitioner, expected.partitioner, wanted)
    assert must_be_coded or others, "the job never used `via`"
    for result in must_be_coded:
        assert_coded(shuffle_report(result), settings, sparse=sparse)
    return actual


def assert_coded(report, settings, *, sparse=False):
    """Judge by the bytes that were counted, since `report.redundancy` only repeats what was planned."""
    k, r = report.servers, settings["redundancy"]
    assert report.ran, f"the shuffle was left to Spark:\n{report}"
    assert (report.redundancy, report.fallbacks) == (r, []), f"the shuffle fell back:\n{report}"
    assert report.block_bytes > 0, "nothing was shuffled"
    if r == 1 or sparse or any("Spark ran" in note for note in report.notes):
        return
    assert report.uncoded_bytes < report.conventional_bytes, f"replicas saved nothing:\n{report}"
    has_groups = r < k and report.splits >= comb(k, r) and report.partitions > 1 and report.design == "combinatorial"
    if has_groups and settings.get("transport") != "tcp":
        assert 0 < report.coded_bytes < report.uncoded_bytes, f"coding saved nothing:\n{report}"


def fallbacks(result):
    return [fallback.code for fallback in shuffle_report(result).fallbacks]


class Watched:
    """`coded(rdd, **settings)`, noting each RDD that it returns."""

    def __init__(self, rdd, settings, results):
        self.wrapper = coded(rdd, **settings)
        self.results = results

    def __getattr__(self, name):
        def call(*args, **kwargs):
            args = [arg.wrapper if isinstance(arg, Watched) else arg for arg in args]
            result = getattr(self.wrapper, name)(*args, **kwargs)
            self.results.append(result)
            return result

        return call


def typed(value):
    """A hashable form of `value` that tells 1 from 1.0, and a tuple from a list, at any depth."""
    if isinstance(value, (ResultIterable, set, frozenset)):
        content = frozenset(Counter(map(typed, value)).items())
    elif isinstance(value, (tuple, list)):
        content = tuple(map(typed, value))
    elif isinstance(value, dict):
        content = frozenset(map(typed, value.items()))
    elif isinstance(value, np.ndarray):
        content = (value.dtype.str, value.shape, value.tobytes())
    elif isinstance(value, (str, bytes)):
        content = value
    else:
        content = repr(value)
    return type(value), content


def assert_same_partitioner(actual, expected, partitions):
    if expected is None or expected.partitionFunc.__name__ != "rangePartitioner":
        assert actual == expected, "the partitioner differs"
        return
    # Each sort makes a function of its own, so compare what it does.
    assert actual is not None, "a sorted result has no partitioner"
    assert actual.numPartitions == expected.numPartitions
    for index, records in enumerate(partitions):
        assert all(actual(key) == index for key, _ in records), f"the partitioner disowns keys of partition {index}"
