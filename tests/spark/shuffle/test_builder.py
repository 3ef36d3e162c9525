"""The scheme's promises, through real executors."""

import contextlib
import json
import os
import random
import time
from operator import add

import pytest

from codedmr_spark import ShuffleReport, coded, shuffle_report, shuffle_reports
from codedmr_spark.errors import SettingsError, ShuffleError
from codedmr_spark.shuffle import broadcast, eligibility

import support
from oracle import fallbacks, same_as_spark

BLOCK = 60_000


def equal_blocks(sc, splits, partitions):
    """One incompressible record in each block."""

    def records(split):
        return [(q, random.Random(split * 1000 + q).randbytes(BLOCK)) for q in range(partitions)]

    return sc.parallelize(range(splits), splits).flatMap(records)


def placed_as_asked(run):
    """Loads are exact only if Spark honours the pins, which on a starved machine it may not."""
    for _ in range(3):
        report = shuffle_report(run())
        if not any("Spark ran" in note for note in report.notes):
            break
    return report


@pytest.mark.short
@pytest.mark.cluster
@pytest.mark.parametrize(("transport", "sent"), [("multicast", 12), ("broadcast", 12), ("tcp", 24)])
def test_worked_example_has_the_papers_loads(sc, transport, sent):
    blocks = equal_blocks(sc, 12, 4)

    report = placed_as_asked(lambda: same_as_spark(lambda via: via(blocks).partitionBy(4), transport=transport))

    block = report.block_bytes / 48
    assert BLOCK < block < BLOCK + 200
    loads = [count / block for count in (report.conventional_bytes, report.uncoded_bytes, report.coded_bytes)]
    assert loads == pytest.approx([36, 24, sent], abs=0.001)
    assert (report.servers, report.transport, report.fallbacks) == (4, transport, [])
    assert transport == "broadcast" or report.wire_bytes > report.coded_bytes


@pytest.mark.parametrize(
    ("settings", "splits", "gain"),
    [
        ({"redundancy": 1}, 4, 1),
        ({"redundancy": 3}, 4, 3),
        ({"redundancy": 2, "servers": 3}, 3, 2),
        ({"redundancy": 2, "design": "resolvable"}, 2, 1),
    ],
)
def test_coding_gain_follows_the_design(sc, settings, splits, gain):
    blocks = equal_blocks(sc, splits, 12)

    report = placed_as_asked(lambda: same_as_spark(lambda via: via(blocks).partitionBy(12), **settings))

    assert report.uncoded_bytes / report.coded_bytes == pytest.approx(gain, rel=0.01)


def test_nothing_is_sent_when_every_server_maps_everything(sc):
    report = placed_as_asked(lambda: same_as_spark(lambda via: via(equal_blocks(sc, 2, 4)).groupByKey(4), redundancy=4))

    assert (report.uncoded_bytes, report.coded_bytes) == (0, 0)


@pytest.mark.parametrize(
    ("splits", "redundancy", "advice"),
    [(2, 2, "only 2 splits on 4 servers. Read the input in 6 splits or more"), (6, 2, None), (2, 1, None)],
)
def test_report_says_when_splits_are_too_few_to_code(sc, splits, redundancy, advice):
    result = same_as_spark(lambda via: via(equal_blocks(sc, splits, 4)).partitionBy(4), redundancy=redundancy)

    notes = [note for note in shuffle_report(result).notes if note.startswith("Coding gains little")]
    means = "(by minPartitions, numSlices or maxPartitionBytes)"
    assert notes == ([f"Coding gains little with {advice} {means}."] if advice else [])


def test_shuffle_beyond_the_limit_is_left_to_spark_with_the_limit_named(sc, monkeypatch):
    monkeypatch.setattr(eligibility, "MOST_PARCELS", 20)

    result = same_as_spark(lambda via: via(equal_blocks(sc, 6, 2), may_fall_back=True).partitionBy(2))

    assert fallbacks(result) == ["too-many-splits"]
    assert "has 6 splits, and the limit is 5 with servers=4." in str(shuffle_report(result))


@pytest.mark.short
def test_reducers_fetch_no_manifest_from_sparks_shuffle(sc):
    """Each of many partitions is mostly empty, so a worker's later tasks go by the indexes that it has checked."""
    pairs = sc.parallelize(range(40), 6).map(lambda n: (n % 23, n))
    sc.setJobGroup("manifests", "a shuffle whose reducers are watched")
    result = coded(pairs).groupByKey(24)
    groups = result.mapValues(sorted).collectAsMap()
    sc._jsc.clearJobGroup()
    sc._jsc.sc().listenerBus().waitUntilEmpty()

    assert groups == pairs.groupByKey().mapValues(sorted).collectAsMap()
    job = sc.statusTracker().getJobInfo(max(sc.statusTracker().getJobIdsForGroup("manifests")))
    mapping, reducing = map(sc._jsc.sc().statusStore().lastStageAttempt, sorted(job.stageIds))
    assert (mapping.shuffleWriteRecords(), reducing.shuffleReadRecords()) == (12, 0)


