"""A routing tells apart exactly the runs of a map that send other keys to some partition."""

import os
import random
import subprocess
import sys
from operator import add

import pytest
from pyspark.rdd import portable_hash

from codedmr_spark.rdd.records.bucketing import Bucketer
from codedmr_spark.records import routing

FRAMERS = {
    "flat": Bucketer.flat,
    "grouped": Bucketer.grouped,
    "combined": lambda bucketer, pairs: bucketer.combined(pairs, lambda value: value, add),
}
KEYS = [1, 2, 3, 4, 1.5, "a", b"b", None, ("a", 1), ("a", None), (("x",), 2)]


def digest(pairs, framer=Bucketer.flat, memory=1 << 26, choose=portable_hash, **keywords):
    with routing.noting(wanted=True) as noted:
        list(framer(Bucketer(3, choose, memory, **keywords), pairs))
    return noted.digest


@pytest.fixture(autouse=True)
def _hash_seed(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "0")  # Spark's hash only asks that it is set.


@pytest.mark.parametrize("framer", FRAMERS.values(), ids=FRAMERS)
def test_order_values_and_flushes_make_no_difference_but_one_moved_record_does(framer):
    chance = random.Random(1)
    keys = chance.choices(KEYS, k=3000)
    expected = digest([(key, "x") for key in keys])

    chance.shuffle(keys)
    pairs = [(key, str(chance.random())) for key in keys]
    assert digest(pairs, framer) == digest(pairs, framer, memory=2000) == expected
    for old, new in (1, 4), (("a", 1), ("a", None)):
        place = keys.index(old)
        assert digest([*pairs[:place], (new, "x"), *pairs[place + 1 :]], framer) != expected


def test_same_keys_in_other_partitions_differ():
    pairs = [(key, 0) for key in range(6)]
    assert digest(pairs, choose=lambda key: key) != digest(pairs, choose=lambda key: key + 1)


def test_records_that_are_dealt_by_position_must_keep_their_partitions():
    records = [{"id": n} for n in range(6)]
    dealt, swapped = (list(zip([0, 0, 1, 1, 2, 2], order)) for order in (records, records[::-1]))
    assert digest(dealt, by_position=True) == digest(dealt[::-1], by_position=True)
    assert digest(dealt, by_position=True) != digest(swapped, by_position=True)


def test_digest_is_the_same_in_every_worker():
    program = """
from codedmr_spark.records import routing
with routing.noting(wanted=True) as noted:
    routing.note_keys(0, [None, ("a", None), float("nan"), object(), [1, {"b": 2}]], None, whole=False)
print(noted.digest)"""
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    assert len({subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in range(2)}) == 1
