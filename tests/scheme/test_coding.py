"""Whole shuffles in memory: assign, plan, encode and decode, with each server reading only what it holds."""

import random
from collections import Counter
from itertools import pairwise, product

import pytest

from codedmr_spark.scheme.assignment import Design, assign
from codedmr_spark.scheme.coding import Code, message_sizes
from codedmr_spark.scheme.plan import EarlyPlanner, group_cost, plan

DESIGNS = [Design("combinatorial", k, r, p) for k in range(1, 9) for p in range(1, k + 1) for r in range(1, p + 1)]
DESIGNS += [Design("resolvable", k, r, r) for k in range(2, 9) for r in range(2, k + 1) if k % r == 0]
EXACT = [design for design in DESIGNS if design.assignment == design.redundancy]
SIZES = {
    "equal": lambda rng, server: 24,
    "random": lambda rng, server: rng.randrange(60),
    "mostly empty": lambda rng, server: rng.choice([0, 0, 0, 1, 9]),
    "hot server": lambda rng, server: rng.randrange(5 if server else 400),
    "heavy tail": lambda rng, server: min(2000, int(rng.paretovariate(0.7))),
    "empty": lambda rng, server: 0,
}


def make_parcels(rng, design, splits, size):
    return [[rng.randbytes(size(rng, server)) for server in range(design.servers)] for _ in range(splits)]


def lacking(parcels, holders):
    return {
        split: {server: len(data) for server, data in enumerate(row) if data and server not in holders[split]}
        for split, row in enumerate(parcels)
    }


def chunks(rng, size):
    """Ranges that cover `size` bytes, in any order."""
    cuts = sorted({0, size, *(rng.randint(0, size) for _ in range(rng.randrange(4)))})
    ranges = [(start, end - start) for start, end in pairwise(cuts)]
    return rng.sample(ranges, len(ranges))


def exchange(rng, group, parcels, holders):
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
        message = b"".join(code.encode(sender, offset, size, read) for offset, size in sorted(chunks(rng, length)))
        assert len(message) == length
        for receiver in code.receivers(sender):
            read = reader(group.members[receiver])
            for offset, size in chunks(rng, length):
                pieces[receiver].append(code.decode(sender, receiver, offset, message[offset : offset + size], read))
    for server, wants, received in zip(group.members, group.wants, pieces):
        whole = bytearray()
        for offset, data in sorted(piece for piece in received if piece[1]):
            assert offset == len(whole)
            whole += data
        for split, size in wants:
            yield (split, server), bytes(whole[:size])
            del whole[:size]
        assert not whole


def assert_delivered_once(rng, groups, parcels, holders):
    wanted = [((s, server), parcels[s][server]) for s, row in lacking(parcels, holders).items() for server in row]
    assert sorted(item for group in groups for item in exchange(rng, group, parcels, holders)) == sorted(wanted)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_every_server_decodes_exactly_what_it_lacks(design):
    rng = random.Random(str(design))
    for size in SIZES.values():
        splits = rng.choice([1, rng.randrange(40), min(design.batches, 40)])
        finished = [rng.sample(s, rng.randint(design.redundancy, len(s))) for s in assign(design, splits)]
        holders = {split: tuple(sorted(servers)) for split, servers in enumerate(finished)}
        parcels = make_parcels(rng, design, splits, size)
        groups = plan(design, holders, lacking(parcels, holders))
        assert_delivered_once(rng, groups, parcels, holders)
        assert [group.last_split for group in groups] == sorted(group.last_split for group in groups)


@pytest.mark.parametrize("design", EXACT, ids=str)
def test_replicas_that_ran_anywhere_still_decode(design):
    rng = random.Random(str(design))
    servers = range(design.servers)
    holders = {split: tuple(sorted(rng.sample(servers, rng.randint(1, design.servers)))) for split in range(25)}
    parcels = make_parcels(rng, design, 25, SIZES["random"])
    assert_delivered_once(rng, plan(design, holders, lacking(parcels, holders)), parcels, holders)


def test_the_worked_example_sends_12_blocks_for_24():
    rng, design = random.Random(0), Design("combinatorial", 4, 2, 2)
    holders = dict(enumerate(assign(design, 12)))
    parcels = make_parcels(rng, design, 12, lambda rng, server: 100)
    groups = plan(design, holders, lacking(parcels, holders))
    assert sum(sum(group.demands) for group in groups) == 24 * 100
    assert sum(group.cost for group in groups) == 12 * 100
    assert_delivered_once(rng, groups, parcels, holders)


@pytest.mark.parametrize("members", [2, 3, 4])
def test_no_smaller_messages_could_serve_a_group(members):
    def serves(sizes, demands):
        return all(sum(sizes) - own >= demand for own, demand in zip(sizes, demands))

    candidates = sorted(product(range(4), repeat=members), key=sum)
    for demands in candidates:
        least = next(sum(sizes) for sizes in candidates if serves(sizes, demands))
        assert serves(message_sizes(demands), demands)
        assert sum(message_sizes(demands)) == group_cost(demands) == least


@pytest.mark.parametrize("design", EXACT, ids=str)
def test_early_groups_deliver_everything_and_use_only_finished_splits(design):
    rng = random.Random(str(design))
    for size in SIZES.values():
        splits = rng.randrange(1, 40)
        placed = assign(design, splits)
        parcels = make_parcels(rng, design, splits, size)
        planner, holders, groups = EarlyPlanner(design, placed), {}, []
        for split in rng.sample(range(splits), splits):
            holders[split] = placed[split]
            ready = planner.add(split, [len(data) for data in parcels[split]])
            assert all(parcel.split in holders for group in ready for wants in group.wants for parcel in wants)
            groups += ready
        assert_delivered_once(rng, groups, parcels, holders)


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
    assert sent.total() <= 1.03 * sum(group.cost for group in plan(design, dict(enumerate(placed)), missing))
    if jitter < 0.1:
        assert sent[True] >= 0.4 * sent.total()
