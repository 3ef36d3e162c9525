"""Cyclic garbage does not pile up while collections are rare, and Python's settings come back."""

import gc
import weakref

import pytest

from codedmr_spark.rdd.records import garbage
from codedmr_spark.rdd.records.garbage import rare_collections


class Node:
    def __init__(self):
        self.cycle = self


@pytest.mark.parametrize("lifetime", [0, 3000], ids=["young", "old"])
def test_no_more_cycles_linger_than_under_pythons_own_settings_and_the_headroom(monkeypatch, lifetime):
    """Each node poses as 8 kB, so the headroom is 4,096 nodes."""
    alive = weakref.WeakSet()
    monkeypatch.setattr(garbage, "_resident_bytes", lambda: len(alive) << 13)

    def most_alive():
        gc.collect()
        recent, most = [None] * (lifetime + 1), 0
        for n in range(60_000):
            recent[n % len(recent)] = node = Node()
            alive.add(node)
            most = max(most, len(alive))
        return most

    usual = most_alive()
    gc.collect()
    with rare_collections():
        assert most_alive() < usual + (10_000 if lifetime else 700)


def test_records_that_are_only_buffered_are_seldom_walked_again():
    before = gc.get_stats()
    with rare_collections():
        buffered = [[] for _ in range(200_000)]
    older = [after["collections"] - start["collections"] for start, after in zip(before, gc.get_stats())][1:]
    assert buffered and sum(older) <= 2


def test_settings_come_back_whichever_user_ends_first():
    before = gc.get_threshold(), list(gc.callbacks)
    first, second = rare_collections(), rare_collections()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert (gc.get_threshold(), gc.callbacks) == before


def test_thresholds_that_the_map_sets_are_kept():
    before = gc.get_threshold()
    try:
        with rare_collections():
            gc.set_threshold(123, 4)
        assert gc.get_threshold()[:2] == (123, 4)
    finally:
        gc.set_threshold(*before)
