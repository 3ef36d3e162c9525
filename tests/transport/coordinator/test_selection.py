"""Which replicas are read, when a map does not repeat."""

import pytest

from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.coordinator.selection import Selection
from codedmr_spark.transport.messages import Address, Manifest, ShuffleSpec, digest_of

ROSTER = [Address("h", port) for port in range(3)]
SPEC = ShuffleSpec(1, ROSTER, "combinatorial", 3, 3, Placement([[0, 1, 2]], [0]), "tcp", None, Topology.flat(3))


def replica(content, turn):
    digests = [digest_of(content.encode())] * 3 if content else []
    return Manifest(0, turn, turn, ROSTER[turn], [1] * len(digests), digests, 0.0, 0.0)


@pytest.mark.parametrize(
    ("contents", "turns"), [("aba", [0, 2]), ("abb", [0]), ("aaa", [0, 1, 2]), (["", "b", "a"], [1])]
)
def test_lowest_finished_turn_is_read_and_others_only_if_they_equal_it(contents, turns):
    manifests = [replica(content, turn) for turn, content in enumerate(contents)]
    assert [each.turn for each in Selection(SPEC, manifests[::-1]).chosen[0]] == turns


def test_split_with_no_finished_replica_is_named():
    with pytest.raises(OSError, match="Split 0 has no finished replica"):
        Selection(SPEC, [replica("", 0)])
