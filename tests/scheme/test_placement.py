"""Placement follows holders, spreads replicas over hosts and zones, and adds none that costs more than it saves."""

from collections import Counter
from itertools import chain

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.scheme.assignment import Design, assign
from codedmr_spark.scheme.decision import decide
from codedmr_spark.scheme.model import Job, Network
from codedmr_spark.scheme.placement import choose_reducers, place, place_after
from codedmr_spark.scheme.plan import EarlyPlanner, plan
from codedmr_spark.scheme.redundancy import SplitInput, replica_counts
from codedmr_spark.scheme.simulation import simulate_holders
from codedmr_spark.scheme.topology import Topology


def design(servers, redundancy, assignment=None):
    return Design("combinatorial", servers, redundancy, assignment or redundancy)


def loads(mappers):
    return [count for _, count in sorted(Counter(chain.from_iterable(mappers)).items())]


@st.composite
def clusters(draw):
    """A topology, and splits with any holders on it."""
    hosts = draw(
        st.lists(st.sampled_from("abcdefg"), min_size=2, max_size=14).filter(lambda names: len(set(names)) > 1)
    )
    zones = {host: draw(st.sampled_from([None, "x", "y", "z"])) for host in sorted(set(hosts))}
    cores = draw(st.lists(st.integers(1, 4), min_size=len(hosts), max_size=len(hosts)))
    holders = st.none() | st.sets(st.integers(0, len(hosts) - 1), max_size=5).map(lambda some: tuple(sorted(some)))
    inputs = draw(st.lists(st.builds(SplitInput, holders, st.none() | st.integers(0, 99)), min_size=1, max_size=12))
    return Topology.of(hosts, [zones[host] for host in hosts], cores), inputs


@given(clusters(), st.integers(1, 4), st.booleans())
def test_replicas_use_every_site_that_holds_their_input_before_any_other(cluster, redundancy, staged):
    topology, inputs = cluster
    sites, r = topology.sites, min(redundancy, len(topology.hosts))
    mappers = place(design(len(sites), r), topology, inputs, [], staged=staged).mappers
    assert len(mappers) == len(inputs)
    for servers, each in zip(mappers, inputs):
        holders = set(each.holders or ())
        assert len(set(servers)) == r
        assert len({sites[k] for k in servers}) == min(r, len(set(sites)))
        assert len({sites[k] for k in holders.intersection(servers)}) == min(r, len({sites[k] for k in holders}))
        assert not holders or servers[0] in holders


@given(clusters(), st.integers(1, 4), st.data())
def test_every_lacking_parcel_is_sent_once_by_servers_that_hold_it_and_from_its_own_site_if_it_can_be(cluster, r, data):
    topology, inputs = cluster
    sites, k = topology.sites, len(topology.hosts)
    scheme = design(k, min(r, k))
    counts = replica_counts(scheme, topology, inputs, [None] * len(inputs), multicast=True)
    placed = [tuple(sorted(servers)) for servers in place(scheme, topology, inputs, [], counts=counts).mappers]
    sizes = data.draw(st.lists(st.integers(1, 50), min_size=k, max_size=k))
    lacking = {n: {server: sizes[server] for server in range(k) if server not in placed[n]} for n in range(len(placed))}
    early = EarlyPlanner(scheme, placed, sites)
    order = data.draw(st.permutations(range(len(placed))))
    for groups in (
        plan(scheme, dict(enumerate(placed)), lacking, sites),
        [g for n in order for g in early.add(n, sizes)],
    ):
        sent = [
            (n, to, group.members)
            for group in groups
            for to, wants in zip(group.members, group.wants)
            for n, _ in wants
        ]
        assert sorted(each[:2] for each in sent) == [(n, server) for n in lacking for server in lacking[n]]
        for split, receiver, members in sent:
            assert set(members) - {receiver} <= set(placed[split])
            if sites[receiver] in {sites[holder] for holder in placed[split]}:
                assert {sites[member] for member in members} == {sites[receiver]}


