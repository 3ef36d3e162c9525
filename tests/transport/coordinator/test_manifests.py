"""The coordinator asks for manifests only when it lacks some of those that Spark has accepted."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from codedmr_spark.transport.coordinator.dispatch import as_requests
from codedmr_spark.transport.coordinator.manifests import KnownManifests, in_batches, task_ids
from codedmr_spark.transport.coordinator.planning import Orders
from codedmr_spark.transport.messages import (
    PARCELS_A_REQUEST,
    Address,
    FetchOrder,
    GroupOrder,
    Manifest,
    ParcelRef,
    digest_of,
)

MANIFESTS = [
    Manifest(split, 0, task, Address("a", 1), [1], [digest_of(b"a")], 0.0, 1.0) for split, task in enumerate([4, 5, 9])
]
TASKS = task_ids(MANIFESTS)


def test_tasks_are_named_by_ranges_whatever_their_order():
    assert task_ids(MANIFESTS[::-1]) == [(4, 6), (9, 10)]


def test_only_the_attempts_that_spark_accepted_are_used():
    rival = MANIFESTS[2]._replace(task=10, digests=[digest_of(b"b")])
    known = KnownManifests()
    known.add([*MANIFESTS[:2], rival])
    assert known.find(TASKS, 0.0) is None
    assert known.find(TASKS, 0.0) is None, "nor when the reducer that was asked never brings them"
    known.add(MANIFESTS[2:])
    assert known.find(TASKS, 0.0) == MANIFESTS
    assert known.find(task_ids([rival]), 0.0) == [rival]


def test_one_reducer_brings_them_and_the_others_wait_for_that():
    known = KnownManifests()
    assert known.find(TASKS, 0.0) is None
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(known.find, TASKS, 60.0) for _ in range(2)]
        assert not wait(waiting, 0.05).done
        known.add(MANIFESTS)
        assert [each.result() for each in waiting] == [MANIFESTS] * 2


@pytest.mark.parametrize(("announced", "found", "waits"), [(3, MANIFESTS, 3), (2, None, 3), (0, None, 1)])
def test_no_reducer_is_asked_for_manifests_while_they_keep_coming(monkeypatch, announced, found, waits):
    known, late, waited = KnownManifests(), MANIFESTS[:announced], []

    def announce_one(is_done, seconds):
        waited.append(seconds)
        if late:
            known.add([late.pop()])
        return is_done()

    monkeypatch.setattr(known._changed, "wait_for", announce_one)
    assert known.find(TASKS, 60.0) == found
    assert len(waited) == waits


def test_no_request_names_too_many_parcels_and_none_is_left_out():
    batches = list(in_batches(MANIFESTS, PARCELS_A_REQUEST // 2))
    assert batches == [MANIFESTS[:2], MANIFESTS[2:]]

    parcel = ParcelRef(digest_of(b"a"), 1)
    groups = [GroupOrder(tag, [0, 1], [[parcel] * (PARCELS_A_REQUEST // 4)] * 2) for tag in range(3)]
    fetches = [FetchOrder(parcel, [])] * PARCELS_A_REQUEST
    requests = as_requests(1, Orders(groups, fetches))
    half = PARCELS_A_REQUEST // 2
    assert [(len(each.groups), len(each.fetches)) for each in requests] == [(2, 0), (1, half), (0, half)]
