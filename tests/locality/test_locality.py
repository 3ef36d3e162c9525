"""Replicas follow their input, across real hosts and zones with a real HDFS. scenarios.py runs the jobs."""

import shutil

import pytest

import support

pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(1500)]

INPUT_BYTES = 6e6
"""About the size of the input, compressed."""


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    """Five DataNodes. The first host has two executors, and the last has none."""
    if not shutil.which("micromamba"):
        pytest.skip("the lab's HDFS needs micromamba, for Java 8")
    folder = tmp_path_factory.mktemp("lab")
    return support.run_in_lab("locality.scenarios", folder, "5 duplex none 0", LAB_HDFS="1", LAB_EXECUTORS="2 1 1 1 0")


@pytest.fixture(scope="module")
def zoned(tmp_path_factory):
    """Three zones, of which the first has two hosts. No multicast passes."""
    return support.run_in_lab("locality.scenarios", tmp_path_factory.mktemp("lab"), "4 zoned 1gbit 0")


def report_of(outcome):
    assert outcome.get("right"), outcome.get("error", "the answer is wrong")
    return outcome["report"]


def says(report, text):
    return any(text in note for note in report["notes"])


def saving(outcome, baseline="conventional_bytes"):
    """One map's blocks over the kernel's count. In jobs this small, Spark's own bytes vary with where it puts tasks."""
    return report_of(outcome)[baseline] / outcome["ours"]


def test_executors_of_one_host_map_different_splits_and_share_what_they_have(held):
    report = report_of(held["generated"])
    assert (report["servers"], report["hosts"], report["fallbacks"], report["notes"]) == (5, 4, [], [])
    assert report["uncoded_bytes"] < 0.55 * report["block_bytes"]
    assert saving(held["generated"]) > 1.7


@pytest.mark.parametrize("name", ["hdfs", "hdfs sort", "cached twice", "dataframe", "streaming"])
def test_input_with_enough_holders_is_coded_where_it_is(held, name):
    report = report_of(held[name])
    assert (report["redundancy"], report["transport"], report["fallbacks"]) == (2, "multicast", [])
    assert report["coded_bytes"] < report["uncoded_bytes"]
    assert report["input_bytes"] < 0.03 * INPUT_BYTES
    assert report["saving"] > 1.3


@pytest.mark.parametrize(
    ("name", "tasks_bytes"), [("hdfs", 1.2e6), ("cached twice", 1.2e6), ("hdfs sort", 1.9e6), ("dataframe", 1.8e6)]
)
def test_the_wire_sees_the_saving(held, name, tasks_bytes):
    """How much there is to save depends on where the copies fell. What Spark's tasks send beside it does not."""
    report = report_of(held[name])
    assert held[name]["ours"] < min(report["wire_bytes"] + tasks_bytes, report["conventional_bytes"])


@pytest.mark.parametrize("name", ["hdfs", "cached twice"])
def test_a_plain_shuffle_saves_well_wherever_the_copies_fell(held, name):
    assert saving(held[name]) > 1.3


@pytest.mark.parametrize("name", ["cached once", "unfilled", "list", "cached list", "result"])
def test_redundancy_is_lowered_where_a_replica_would_fetch_more_than_it_saves(held, name):
    report = report_of(held[name])
    assert (report["redundancy"], report["ran"], report["fallbacks"]) == (1, True, [])
    assert says(report, "Redundancy was lowered from 2 to 1 for")
    assert report["input_bytes"] == report["conventional_input_bytes"]
    if "list" in name:  # The driver sends the list, and a third of it again for the sample.
        assert held[name]["ours"] < 1.2 * (report["conventional_bytes"] + 4 / 3 * report["input_bytes"])
    else:
        assert saving(held[name]) > (0.45 if name == "result" else 0.7)  # The kernel counts both of its shuffles.


def test_split_of_parts_that_no_host_has_together_is_mapped_once(held):
    report = report_of(held["coalesced"])
    assert report["input_bytes"] == report["conventional_input_bytes"] or says(report, "Redundancy was lowered")
    assert not says(report, "stale")


def test_no_saving_is_claimed_where_spark_would_reduce_beside_one_large_split(held):
    report = report_of(held["one split"])
    assert report["saving"] is None and says(report, "One split makes most of the shuffle")


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    ("name", "most"),
    [("alone", 0.3), ("small, large", 0.5), ("large, small", 0.5), ("small, spread", 0.8), ("spread, small", 0.8)],
)
def test_an_exchange_that_one_executor_made_stays_there_unless_it_joins_a_larger(held, name, most, adaptive):
    outcome, larger = held[f"{name}, {adaptive}"], 300_000 * 16
    assert outcome["right"] and outcome["ours"] < most * larger


