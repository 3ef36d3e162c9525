"""What is predicted and advised, for logs whose figures are known."""

import pytest

from codedmr_spark.cluster.measure import TCP_PAYLOAD
from codedmr_spark.scheme.model import AGENTS_START_SECONDS, GOODPUT, SQL_FRAME_RATIO, Job, Network, predict

from eventlogs import MB, SCAN, EventLog, exchange, node

SLOW = "--link-rate 100mbit --network shared --json"
CLOUD = "--zones 3 --no-multicast --price-per-gb 0.02 --price-per-core-hour 0.04 --json"


def test_a_logged_job_is_predicted_as_the_same_job_described(plan):
    advice = plan(EventLog().shuffle(mapping=60, reducing=30), SLOW)["advice"]
    job, network = Job(4, 12, 1200 * MB, 30, 15, 12), Network(12.5e6, "shared", True)
    assert advice["redundancy"] == advice["assignment"] == 2
    assert advice["seconds"] == pytest.approx(predict(job, network, 2) + AGENTS_START_SECONDS)
    assert advice["spark_seconds"] == pytest.approx(predict(job, network, None))
    assert (advice["spark_bytes"], advice["bytes"]) == pytest.approx((900 * MB / TCP_PAYLOAD, 300 * MB / TCP_PAYLOAD))


@pytest.mark.parametrize(
    ("tags", "zones", "crossing"),
    [("", 1, 12), ("mine,broadcast exchange (runId 1)", 1, 60), ("broadcast exchange (runId 1)", 3, 40)],
)
def test_results_and_broadcasts_cross_the_network_whoever_shuffles(plan, tags, zones, crossing):
    log = EventLog().shuffle()
    without = plan(log, f"{SLOW} --zones {zones}")["advice"]
    log.stage(1, returns=12 * MB, tags=tags)
    advice = plan(log, f"{SLOW} --zones {zones}")["advice"]
    for side in "bytes", "spark_bytes":
        assert advice[side] - without[side] == pytest.approx(crossing * MB / TCP_PAYLOAD)


def test_the_network_that_the_log_was_made_on_does_not_matter(plan):
    fast, slow = (plan(EventLog().shuffle(waits=waits), SLOW) for waits in (0, 300))
    assert slow["stages"][0]["wait_seconds"] == pytest.approx(300)
    assert slow["advice"]["seconds"] == pytest.approx(fast["advice"]["seconds"])
    assert slow["advice"]["spark_seconds"] == pytest.approx(fast["advice"]["spark_seconds"])
    assert ["faster network" in str(each["notes"]) for each in (fast, slow)] == [True, False]


def test_stages_that_run_together_share_the_time(plan):
    log = EventLog()
    start = log.now
    sides = [log.stage(30, writes=size * MB, start=start) for size in (120, 360)]
    log.stage(12, reads=480 * MB, parents=sides)
    times = [(round(each["map_seconds"]), round(each["reduce_seconds"])) for each in plan(log)["stages"]]
    assert times == [(15, 3), (15, 9)]


def test_coding_is_not_advised_for_word_count_or_a_fast_link(plan):
    assert plan(EventLog().shuffle(2 * MB, 2, 0.3), SLOW.removesuffix("--json")).startswith("This job will not gain on")
    assert plan(EventLog().shuffle(), "--link-rate 100gbit --json")["advice"]["redundancy"] == 1
    sql = plan(EventLog().shuffle(plan=exchange(SCAN)), "--link-rate 100gbit --json")
    assert (sql["advice"]["redundancy"], sql["settings"]) == (None, {})


def test_sql_maps_once_before_it_sends_smaller_frames(plan):
    advice = plan(EventLog().shuffle(12_000 * MB, 400, 0.003, plan=exchange(SCAN)), SLOW + " --no-multicast")["advice"]
    assert advice["redundancy"] == 2
    assert advice["bytes"] == pytest.approx(SQL_FRAME_RATIO * 6000 * MB / TCP_PAYLOAD)
    sending = advice["bytes"] / 12.5e6 / GOODPUT["shared"]
    assert 800 < advice["seconds"] < 800 + sending


def test_a_shuffle_that_we_cannot_code_keeps_its_time_and_bytes(plan):
    alone = plan(EventLog().shuffle(), SLOW)["advice"]
    udf = exchange(node("Project [UDF(k#1)]", SCAN))
    both = plan(EventLog().shuffle().shuffle(plan=udf), SLOW)["advice"]
    assert both["bytes"] == pytest.approx(alone["bytes"] + alone["spark_bytes"])
    assert both["seconds"] == pytest.approx(alone["seconds"] + alone["spark_seconds"])


