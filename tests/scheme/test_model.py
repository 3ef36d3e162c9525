"""Claims that hold however the constants are calibrated."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.assignment import choose_design
from codedmr_spark.scheme.decision import decide
from codedmr_spark.scheme.model import SHAPES, Job, Network, predict

SLOW = Network(25e6 / 8, "shared", multicast=True)
FAST = Network(100e9 / 8, "duplex", multicast=True)
NETWORK_BOUND = Job(servers=4, splits=12, shuffle_bytes=1e12, map_seconds=1)


@pytest.mark.parametrize(
    ("shape", "multicast", "gain"),
    [("shared", True, 3), ("egress", True, 3), ("duplex", True, 1.5), ("shared", False, 1.5)],
)
def test_when_only_the_network_counts_the_gain_is_that_of_the_theory(shape, multicast, gain):
    network = replace(SLOW, shape=shape, multicast=multicast)
    assert predict(NETWORK_BOUND, network, None) / predict(NETWORK_BOUND, network, 2) == pytest.approx(gain, rel=0.01)


def test_too_few_splits_gain_less():
    full, few = (predict(replace(NETWORK_BOUND, servers=8, splits=splits), SLOW, 3) for splits in (56, 8))
    assert few > 1.5 * full


def test_one_partition_leaves_nothing_to_code():
    job = replace(NETWORK_BOUND, partitions=1)
    assert predict(job, SLOW, 2) == pytest.approx(predict(job, replace(SLOW, multicast=False), 2))


def test_our_exchange_hides_behind_a_long_map_and_sparks_does_not():
    job = Job(servers=4, splits=400, shuffle_bytes=200e6, map_seconds=100)
    quiet = replace(job, shuffle_bytes=0)
    assert predict(job, SLOW, 1) - predict(quiet, SLOW, 1) < 5
    assert predict(job, SLOW, None) - predict(quiet, SLOW, None) > 48


def test_a_slow_shared_link_calls_for_coding():
    advice = decide(Job(servers=4, splits=12, shuffle_bytes=150e6, map_seconds=5), SLOW)
    assert advice.redundancy == advice.assignment >= 2
    assert advice.seconds < advice.spark_seconds / 2
    assert "coding" in advice.reason


def test_a_heavy_map_with_little_to_send_is_left_to_spark():
    advice = decide(Job(servers=4, splits=12, shuffle_bytes=1e5, map_seconds=600), FAST)
    assert (advice.redundancy, advice.assignment, advice.design) == (None, None, None)
    assert advice.seconds == advice.spark_seconds


def test_many_servers_with_few_splits_call_for_the_resolvable_design():
    advice = decide(Job(servers=64, splits=4096, shuffle_bytes=1e12, map_seconds=300), replace(SLOW, rate=125e6))
    assert (advice.redundancy, advice.design) == (4, "resolvable")


def powers_of_ten(least, most):
    return st.floats(least, most).map(lambda power: 10**power)


@given(
    st.builds(
        Job,
        servers=st.integers(1, 10),
        splits=st.integers(1, 90),
        shuffle_bytes=powers_of_ten(3, 12),
        map_seconds=st.floats(0, 60),
        reduce_seconds=st.floats(0, 9),
        partitions=st.none() | st.integers(1, 13),
    ),
    st.builds(Network, powers_of_ten(6, 10), st.sampled_from(SHAPES), st.booleans()),
)
def test_advice_can_be_followed_and_no_choice_is_much_quicker(job, network):
    servers = job.servers
    advice = decide(job, network)
    assert advice.seconds == predict(job, network, advice.redundancy, advice.design or "auto") <= advice.spark_seconds
    assert advice.seconds <= 1.1 * min(predict(job, network, r) for r in range(1, servers + 1))
    if advice.redundancy:
        design = choose_design(advice.design, servers, job.splits, advice.redundancy, advice.assignment)
        assert design.name == advice.design


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: Network(0, "shared", True), "rate"),
        (lambda: Network(1e6, "ring", True), "ring"),
        (lambda: Job(0, 1, 1, 1), "servers=0"),
        (lambda: Job(4, 1, 1, float("nan")), "map_seconds=nan"),
        (lambda: predict(NETWORK_BOUND, SLOW, 5), "redundancy=5"),
        (lambda: predict(NETWORK_BOUND, SLOW, 2, "best"), "best"),
    ],
)
def test_an_impossible_value_is_refused_by_name(attempt, named):
    with pytest.raises(SettingsError, match=named):
        attempt()


def test_a_tiny_exchange_that_has_been_mapped_is_not_repeated_and_says_why():
    job = Job(servers=4, splits=12, shuffle_bytes=3e4, map_seconds=0.01, is_sql=True, is_mapped=True)
    plan = decide(job, replace(SLOW, rate=1000))
    assert (plan.redundancy, plan.reason) == (1, "Its first map gave too little for a second replica to pay.")