def test_equal_servers_with_no_holders_are_dealt_by_the_design():
    placement = place(design(4, 2), Topology.flat(4), [SplitInput()] * 12, choose_reducers(Topology.flat(4), 6))
    assert [tuple(sorted(servers)) for servers in placement.mappers] == assign(design(4, 2), 12)
    assert sorted(servers[0] for servers in placement.mappers) == sorted([0, 1, 2, 3] * 3)
    assert placement.reducers == [0, 1, 2, 3, 0, 1]


def test_servers_on_one_machine_count_as_hosts_of_their_own():
    assert Topology.of(["a"] * 3, ["x", "y", None], [1] * 3) == Topology.flat(3)


def test_larger_servers_map_and_reduce_more():
    topology = Topology.of("abcdef", [None] * 6, [2, 2, 1, 1, 1, 1])
    assert loads([choose_reducers(topology, 16)]) == [4, 4, 2, 2, 2, 2]
    mapped = loads(place(design(6, 2), topology, [SplitInput()] * 80, []).mappers)
    assert mapped == pytest.approx([40, 40, 20, 20, 20, 20], rel=0.1)


def test_zones_get_equal_work():
    topology = Topology.of("abcdef", list("xyzxyz"), [1] * 6)
    assert loads(place(design(6, 2), topology, [SplitInput()] * 30, []).mappers) == [10] * 6


def test_split_that_was_mapped_stays_on_its_server():
    inputs = [SplitInput((0, 1, 2))] * 6
    mappers = place_after(design(4, 2), Topology.flat(4), inputs, [], [2] * 6, dict.fromkeys(range(6), 2)).mappers
    assert all(2 in servers for servers in mappers)


@pytest.mark.parametrize(
    ("split", "output", "multicast", "count"),
    [
        (SplitInput(), None, True, 2),
        (SplitInput((0, 1), 100), 1, True, 2),
        (SplitInput((0,), 100), None, True, 1),
        (SplitInput((0,), 100), 190, True, 1),  # The second saves half of the output on four servers.
        (SplitInput((0,), 100), 210, True, 2),
        (SplitInput((0,), 100), 390, False, 1),  # And a quarter with no multicast.
        (SplitInput((0,), 100), 410, False, 2),
        (SplitInput((), 100), 210, True, 2),
        (SplitInput((0,)), 10**9, True, 1),
        (SplitInput((0, 1), only_first_free=True), None, True, 1),
    ],
)
def test_replica_is_added_only_where_it_saves_more_than_it_fetches(split, output, multicast, count):
    assert replica_counts(design(4, 2), Topology.flat(4), [split], [output], multicast=multicast) == [count]


def test_copies_on_one_host_count_once_and_spares_never_fetch():
    topology, inputs = Topology.of("aabcd", [None] * 5, [1] * 5), [SplitInput((0, 1)), SplitInput((0, 2)), SplitInput()]
    assert replica_counts(design(5, 2, 3), topology, inputs, [None] * 3, multicast=True) == [1, 2, 3]
    assert list(map(len, place(design(5, 2, 3), topology, inputs, [], counts=[1, 2, 3]).mappers)) == [1, 2, 3]
    assert replica_counts(design(5, 2, 3), topology, inputs, [None] * 3, multicast=True, uniform=True) == [1, 1, 1]


@pytest.mark.parametrize(("servers", "redundancy", "most"), [(8, 2, 0.44), (16, 2, 0.48), (16, 3, 0.46)])
def test_three_random_holders_leave_the_groups_nearly_full(servers, redundancy, most):
    runs = [simulate_holders(design(servers, redundancy), 10 * servers, servers, 3, seed) for seed in range(4)]
    assert sum(run.coded for run in runs) <= most * sum(run.conventional for run in runs)
    assert redundancy == 3 or max(run.imbalance for run in runs) <= 1.1


@pytest.mark.parametrize(("holders", "redundancies"), [(None, {3, 4}), (1, {1, None}), (2, {2})])
def test_advice_fetches_no_input_that_is_as_large_as_the_shuffle(holders, redundancies):
    job = Job(8, 280, 1e9, 15.0, holders=holders, input_bytes=1e9)
    assert decide(job, Network(3e6, "shared", True)).redundancy in redundancies


def test_advice_across_zones_is_a_copy_in_each():
    assert decide(Job(12, 120, 1e9, 20.0), Network(3e6, "shared", False, zones=3)).redundancy == 3
