"""Under `install`, each shuffle is coded only where that pays, and finding out costs little."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import add

import pytest
from pyspark.sql import SparkSession
from pyspark.sql.functions import udf

import codedmr_spark
from codedmr_spark import cli, install, shuffle_report, shuffle_reports
from codedmr_spark.cluster.network import KnownNetwork
from codedmr_spark.jvm.driver import collect_within
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto, sampling
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.memory import SampleMemory
from codedmr_spark.shuffle.tasks.trials import Sample

from oracle import fallbacks
from support import eventually

pytestmark = pytest.mark.semantics

SLOW = {"linkRate": "1mbit", "linkShape": "shared"}


@pytest.fixture(autouse=True)
def _fresh(sc):
    Application.of(sc).samples = SampleMemory()
    yield
    sc._jsc.clearJobGroup()
    codedmr_spark.uninstall()


def noise(sc, records=300, splits=12):
    """A kilobyte for each record."""

    def split(number):
        chance = random.Random(number)
        return ((n % 97, chance.randbytes(1000)) for n in range(records))

    return sc.parallelize(range(splits), splits).flatMap(split)


def jobs_run_by(sc, build):
    sc.setJobGroup(group := str(time.time()), "")
    result = build()
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    return result, len(sc.statusTracker().getJobIdsForGroup(group))


def test_on_one_host_a_shuffle_is_sparks_and_nothing_else_runs(sc):
    install()
    groups, jobs = jobs_run_by(sc, noise(sc).groupByKey)
    report = shuffle_report(groups)
    assert (jobs, report.transport, report.fallbacks) == (0, "spark", [])
    assert "one host" in report.reason


@pytest.mark.short
def test_on_a_slow_link_a_large_shuffle_is_coded_with_sparks_answer_and_counts(sc):
    seen = sc.accumulator(0)
    expected = noise(sc).groupByKey().mapValues(sorted).collectAsMap()
    install(**SLOW)
    groups = noise(sc).map(lambda pair: seen.add(1) or pair).groupByKey()
    assert (groups.mapValues(sorted).collectAsMap(), seen.value) == (expected, 3600)
    report = shuffle_report(groups)
    assert (report.ran, report.fallbacks, report.measuring_bytes) == (True, [], 0)
    assert report.redundancy > 1 and report.coded_bytes < report.conventional_bytes / 2
    assert report.reason and report.predicted_seconds > 0


def test_a_sort_is_coded_too(sc):
    expected = noise(sc).sortByKey(numPartitions=4).keys().glom().collect()
    install(**SLOW)
    ordered = noise(sc).sortByKey(numPartitions=4)
    assert ordered.keys().glom().collect() == expected
    assert shuffle_report(ordered).redundancy > 1


@pytest.mark.parametrize(("records", "link"), [(1, SLOW), (300, {"linkRate": "100gbit"})])
def test_no_split_is_mapped_twice_for_a_small_shuffle_or_a_fast_link(sc, records, link):
    install(**link)
    report = shuffle_report(noise(sc, records).groupByKey())
    assert (report.redundancy, report.fallbacks) == (1, [])


def test_the_shuffles_of_a_loop_are_not_each_sampled(sc):
    def turn(number):
        return sc.range(8, numSlices=4).map(lambda n: (n % 2, number)).reduceByKey(add)

    install(**SLOW)
    jobs_run_by(sc, noise(sc).groupByKey)
    assert [jobs_run_by(sc, lambda n=n: turn(n))[1] > 0 for n in range(8)][3:] == [False] * 5


@pytest.mark.parametrize(
    ("filled", "jobs"), [(range(12), 1), ([0], 2), ([11], 2), (range(6), 2)], ids=["all", "first", "last", "half"]
)
def test_a_short_maps_ends_are_sampled_only_if_its_middle_is_empty_or_uneven(sc, filled, jobs):
    pairs = noise(sc).mapPartitionsWithIndex(lambda split, pairs: pairs if split in filled else [])
    install(**SLOW)
    noise(sc).groupByKey()  # It starts the agents.
    groups, ran = jobs_run_by(sc, pairs.groupByKey)
    assert (shuffle_report(groups).redundancy > 1, ran) == (True, jobs)


def test_a_filter_that_empties_slow_splits_neither_holds_the_sample_up_nor_hides_the_full_one(sc, tmp_path):
    def pairs(line):
        time.sleep(0.002)
        return [(line[:9], random.Random(line).randbytes(2000))] if int(line) < 5000 else []

    (tmp_path / "lines").write_text("".join(f"{n:099}\n" for n in range(20_000)))
    install(linkRate="100kbit", linkShape="shared")
    report = shuffle_report(sc.textFile(str(tmp_path / "lines"), 4).flatMap(pairs).groupByKey(4))
    assert report.redundancy > 1, report.reason


def test_an_unguarded_sample_never_sees_its_input_end_early(sc, tmp_path):
    def counted(lines):
        count = sum(time.sleep(0.002) is None for _ in lines)
        (tmp_path / f"saw {count}").touch()
        return [(0, count)]

    (tmp_path / "lines").write_text(f"{0:099}\n" * 300)
    codedmr_spark.coded(
        sc.textFile(str(tmp_path / "lines"), 1).mapPartitions(counted), redundancy="auto", pure=True, **SLOW
    ).groupByKey()
    assert [path.name for path in tmp_path.glob("saw*")] == ["saw 300"]


def test_each_sampled_split_counts_alike_however_much_of_it_was_read():
    runs = {0: Sample(size=500, seconds=1, read_bytes=10, growth=1), 1: Sample(0, 2, None, 1)}
    assert sampling._rate(runs, [1000, 1000]) == pytest.approx((25, 0.051, 1000))


def test_the_same_data_in_many_more_splits_is_sampled_anew(sc):
    def is_sampled(splits):
        return jobs_run_by(sc, sc.range(64, numSlices=splits).keyBy(str).groupByKey)[1] > 0

    Application.of(sc).samples.can_afford = lambda: True
    install(**SLOW)
    assert [is_sampled(splits) for splits in (2, 2, 2, 2, 2, 32)][-2:] == [False, True]


def test_a_map_that_was_small_once_is_coded_when_it_is_large(sc):
    install(**SLOW)
    assert [shuffle_report(noise(sc, records).groupByKey()).redundancy > 1 for records in (1, 300)] == [False, True]


@pytest.mark.parametrize("pure", [False, True])
def test_a_sample_does_not_wait_for_a_long_split(sc, pure):
    def endless(_):
        while True:
            yield 1, 1

    install(pure=pure, **SLOW)
    assert shuffle_report(sc.range(4, numSlices=4).flatMap(endless).reduceByKey(add)).transport == "spark"
    asleep = sc.range(4, numSlices=4).map(lambda n: (n, time.sleep(600)))
    assert "still running" in shuffle_report(asleep.groupByKey()).reason


def test_a_sample_has_no_effect_and_the_report_says_why_nothing_was_coded(sc, tmp_path):
    def logged(pair):
        with open(tmp_path / "log", "a") as log:
            log.write("x")
        return pair

    install(**SLOW)
    groups = noise(sc, 5).map(logged).groupByKey()
    assert not (tmp_path / "log").exists()
    assert (groups.count(), (tmp_path / "log").read_text(), fallbacks(groups)) == (5, "x" * 60, ["map-has-effects"])


@pytest.mark.short
def test_a_sample_leaves_a_checkpoint_for_the_action(sc, tmp_path):
    sc.setCheckpointDir(str(tmp_path / "checkpoints"))
    (state := tmp_path / "state").write_text("old")
    pairs = sc.range(4, numSlices=2).map(lambda _: (state.read_text(), 1))
    pairs.checkpoint()
    install(**SLOW)
    counts = pairs.reduceByKey(add, 2)
    state.write_text("new")
    assert (pairs.isCheckpointed(), counts.collect(), pairs.isCheckpointed()) == (False, [("new", 4)], True)


@pytest.mark.short
@pytest.mark.parametrize("settings", [SLOW, {"redundancy": 2}], ids=["left to Spark", "coded"])
def test_files_are_read_as_they_are_at_the_action(sc, tmp_path, settings):
    def shuffles():
        lines = partial(sc.textFile, str(tmp_path / "lines"), 1)
        return lines().map(lambda line: (line, 1)).reduceByKey(add, 2).keys(), lines().repartition(2)

    install(**settings)
    missing = shuffles()
    (tmp_path / "lines").mkdir()
    (tmp_path / "lines/first").write_text("a\n")
    rewritten, joined = shuffles(), shuffles()
    (tmp_path / "lines/first").write_text("x\ny\nzz\n")
    assert [sorted(each.collect()) for each in (*missing, *rewritten)] == [["x", "y", "zz"]] * 4
    (tmp_path / "lines/second").write_text("b\n")
    for each in joined:
        if settings is SLOW:
            assert sorted(each.collect()) == ["b", "x", "y", "zz"]
        else:
            with pytest.raises(Exception, match="they had 1 splits, and have 2"):
                each.collect()


def test_another_rdds_missing_file_does_not_stop_a_shuffle_of_a_cache(sc, tmp_path):
    other, pairs = sc.textFile(str(tmp_path / "later")).cache(), noise(sc).cache()
    pairs.count()
    install(**SLOW)
    groups = pairs.groupByKey(4)
    other.unpersist()
    assert (groups.count(), shuffle_report(groups).ran) == (97, True)


def test_building_a_shuffle_does_not_run_the_one_before_it(sc):
    seen = sc.accumulator(0)
    install(**SLOW)
    first = noise(sc).map(lambda pair: seen.add(1) or pair).partitionBy(4)
    second = first.map(lambda pair: pair[::-1]).groupByKey()
    assert (shuffle_report(first).redundancy > 1, seen.value) == (True, 0)
    assert (second.count(), seen.value) == (3600, 3600)


@pytest.mark.parametrize("pure", [False, True])
def test_an_error_in_a_sampled_map_waits_for_the_action(sc, pure):
    install(pure=pure, **SLOW)
    groups = sc.parallelize([0], 1).map(lambda n: (1 / n, n)).groupByKey()
    with pytest.raises(Exception, match="ZeroDivisionError"):
        groups.collect()


@pytest.mark.parametrize("rate", ["1mbit", "20mbit", "100gbit"])
def test_codedmr_plan_and_a_running_job_choose_alike(sc, monkeypatch, capsys, rate):
    jobs, decide = [], auto.decide
    monkeypatch.setattr(auto, "decide", lambda job, *others: jobs.append(job) or decide(job, *others))
    Application.of(sc).servers(Settings())
    install(linkRate=rate, linkShape="shared")
    report, job = shuffle_report(noise(sc).groupByKey(4)), jobs[-1]

    cli.main(
        f"plan --json --servers 4 --splits 12 --partitions 4 --link-rate {rate} --network shared --shuffle-size "
        f"{job.shuffle_bytes:.0f}B --map-time {job.map_seconds:f}s --reduce-time {job.reduce_seconds:f}s".split()
    )
    advice = json.loads(capsys.readouterr().out)["advice"]
    assert advice["redundancy"] == (None if report.transport == "spark" else report.redundancy)
    assert (advice["design"] or "none", advice["seconds"]) == (
        report.design,
        pytest.approx(report.predicted_seconds, 1e-3),
    )


def test_measuring_the_fastest_network_takes_less_than_8_mb(sc):
    app = Application.of(sc)
    servers, network = app.servers(Settings()), KnownNetwork(sc, app.cluster)
    assert 100_000 < network.measure(servers) < 8_000_000
    assert network.given(Settings(), 1).rate > network.at_worst().rate


def test_a_failed_shuffle_is_not_reported_as_never_read(sc):
    install(redundancy=2)
    before, pairs = len(shuffle_reports(sc)), sc.parallelize([0], 1).map(lambda n: (1 / n, n))
    _unread, failing = pairs.groupByKey(), pairs.groupByKey()
    with pytest.raises(Exception, match="ZeroDivisionError"):
        failing.count()
    reports = shuffle_reports(sc)
    assert "2 shuffles: 1 failed or unfinished, 1 never read." in str(type(reports)(reports[before:]))


@pytest.mark.parametrize(("keys", "is_coded"), [(50, False), (None, True)], ids=["recurring keys", "distinct keys"])
def test_a_combiners_sample_is_scaled_by_how_its_output_grows(sc, tmp_path, keys, is_coded):
    def pairs(line):
        chance = random.Random(line)
        return ((chance.randrange(keys or 1 << 60), chance.randbytes(500)) for _ in range(20))

    (tmp_path / "lines").write_text("".join(f"{n:099}\n" for n in range(400_000)))
    install(**SLOW)
    report = shuffle_report(sc.textFile(str(tmp_path / "lines"), 12).flatMap(pairs).reduceByKey(max, 4))
    assert (report.redundancy > 1) == is_coded, report.reason


def test_a_combiner_whose_keys_run_out_late_is_not_repeated(sc, tmp_path):
    def pairs(line):
        chance = random.Random(line)
        time.sleep(0.005)
        return ((chance.randrange(2000), chance.randbytes(100)) for _ in range(50))

    (tmp_path / "lines").write_text("".join(f"{n:0999}\n" for n in range(16_000)))
    install(**SLOW)
    report = shuffle_report(sc.textFile(str(tmp_path / "lines"), 4).flatMap(pairs).reduceByKey(max, 4))
    assert report.redundancy == 1, report.reason


def test_a_sample_does_not_wait_for_the_jvm(sc):
    asleep = SparkSession(sc).range(0, 40_000, 1, 2).selectExpr("id", "java_method('java.lang.Thread', 'sleep', 100L)")
    install(pure=True, **SLOW)
    reason = shuffle_report(asleep.rdd.groupByKey()).reason
    assert "still running" in reason and "set redundancy" in reason
    eventually(lambda: not sc.statusTracker().getActiveJobsIds())


@pytest.mark.short
def test_only_the_job_whose_task_is_late_is_cancelled(sc):
    def asleep(seconds):
        return sc.parallelize([seconds], 1).map(time.sleep)

    with ThreadPoolExecutor() as pool:
        other = pool.submit(asleep(3).collect)
        with pytest.raises(TimeoutError):
            collect_within(asleep(600), 0.5)
        assert other.result() == [None]


def test_a_loop_over_names_samples_each(sc):
    def of_kind(kind):
        return noise(sc).filter(lambda _: kind == "common").groupByKey()

    install(**SLOW)
    kinds = ["common", "common", "rare", "common"]
    assert [shuffle_report(of_kind(kind)).redundancy > 1 for kind in kinds] == [True, True, False, True]


def test_a_remembered_size_gives_way_to_a_real_one(sc):
    def is_repeated(keys):
        (groups := noise(sc).filter(lambda pair: pair[0] < keys and pair[1][0] < keys * 3).groupByKey(4)).count()
        return shuffle_report(groups).redundancy > 1

    install(**SLOW)
    *large, _, small = [is_repeated(keys) for keys in (97, 97, 3, 3)]
    assert all(large) and not small


def test_a_failed_exchange_is_not_reported_as_left_to_spark(sc):
    spark = SparkSession(sc)
    install(sql="always")
    before = len(shuffle_reports(sc))
    with pytest.raises(Exception, match="ZeroDivisionError"):
        spark.range(0, 8, 1, 4).select(udf(lambda n: 1 // n, "long")("id").alias("k")).repartition(3, "k").collect()
    reports = shuffle_reports(sc)
    assert "1 shuffle: 1 failed or unfinished." in str(type(reports)(reports[before:]))
