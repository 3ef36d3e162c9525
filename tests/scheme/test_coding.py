"""Whole shuffles in memory: assign, plan, encode and decode, with each server reading only what it holds."""

import random
from collections import Counter
from itertools import combinations, pairwise, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.scheme.assignment import Design, assign
from codedmr_spark.scheme.coding import Code, message_sizes
from codedmr_spark.scheme.plan import EarlyPlanner, group_cost, plan

DESIGNS = [Design("combinatorial", k, r, p) for k in range(1, 9) for p in range(1, k + 1) for r in range(1, p + 1)]
DESIGNS += [Design("resolvable", k, r, r) for k in range(2, 9) for r in range(2, k + 1) if k % r == 0]
EXACT = [design for design in DESIGNS if design.assignment == design.redundancy]
SIZES = {
    "equal": (st.just(24), st.just(24)),
    "uneven": (st.integers(0, 59), st.integers(0, 59)),
    "mostly empty": (st.sampled_from([0, 0, 0, 1, 9]), st.sampled_from([0, 0, 0, 1, 9])),
    "hot server": (st.integers(0, 399), st.integers(0, 4)),
    "heavy tail": 2 * (st.integers(1, 2000).map(lambda rank: 2000 // rank),),
    "empty": (st.just(0), st.just(0)),
}
"""The size of a parcel for the first server, and for each other."""
CUTS = st.tuples(st.lists(st.integers(0, 100), max_size=3), st.lists(st.integers(0, 100), max_size=3))
"""Where a message is cut, in per cent of its length, to be encoded and to be decoded."""
SOME_CUTS = ([50], [70, 30])


def make_parcels(sizes):
    """Contents are noise, so that a byte from the wrong place shows."""
    noise = random.Random(0)
    return [[noise.randbytes(size) for size in row] for row in sizes]


def draw_parcels(data, design, splits, kind):
    first, other = SIZES[kind]
    row = st.tuples(first, *[other] * (design.servers - 1))
    return make_parcels(data.draw(st.lists(row, min_size=splits, max_size=splits), label="sizes"))


def subsets(servers, least):
    return st.sampled_from([each for size in range(least, len(servers) + 1) for each in combinations(servers, size)])


def lacking(parcels, holders):
    return {
        split: {server: len(data) for server, data in enumerate(row) if data and server not in holders[split]}
        for split, row in enumerate(parcels)
    }


def chunks(cuts, size):
    """Ranges that cover `size` bytes, last first."""
    bounds = sorted({0, size, *(size * cut // 100 for cut in cuts)})
    return [(start, end - start) for start, end in pairwise(bounds)][::-1]


def exchange(cuts, group, parcels, holders):
    """What each member decodes, as ((split, server), bytes)."""
    demands = [b"".join(parcels[p.split][server] for p in wants) for server, wants in zip(group.members, group.wants)]

    def reader(server):
        def read(member, offset, size):
            assert all(server in holders[parcel.split] for parcel in group.wants[member])
            return demands[member][offset : offset + size]

        return read

    code = Code(group.demands)
    assert sum(code.sizes) == group.cost
    pieces = [[] for _ in demands]
    for sender, length in enumerate(code.sizes):
        read = reader(group.members[sender])
        message = b"".join(code.encode(sender, offset, size, read) for offset, size in sorted(chunks(cuts[0], length)))
        assert len(message) == length
        for receiver in code.receivers(sender):
            read = reader(group.members[receiver])
            for offset, size in chunks(cuts[1], length):
                pieces[receiver].append(
                    code.decode(sender, receiver, offset, bytearray(message[offset : offset + size]), read)
                )
    for server, wants, received in zip(group.members, group.wants, pieces):
        whole = bytearray()
        for offset, data in sorted(piece for piece in received if piece[1]):
            assert offset == len(whole)
            whole += data
        for split, size in wants:
            yield (split, server), bytes(whole[:size])
            del whole[:size]
        assert not whole


def assert_delivered_once(cuts, groups, parcels, holders):
    wanted = [((s, server), parcels[s][server]) for s, row in lacking(parcels, holders).items() for server in row]
    assert sorted(item for group in groups for item in exchange(cuts, group, parcels, holders)) == sorted(wanted)


def assert_plan_delivers(cuts, design, parcels, holders):
    groups = plan(design, holders, lacking(parcels, holders))
    assert_delivered_once(cuts, groups, parcels, holders)
    assert [group.last_split for group in groups] == sorted(group.last_split for group in groups)


def assert_early_groups_deliver(cuts, design, parcels, order, hurried=()):
    placed = assign(design, len(parcels))
    planner, holders, groups = EarlyPlanner(design, placed), {}, []
    for split in order:
        holders[split] = placed[split]
        ready = planner.add(split, [len(data) for data in parcels[split]], complete_only=split in hurried)
        assert all(parcel.split in holders for group in ready for wants in group.wants for parcel in wants)
        groups += ready
    assert_delivered_once(cuts, groups, parcels, holders)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_every_design_delivers_a_split_of_each_batch(design):
    parcels = make_parcels(
        [(7 * split + 11 * server) % 30 for server in range(design.servers)] for split in range(design.batches)
    )
    assert_plan_delivers(SOME_CUTS, design, parcels, dict(enumerate(assign(design, design.batches))))
    if design in EXACT:
        assert_early_groups_deliver(SOME_CUTS, design, parcels, range(design.batches))


@pytest.mark.parametrize("kind", SIZES)
@settings(max_examples=40)
@given(st.sampled_from(DESIGNS), st.integers(0, 40), CUTS, st.data())
def test_every_server_decodes_exactly_what_it_lacks(kind, design, splits, cuts, data):
    finished = st.tuples(*(subsets(servers, design.redundancy) for servers in assign(design, splits)))
    holders = dict(enumerate(data.draw(finished, label="holders")))
    assert_plan_delivers(cuts, design, draw_parcels(data, design, splits, kind), holders)


@settings(max_examples=50)
@given(st.sampled_from(EXACT), st.integers(1, 25), CUTS, st.data())
def test_replicas_that_ran_anywhere_still_decode(design, splits, cuts, data):
    anywhere = st.lists(subsets(range(design.servers), 1), min_size=splits, max_size=splits)
    holders = dict(enumerate(data.draw(anywhere, label="holders")))
    assert_plan_delivers(cuts, design, draw_parcels(data, design, splits, "uneven"), holders)


def test_the_worked_example_sends_12_blocks_for_24():
    design = Design("combinatorial", 4, 2, 2)
    holders = dict(enumerate(assign(design, 12)))
    parcels = make_parcels([[100] * 4] * 12)
    groups = plan(design, holders, lacking(parcels, holders))
    assert sum(sum(group.demands) for group in groups) == 24 * 100
    assert sum(group.cost for group in groups) == 12 * 100
    assert_delivered_once(SOME_CUTS, groups, parcels, holders)


@pytest.mark.parametrize(("shortest", "rounds"), [(0, 4), (50, 4), (51, 2), (101, 1)])
def test_group_is_not_cut_into_rounds_whose_messages_are_too_short(shortest, rounds):
    design = Design("combinatorial", 3, 2, 2)
    holders = dict(enumerate(assign(design, 12)))
    parcels = make_parcels([[100] * 3] * 12)
    groups = plan(design, holders, lacking(parcels, holders), shortest=shortest)
    assert len(groups) == rounds
    assert_delivered_once(SOME_CUTS, groups, parcels, holders)


@pytest.mark.parametrize("members", [2, 3, 4])
def test_no_smaller_messages_could_serve_a_group(members):
    def serves(sizes, demands):
        return all(sum(sizes) - own >= demand for own, demand in zip(sizes, demands))

    candidates = sorted(product(range(4), repeat=members), key=sum)
    for demands in candidates:
        least = next(sum(sizes) for sizes in candidates if serves(sizes, demands))
        assert serves(message_sizes(demands), demands)
        assert sum(message_sizes(demands)) == group_cost(demands) == least


@pytest.mark.parametrize("kind", SIZES)
@settings(max_examples=25)
@given(st.sampled_from(EXACT), st.integers(1, 39), CUTS, st.data())
def test_early_groups_deliver_everything_and_use_only_finished_splits(kind, design, splits, cuts, data):
    parcels = draw_parcels(data, design, splits, kind)
    order = data.draw(st.permutations(range(splits)), label="order")
    hurried = data.draw(st.sets(st.sampled_from(order)), label="hurried")
    assert_early_groups_deliver(cuts, design, parcels, order, hurried)


@pytest.mark.parametrize("design", [Design("combinatorial", 6, 2, 2), Design("resolvable", 6, 3, 3)], ids=str)
@pytest.mark.parametrize("jitter", [0, 0.03, 0.5])
def test_planning_early_costs_little_more_than_planning_at_the_end(design, jitter):
    rng = random.Random(0)
    placed = assign(design, 8 * design.batches)
    sizes = [[round(6000 * rng.uniform(1 - jitter, 1 + jitter)) for _ in range(design.servers)] for _ in placed]
    planner, sent = EarlyPlanner(design, placed), Counter()
    for split, row in enumerate(sizes):
        sent[split < len(placed) // 2] += sum(group.cost for group in planner.add(split, row))
    missing = {s: {k: n for k, n in enumerate(row) if k not in placed[s]} for s, row in enumerate(sizes)}
    at_the_end = sum(group.cost for group in plan(design, dict(enumerate(placed)), missing))
    assert sent.total() == pytest.approx(at_the_end, rel=0.03)
    if jitter < 0.1:
        assert sent[True] >= 0.4 * sent.total()
