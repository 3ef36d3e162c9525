"""Groups get rounds during the map only while the coordinator has time to order them."""

from collections import Counter
from itertools import count
from types import SimpleNamespace

import pytest

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.placement import choose_reducers, place
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.coordinator import coordinator
from codedmr_spark.transport.messages import Address, Channel, Manifest, ShuffleSpec, digest_of

SERVERS, SPLITS_A_BATCH = 24, 3
DESIGN, TOPOLOGY = Design("combinatorial", SERVERS, 2, 2), Topology.flat(SERVERS)
ROSTER = [Address("127.0.0.1", port) for port in range(1, SERVERS + 1)]


@pytest.mark.parametrize(("seconds_a_split", "rounds"), [(1.0, {4}), (0.0, {1, 2})])
def test_a_quick_map_gets_fewer_rounds_and_every_parcel_is_still_ordered_once(monkeypatch, seconds_a_split, rounds):
    ordered = []
    monkeypatch.setattr(coordinator.EarlyOrders, "add", lambda _, by_server: ordered.extend(by_server.items()))
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(coordinator, "time", clock)
    inputs = [SplitInput()] * SPLITS_A_BATCH * DESIGN.batches
    placement = place(DESIGN, TOPOLOGY, inputs, choose_reducers(TOPOLOGY, SERVERS))
    channel = Channel(0xEFFFC000, 2048, 7400, 1448, 1, True)
    spec = ShuffleSpec(1, ROSTER, DESIGN.name, 2, 2, placement, "multicast", channel, TOPOLOGY)
    planner, tasks, lacking = coordinator.Coordinator(spec, None), count(), []
    for split, mappers in enumerate(placement.mappers):
        clock.now += seconds_a_split
        digests = [digest_of(b"%d %d" % (split, server)) for server in range(SERVERS)]
        lacking += [(server, digest) for server, digest in enumerate(digests) if server not in mappers]
        for turn, server in enumerate(mappers):
            sizes = [1 << 20] * SERVERS
            planner.record_replica(Manifest(split, turn, next(tasks), ROSTER[server], sizes, digests, 0.0, 0.0))

    groups = [(server, group) for server, orders in ordered for group in orders.groups]
    wanted = [(k, parcel.digest) for k, group in groups for parcel in group.wants[group.members.index(k)]]
    assert sorted(wanted) == sorted(lacking)
    assert set(Counter((server, *group.members) for server, group in groups).values()) == rounds
