"""Which replica is read, when a map does not repeat."""

import pytest
from codedmr_spark.exchange.coordinator.versions import by_split, choose, is_doomed, latest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.exchange.messages import Address, Manifest, VersionChoice, digest_of


def replica(content, turn=0, stage=0, split=0):
    return Manifest(split, turn, stage, Address("h", turn), [1], [digest_of(content.encode())], 0.0, 0.0)


A, B = replica("a"), replica("b", turn=1)


def test_replicas_are_listed_by_split_and_turn_without_the_abandoned():
    abandoned, other = replica("c", turn=2)._replace(sizes=[], digests=[]), replica("d", split=1)
    assert by_split([B, abandoned, other, A], 2) == [[A, B], [other]]
    with pytest.raises(OSError, match="Split 0 has no finished replica"):
        by_split([abandoned, other], 2)


def test_first_reader_chooses_the_lowest_turn():
    assert choose(None, [[A, B]]) == VersionChoice([A.version], False)


def test_chosen_version_is_read_while_any_replica_has_it():
    choice = choose(choose(None, [[A]]), [[replica("new"), replica("a", turn=1)]])
    assert choice.versions == [A.version]
    assert not is_doomed(choice)


def test_loss_dooms_later_jobs_too_since_what_earlier_ones_read_may_be_kept():
    choice = choose(choose(None, [[A, B]]), [[replica("new", stage=7), B]])
    assert is_doomed(choice)
    assert is_doomed(choose(choice, [[A, B]]))


def test_agents_that_chose_apart_doom_the_shuffle():
    assert is_doomed(latest([choose(None, [[A]]), None, choose(None, [[B]])]))
    assert latest([None]) is None


@given(st.lists(st.lists(st.lists(st.sampled_from("abc"), min_size=1, max_size=2), min_size=2, max_size=2), min_size=1))
def test_readers_get_one_version_of_each_split_and_fail_only_once_it_has_been_lost(offers):
    choice, first, is_lost = None, [contents[0] for contents in offers[0]], False
    for offer in offers:
        replicas = [[replica(content, turn) for turn, content in enumerate(contents)] for contents in offer]
        before, choice = choice, choose(choice, replicas)
        is_lost |= any(content not in contents for content, contents in zip(first, offer))
        assert latest([before, choice, None]) == choice
        assert is_doomed(choice) == is_lost
        assert choice.versions == [replica(content).version for content in first]
