"""Faults of the network and the disk, on three hosts that are namespaces. scenarios.py causes them."""

import pytest
from faults.rig import EXECUTORS

import support

pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    return support.run_in_lab("faults.scenarios", tmp_path_factory.mktemp("lab"), f"{EXECUTORS} duplex none 0")


def fallbacks_of_right_answer(outcome):
    assert outcome.get("right"), outcome.get("error", "the answer is wrong")
    return {fallback["code"] for fallback in outcome["report"]["fallbacks"]}


@pytest.mark.parametrize(
    "fault", ["no fault", "1% loss", "5% loss", "20% loss", "duplicates", "reordering", "damage", "narrow path"]
)
def test_multicast_repairs_itself_and_still_saves_bytes(outcomes, fault):
    outcome = outcomes[fault]
    assert fallbacks_of_right_answer(outcome) == set()
    assert fault == "no fault" or outcome["hits"] > 0
    report = outcome["report"]
    assert report["transport"] == "multicast"
    assert report["coded_bytes"] < 0.6 * report["uncoded_bytes"]


@pytest.mark.parametrize("name", ["clear", "sealed"])
def test_capture_at_the_switch_has_records_only_if_blocks_have_no_key(outcomes, name):
    assert fallbacks_of_right_answer(outcomes[name]) == set()
    assert bool(outcomes[name]["hits"]) == (name == "clear")


def test_repairs_are_counted_as_wire_bytes(outcomes):
    report = outcomes["20% loss"]["report"]
    assert report["wire_bytes"] > 1.2 * report["coded_bytes"]


@pytest.mark.parametrize("who", ["all", "one"])
def test_blocks_go_by_tcp_when_multicast_is_blocked_from_the_start(outcomes, who):
    outcome = outcomes[f"{who} blocked"]
    assert "multicast-unavailable" in fallbacks_of_right_answer(outcome)
    assert outcome["report"]["transport"] == "tcp"


@pytest.mark.parametrize("who", ["all", "one"])
def test_reducers_fetch_the_rest_when_multicast_is_blocked_midway(outcomes, who):
    assert "multicast-failed" in fallbacks_of_right_answer(outcomes[f"{who} blocked midway"])


def test_strict_makes_an_error_of_blocked_multicast(outcomes):
    assert "strict is on, and the shuffle had to fall back (multicast-unavailable)" in outcomes["strict"]["error"]


@pytest.mark.parametrize("name", ["full in the exchange", "full in the map", "full in the first", "all nearly full"])
def test_job_finishes_wherever_one_copy_of_its_blocks_has_room(outcomes, name):
    assert "disk-full" in fallbacks_of_right_answer(outcomes[name])


def test_map_that_no_server_has_room_for_fails_and_names_the_remedy(outcomes):
    assert "No space left on device. Free some space there" in outcomes["all full"]["error"]


def test_listener_recovers_no_record_of_an_rdd_a_query_or_a_streaming_job_with_a_hot_key(outcomes):
    heard = outcomes["listener"]
    assert [(each["transport"], each["redundancy"]) for each in heard["reports"]] == [("multicast", 2)] * 3
    assert heard["bytes"] > sum(each["coded_bytes"] for each in heard["reports"]) > 400_000
    assert heard["markers"] == 0


def test_answer_is_unchanged_when_speculation_overtakes_a_mapper_and_a_reducer(outcomes):
    assert fallbacks_of_right_answer(outcomes["speculation"]) == set()
    assert outcomes["speculation"]["hits"] == 2


def test_doctor_sees_that_multicast_is_blocked(outcomes):
    findings = outcomes["doctor"]
    assert (findings["multicast"], findings["one_host"], findings["problems"]) == (False, False, [])
