"""Which replica is read, when a map does not repeat."""

import random

import pytest

from codedmr_spark.exchange.coordinator.versions import by_split, choose, is_doomed, latest
from codedmr_spark.exchange.messages import Address, Manifest, VersionChoice, digest_of


def replica(content, turn=0, stage=0, split=0):
    return Manifest(split, turn, stage, Address("h", turn), [1], [digest_of(content.encode())], 0.0, 0.0)


A, B = replica("a"), replica("b", turn=1)


def test_replicas_are_listed_by_split_and_turn_without_the_abandoned():
    abandoned, other = replica("c", turn=2)._replace(sizes=[], digests=[]), replica("d", split=1)
    assert by_split([B, abandoned, other, A], 3) == [[A, B], [other], []]


def test_first_reader_pins_the_lowest_turn():
    assert choose(None, [[A, B]], 1) == VersionChoice([A.version], 1, None)


def test_pinned_version_is_read_while_any_replica_has_it():
    pin = choose(choose(None, [[A]], 1), [[replica("new"), replica("a", turn=1)]], 1)
    assert pin.versions == [A.version]
    assert not is_doomed(pin, 1)


def test_stage_that_loses_its_version_is_doomed_and_a_later_job_starts_afresh():
    rerun = [[replica("new"), B]]
    pin = choose(choose(None, [[A, B]], 1), rerun, 1)
    assert is_doomed(pin, 1)
    later = choose(pin, rerun, 3)
    assert not is_doomed(later, 3)
    assert later.versions == [rerun[0][0].version]


def test_loss_between_jobs_dooms_no_new_job():
    assert not is_doomed(choose(choose(None, [[A]], 1), [[replica("new", stage=2)]], 3), 3)


def test_second_stage_of_a_job_may_not_read_another_version_than_the_first():
    assert is_doomed(choose(choose(None, [[A]], 1), [[replica("new")]], 2), 2)


@pytest.mark.parametrize("seed", range(20))
def test_no_stage_reads_two_versions_however_stages_and_losses_interleave(seed):
    """Stages of several jobs run at once, and late tasks still bring the manifests from before a loss."""
    chance, pin, history, read = random.Random(seed), None, [[[A, B]]], {}
    for step in range(300):
        newest = 1 + step // 10
        if chance.random() < 0.1:
            history.append([[replica(f"run {step}", stage=chance.randint(0, newest)), history[-1][0][1]]])
        stage = max(1, newest - chance.randrange(3))
        before, pin = pin, choose(pin, chance.choice(history[-2:]), stage)
        assert latest([before, pin, None]) == pin
        if not is_doomed(pin, stage):
            assert read.setdefault(stage, pin.versions) == pin.versions
    assert len(read) > 5
