"""Which replica is read, when a map does not repeat."""

from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.exchange.coordinator.versions import by_split, choose, is_doomed, latest
from codedmr_spark.exchange.messages import Address, Manifest, VersionChoice, digest_of


def replica(content, turn=0, stage=0, split=0):
    return Manifest(split, turn, stage, Address("h", turn), [1], [digest_of(content.encode())], 0.0, 0.0)


A, B = replica("a"), replica("b", turn=1)


def test_replicas_are_listed_by_split_and_turn_without_the_abandoned():
    abandoned, other = replica("c", turn=2)._replace(sizes=[], digests=[]), replica("d", split=1)
    assert by_split([B, abandoned, other, A], 3) == [[A, B], [other], []]


def test_first_reader_chooses_the_lowest_turn():
    assert choose(None, [[A, B]], 1) == VersionChoice([A.version], 1, None)


def test_chosen_version_is_read_while_any_replica_has_it():
    choice = choose(choose(None, [[A]], 1), [[replica("new"), replica("a", turn=1)]], 1)
    assert choice.versions == [A.version]
    assert not is_doomed(choice, 1)


def test_stage_that_loses_its_version_is_doomed_and_a_later_job_starts_afresh():
    rerun = [[replica("new"), B]]
    choice = choose(choose(None, [[A, B]], 1), rerun, 1)
    assert is_doomed(choice, 1)
    later = choose(choice, rerun, 3)
    assert not is_doomed(later, 3)
    assert later.versions == [rerun[0][0].version]


def test_loss_between_jobs_dooms_no_new_job():
    assert not is_doomed(choose(choose(None, [[A]], 1), [[replica("new", stage=2)]], 3), 3)


def test_second_stage_of_a_job_may_not_read_another_version_than_the_first():
    assert is_doomed(choose(choose(None, [[A]], 1), [[replica("new")]], 2), 2)


@given(st.data())
def test_no_stage_reads_two_versions_however_stages_and_losses_interleave(data):
    """Stages of several jobs run at once, and late tasks still bring the manifests from before a loss."""
    choice, history, read, newest = None, [[[A, B]]], {}, 1
    for step, event in enumerate(data.draw(st.lists(st.sampled_from(["read", "new stage", "loss"]), min_size=20))):
        newest += event == "new stage"
        if event == "loss":
            history.append([[replica(f"run {step}", stage=data.draw(st.integers(0, newest))), B]])
        stage = data.draw(st.integers(max(1, newest - 2), newest))
        before, choice = choice, choose(choice, data.draw(st.sampled_from(history[-2:])), stage)
        assert latest([before, choice, None]) == choice
        if not is_doomed(choice, stage):
            assert read.setdefault(stage, choice.versions) == choice.versions
    assert not is_doomed(choose(choice, [[replica("last", stage=newest + 1)]], newest + 2), newest + 2)