@pytest.mark.slow
def test_shuffle_is_coded_where_spark_hides_the_ids_of_its_map_tasks():
    sc = support.context("local[2]", {"spark.shuffle.useOldFetchProtocol": "true"})

    same_as_spark(lambda via: via(equal_blocks(sc, 6, 4)).partitionBy(4))


def test_broadcast_carries_a_group_over_several_rounds(sc, monkeypatch):
    monkeypatch.setattr(broadcast, "ROUND_BYTES", BLOCK)

    result = same_as_spark(lambda via: via(equal_blocks(sc, 3, 3)).partitionBy(3), transport="broadcast", servers=3)

    assert fallbacks(result) == []


@pytest.mark.parametrize("swallows", [False, True], ids=["plain map", "map that swallows exceptions"])
def test_replicas_on_a_stuck_executor_are_abandoned(sc, tmp_path, swallows):
    def stuck_on_one_executor(split):
        with contextlib.suppress(FileExistsError):
            os.symlink(str(os.getppid()), tmp_path / "stuck")
        if os.readlink(tmp_path / "stuck") == str(os.getppid()):
            try:
                time.sleep(300)
            except BaseException:
                if not swallows:
                    raise
                return [("half-made", split)]
        return [(key, split) for key in range(8)]

    seen = sc.parallelize(range(4), 4).flatMap(stuck_on_one_executor)
    groups = coded(seen, redundancy=2, assignment=3, pure=True).groupByKey(4)

    assert groups.mapValues(list).collectAsMap() == {key: [0, 1, 2, 3] for key in range(8)}
    report = shuffle_report(groups)
    assert (report.redundancy, report.assignment) == (2, 3)
    assert report.abandoned >= 3


def test_accumulator_counts_once_with_spare_replicas(sc):
    seen = sc.accumulator(0)
    pairs = sc.parallelize(range(400), 8).map(lambda n: seen.add(1) or (n % 7, n))

    assert coded(pairs, redundancy=2, assignment=3).reduceByKey(add).count() == 7
    assert seen.value == 400


def test_report_says_that_nothing_has_run_and_converts_to_json(sc):
    sums = coded(sc.parallelize([(1, 2), (1, 3)], 2)).reduceByKey(add)
    assert "nothing has run" in str(shuffle_report(sums))

    derived = sums.values().union(sc.parallelize([0], 1)).map(str)
    assert sorted(derived.collect()) == ["0", "5"]

    report = shuffle_report(derived)
    assert report.ran
    assert json.loads(report.to_json())["name"] == "reduceByKey" == shuffle_reports(sc)[-1].name
    assert ShuffleReport(**json.loads(report.to_json())) == report
    with pytest.raises(SettingsError, match="No coded shuffle"):
        shuffle_report(sc.parallelize([1]))


def test_map_that_does_not_repeat_is_named_and_fails_under_strict(sc):
    noise = sc.parallelize(range(2), 2).map(lambda n: (n, os.urandom(8)))
    groups = coded(noise).groupByKey()

    assert groups.count() == 2
    assert fallbacks(groups) == ["replicas-differ"]
    with pytest.raises(Exception, match=r"strict is on.*replicas-differ"):
        coded(noise, strict=True).groupByKey(1).count()
    with pytest.raises(ShuffleError, match="input-is-shuffled"):
        coded(noise.partitionBy(3).map(lambda pair: pair), strict=True).groupByKey()


def test_error_in_a_map_that_runs_early_waits_for_the_action(sc):
    groups = coded(sc.parallelize([0], 1).map(lambda n: (1 / n, n)), transport="broadcast").groupByKey()

    with pytest.raises(Exception, match="ZeroDivisionError"):
        groups.collect()


def test_stages_have_readable_names(sc):
    sc.setJobGroup("names", "one coded shuffle")
    coded(sc.parallelize([(1, 1)], 2)).groupByKey().count()
    sc._jsc.clearJobGroup()
    sc._jsc.sc().listenerBus().waitUntilEmpty()

    tracker = sc.statusTracker()
    stages = [stage for job in tracker.getJobIdsForGroup("names") for stage in tracker.getJobInfo(job).stageIds]
    assert "codedmr: map of groupByKey" in [tracker.getStageInfo(stage).name for stage in stages]
