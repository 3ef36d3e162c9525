import re
from collections import Counter
from itertools import combinations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.assignment import MAX_GROUPS, Design, assign, choose_design, in_turns, spares_last

PAPER = [Design("combinatorial", k, p, p) for k in range(1, 9) for p in range(1, k + 1)]
RESOLVABLE = [Design("resolvable", k, r, r) for k in (2, 4, 6, 8, 9, 12, 16) for r in (2, 3, 4) if k % r == 0]
TOO_MANY_TO_LIST = [Design("combinatorial", 40, 2, 5), Design("resolvable", 32, 8, 8), Design("resolvable", 16, 16, 16)]


def spread(placed, servers):
    work = Counter(server for holders in placed for server in holders)
    return max(work.values(), default=0) - min(work[server] for server in range(servers))


def assert_even(design, splits):
    placed = assign(design, splits)
    assert spread(placed, design.servers) <= (2 if design.name == "resolvable" else 1)
    assert max(Counter(placed).values(), default=0) == -(-splits // design.batches)


@pytest.mark.parametrize("design", PAPER + RESOLVABLE + TOO_MANY_TO_LIST, ids=str)
def test_each_split_gets_p_distinct_servers_and_the_same_ones_every_time(design):
    placed = assign(design, 50)
    assert len(placed) == 50
    assert placed == assign(design, 50)
    for holders in placed:
        assert len(holders) == design.assignment
        assert list(holders) == sorted(set(holders) & set(range(design.servers)))


@pytest.mark.parametrize("design", PAPER + RESOLVABLE, ids=str)
def test_work_is_even_with_whole_batches_or_a_single_split(design):
    assert spread(assign(design, 3 * design.batches), design.servers) == 0
    for splits in 0, 1, design.batches:
        assert_even(design, splits)


@settings(max_examples=400)
@given(st.sampled_from(PAPER + RESOLVABLE), st.data())
def test_work_is_even_with_any_number_of_splits(design, data):
    assert_even(design, data.draw(st.integers(0, 2 * design.batches + 1), label="splits"))


@pytest.mark.parametrize("design", TOO_MANY_TO_LIST, ids=str)
def test_work_is_even_with_too_many_sets_to_list(design):
    assert spread(assign(design, 333), design.servers) <= 2


def test_the_worked_example_is_placed_as_in_the_paper():
    placed = sorted(assign(Design("combinatorial", 4, 2, 2), 12))
    mapped = [{split for split, holders in enumerate(placed, 1) if server in holders} for server in range(4)]
    assert mapped == [{1, 2, 3, 4, 5, 6}, {1, 2, 7, 8, 9, 10}, {3, 4, 7, 8, 11, 12}, {5, 6, 9, 10, 11, 12}]


@pytest.mark.parametrize("design", PAPER + RESOLVABLE, ids=str)
def test_every_member_of_every_group_lacks_one_batch_that_the_others_hold(design):
    served = {}
    for holders, receiver in product(assign(design, design.batches), range(design.servers)):
        if receiver not in holders:
            group = design.group_of(holders, receiver)
            assert set(group) - set(holders) == {receiver}
            served.setdefault(group, []).append(receiver)
    assert len(served) == design.groups
    assert all(sorted(receivers) == list(group) for group, receivers in served.items())


def test_the_first_splits_complete_a_group():
    assert set(assign(Design("combinatorial", 8, 3, 3), 56)[:4]) == set(combinations(range(4), 3))


def test_turns_keep_each_split_on_its_servers_and_share_out_first_place():
    placed = assign(Design("combinatorial", 6, 2, 3), 120)
    ordered = in_turns(placed)
    assert [tuple(sorted(servers)) for servers in ordered] == placed
    assert spread([servers[:1] for servers in ordered], 6) <= 3


@pytest.mark.parametrize(("servers", "redundancy", "assignment"), [(4, 2, 3), (4, 2, 4), (4, 1, 2), (10, 3, 7)])
def test_without_their_spare_replicas_splits_are_still_dealt_evenly(servers, redundancy, assignment):
    placed = assign(Design("combinatorial", servers, redundancy, assignment), 1200)
    ordered = spares_last(placed, redundancy)
    assert [tuple(sorted(holders)) for holders in ordered] == placed
    needed = Counter(holders[:redundancy] for holders in ordered)
    assert needed.keys() == set(combinations(range(servers), redundancy))
    assert max(needed.values()) - min(needed.values()) <= 2


def test_auto_turns_to_the_resolvable_design_when_splits_are_few():
    assert choose_design("auto", 16, 64, 4, 4).name == "resolvable"
    assert choose_design("auto", 16, 1820, 4, 4).name == "combinatorial"
    assert choose_design("auto", 16, 8, 2, 2).name == "combinatorial"


@pytest.mark.parametrize(("redundancy", "assignment"), [(1, 1), (3, 3), (4, 5)])
def test_a_resolvable_design_that_cannot_be_built_is_refused(redundancy, assignment):
    with pytest.raises(SettingsError, match="combinatorial"):
        choose_design("resolvable", 8, 100, redundancy, assignment)


@pytest.mark.parametrize(
    ("name", "servers", "redundancy"),
    [("combinatorial", 64, 4), ("auto", 64, 5), ("auto", 64, 8), ("auto", 30, 7), ("auto", 100, 2), ("auto", 997, 3)],
)
def test_the_refusal_of_too_many_groups_suggests_a_setting_that_works(name, servers, redundancy):
    with pytest.raises(SettingsError, match="groups") as refusal:
        choose_design(name, servers, 1000, redundancy, redundancy)
    advice = str(refusal.value).split("Use ")[1].split(", or ")[0]
    setting = {"design": name, "servers": servers, **dict(re.findall(r"(\w+)='?(\w+)", advice))}
    suggested = int(setting["redundancy"])
    assert suggested >= 2
    assert choose_design(setting["design"], int(setting["servers"]), 1000, suggested, suggested).groups <= MAX_GROUPS
