"""The coordinator asks for manifests only when it has none with their digest."""

from concurrent.futures import ThreadPoolExecutor, wait

from codedmr_spark.exchange.coordinator.manifests import KnownManifests, digest_of_all
from codedmr_spark.exchange.messages import Address, Manifest, digest_of

MANIFESTS = [Manifest(split, 0, 0, Address("a", 1), [1], [digest_of(b"a")], 0.0, 1.0) for split in range(3)]
DIGEST = digest_of_all(MANIFESTS)


def test_recorded_manifests_need_not_be_sent_whatever_their_order():
    assert sorted(KnownManifests().find(DIGEST, lambda: MANIFESTS[::-1], 0.0)) == MANIFESTS


def test_manifests_that_differ_in_one_parcel_are_never_used():
    others = [*MANIFESTS[:2], MANIFESTS[2]._replace(digests=[digest_of(b"b")])]
    known = KnownManifests()
    known.add(digest_of_all(others), others)
    assert known.find(DIGEST, lambda: others, 0.0) is None
    assert known.find(DIGEST, lambda: others, 0.0) is None, "nor when the server that was asked never sends them"


def test_one_server_sends_them_and_the_others_wait_for_that():
    known = KnownManifests()
    assert known.find(DIGEST, list, 60.0) is None
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(known.find, DIGEST, list, 60.0) for _ in range(2)]
        assert not wait(waiting, 0.05).done
        known.add(DIGEST, MANIFESTS)
        assert [each.result() for each in waiting] == [MANIFESTS] * 2