def test_auto_fetches_no_input_either(held):
    assert report_of(held["cached once, auto"])["input_bytes"] == 0


def test_replica_is_added_where_the_map_expands_its_input(held):
    report = report_of(held["cached once, expanded"])
    assert report["redundancy"] == 2
    assert report["input_bytes"] == pytest.approx(INPUT_BYTES, rel=0.15)
    assert saving(held["cached once, expanded"]) > 1.1


def test_strict_keeps_the_redundancy_and_the_report_admits_the_loss(held):
    outcome = held["cached once, strict"]
    report = report_of(outcome)
    assert (report["redundancy"], report["input_estimated"]) == (2, True)
    assert report["saving"] < 0.8
    assert report["saving"] == pytest.approx(saving(outcome), rel=0.2)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("evicted", "found their input gone from the cache"),
        ("unknown host", "only on hosts that have none of its servers, or that Spark knows by other names (elsewhere)"),
        ("dead DataNode", "a holder was lost, or its location was stale"),
        ("racks", "No zone is known for 10.77.0.4, so each counts as a zone of its own"),
    ],
)
def test_answer_is_right_and_the_report_says_what_happened(held, name, note):
    assert says(report_of(held[name]), note)


def test_input_that_a_dead_datanode_held_is_counted_as_the_wire_saw_it(held):
    report = report_of(held["dead DataNode"])
    assert report["input_bytes"] > 0 and not report["input_estimated"]
    assert report["input_bytes"] + report["wire_bytes"] == pytest.approx(held["dead DataNode"]["ours"], rel=0.25)


def test_answer_is_right_when_a_holder_of_the_cache_dies(held):
    assert "server-lost" in {fallback["code"] for fallback in report_of(held["dead holder"])["fallbacks"]}


def test_setting_names_zones_and_multicast_still_serves_the_third(held):
    report = report_of(held["racks"])
    assert (report["zones"], report["transport"], report["fallbacks"]) == (3, "multicast", [])
    assert report["crossing_saving"] > 2


def test_word_count_reads_and_writes_hdfs(held):
    assert held["wordcount"]["right"], held["wordcount"]["error"]
    assert "redundancy 2" in held["wordcount"]["error"]


def test_doctor_sees_hosts_and_holders(held):
    findings = held["doctor"]
    assert sorted(findings["hosts"].values()) == [1, 1, 1, 2]
    assert sum(findings["holders"].values()) == 12
    assert set(findings["holders"]) <= {"2", "3"}


@pytest.mark.parametrize(("redundancy", "least"), [(2, 1.3), (3, 6)])
def test_copies_in_other_zones_are_the_plan_and_cut_the_crossings(zoned, redundancy, least):
    outcome = zoned[f"r = {redundancy}"]
    report = report_of(outcome)
    assert (report["zones"], report["transport"], report["fallbacks"]) == (3, "tcp", [])
    assert saving(outcome, "conventional_crossing_bytes") > least
    assert report["crossing_bytes"] == pytest.approx(outcome["ours"], abs=0.1 * report["conventional_crossing_bytes"])


def test_with_prices_auto_takes_the_cheapest_plan_and_measures_nothing(zoned):
    report = report_of(zoned["prices"])
    assert (report["redundancy"], report["measuring_bytes"], report["fallbacks"]) == (3, 0, [])
    assert report["money_saved"] == pytest.approx(
        100e-9 * (report["conventional_crossing_bytes"] - report["crossing_bytes"])
    )
    assert report["money_spent"] == pytest.approx(0.01 / 3600 * report["repeated_seconds"])
    assert report["repeated_seconds"] > 0


def test_a_small_shuffle_is_not_worth_a_measurement(zoned):
    report = report_of(zoned["tiny, auto"])
    assert (report["transport"], report["measuring_bytes"]) == ("spark", 0)
    assert zoned["tiny, auto"]["ours"] < 500_000


def test_doctor_sees_zones(zoned):
    assert zoned["doctor"]["zones"] == {"zone0": 2, "zone1": 1, "zone2": 1}
    assert zoned["doctor"]["multicast"] is False


def test_splits_that_are_read_where_they_were_mapped_do_not_cross_zones(zoned):
    report = report_of(zoned["late broadcast"])
    assert "read where it was mapped" in report["reason"]
    assert report["crossing_bytes"] < report["block_bytes"] / 5


def test_a_small_broadcast_is_left_to_spark_where_nearly_every_executor_has_a_zone_to_itself(zoned):
    assert zoned["late broadcast"]["carried"] == 0