@pytest.mark.parametrize("shape", ["shared", "duplex"])
def test_coding_is_advised_just_below_the_break_even_rate_and_not_above(plan, shape):
    log = EventLog().shuffle(plan=exchange(SCAN))
    answer = plan(log, f"--network {shape} --json")
    assert answer["advice"] is None
    assert "slower than about" in answer["verdict"]
    below, above = (f"--network {shape} --link-rate {answer['break_even_rate'] * by}B/s --json" for by in (0.97, 1.03))
    assert plan(log, below)["advice"]["redundancy"] >= 2
    assert plan(log, above)["advice"]["redundancy"] in (None, 1)


def test_many_small_shuffles_break_even_where_their_whole_forecast_does(plan):
    log = EventLog(servers=2)
    for number in range(450):
        log.shuffle((60 + number % 7) * MB, 3, 1, plan=exchange(SCAN, accumulator=number))
    rate = plan(log)["break_even_rate"]
    chosen = [plan(log, f"--link-rate {rate * by}B/s --json")["advice"]["redundancy"] for by in (0.95, 1.05)]
    assert chosen == [2, 1]


@pytest.mark.parametrize(
    ("where", "holders", "redundancies"),
    [
        ({"locality": "NODE_LOCAL"}, 3, (2, 3)),
        ({"locality": "ANY"}, 1, (None, 1)),
        ({"copies": 2}, 1, (None, 1)),
        ({}, None, (4,)),
    ],
)
def test_replicas_are_not_advised_where_they_would_fetch_their_input(plan, where, holders, redundancies):
    answer = plan(EventLog().shuffle(scans=2400 * MB, **where), SLOW.replace("100mbit", "10mbit"))
    assert answer["stages"][0]["holders"] == holders
    assert answer["advice"]["redundancy"] in redundancies


def test_a_filled_cache_has_its_copies_as_holders(plan):
    log = EventLog()
    log.stage(1, copies=2)
    assert plan(log.shuffle(copies=2))["stages"][0]["holders"] == 2


def test_the_user_may_correct_the_holders_of_files(plan):
    assert plan(EventLog().shuffle(scans=MB, locality="ANY"), "--holders 3 --json")["stages"][0]["holders"] == 3


def test_the_warm_up_of_a_map_is_paid_once_however_often_it_runs(plan):
    warm, cold = (plan(EventLog().shuffle(mapping=30 + n, warm_up=n), SLOW)["advice"] for n in (0, 300))
    assert cold["redundancy"] == warm["redundancy"] > 1
    assert cold["seconds"] == pytest.approx(warm["seconds"] + 300, abs=0.1)


def test_settings_that_rule_out_coding_are_named(plan):
    switches = "decommission.enabled", "storage.decommission.enabled", "shuffle.useOldFetchProtocol"
    conf = {f"spark.{name}": "true" for name in switches}
    answer = plan(EventLog(conf=conf).shuffle(), SLOW)
    assert "decommission" in answer["stages"][0]["reason"]
    assert answer["advice"]["redundancy"] is None


def test_money_is_traffic_between_zones_and_time_on_the_cores(plan):
    log = EventLog(servers=6).shuffle(18_000 * MB, 60, 30, plan=exchange(SCAN))
    answer = plan(log, CLOUD)
    money = answer["money"]
    assert money["spark_cost"] == pytest.approx(12 / TCP_PAYLOAD * 0.02 + 6 * 90 / 3600 * 0.04, rel=0.001)
    assert (money["redundancy"], money["bytes"]) == (3, 0)
    assert money["cost"] == pytest.approx(6 * money["seconds"] / 3600 * 0.04)
    assert money["seconds"] > money["spark_seconds"] + 2 * 60
    assert answer["settings"]["spark.codedmr.sql"] == "always"
    dear_cores = plan(log, CLOUD.replace("0.04", "4"))
    assert dear_cores["money"]["redundancy"] == 1  # Our frames are smaller than Spark's, and no map is repeated.
    dear_cores_alone = plan(log, CLOUD.replace("0.04", "4").replace("0.02", "0.00001"))
    assert (dear_cores_alone["money"]["redundancy"], dear_cores_alone["settings"]) == (None, {})


def test_one_executor_gains_nothing_unless_more_are_imagined(plan):
    log = EventLog(servers=1).shuffle()
    assert "one executor" in plan(log, SLOW)["verdict"]
    assert plan(log, SLOW + " --servers 4")["advice"]["redundancy"] > 1
