"""Shuffles leave nothing behind, and fit in the memory that they are given."""

import gc
import os
import resource
from operator import add, itemgetter

import psutil
import pytest

from codedmr_spark import coded, shuffle_report
from codedmr_spark.jvm import driver

import support
from oracle import same_as_spark


def stores_and_agents(sc):
    """Each executor's store, and its agent: the child of the supervisor that works there."""
    folders = set(sc.parallelize(range(16), 16).map(lambda _: os.environ["SPARK_LOCAL_DIRS"].split(",")[0]).collect())
    agents = []
    for process in psutil.process_iter(["cmdline", "cwd"]):
        is_ours = os.path.dirname(process.info["cwd"] or "") in folders
        if is_ours and "codedmr_spark.transport.agent.supervisor" in process.info["cmdline"] and not process.children():
            agents.append((process.info["cwd"], process))
    assert agents
    return agents


@pytest.mark.slow
@pytest.mark.short
def test_blocks_are_freed_with_sparks_own_shuffle(sc):
    def folders():
        return {(store, name) for store, _ in agents for name in os.listdir(store) if name.isdigit()}

    def collected():
        gc.collect()
        sc._jvm.System.gc()
        return not made & folders()

    pairs = sc.parallelize(range(100), 6).map(lambda n: (n % 9, n))
    coded(pairs).groupByKey()
    agents = stores_and_agents(sc)
    before = folders()
    sums = coded(pairs).reduceByKey(add)
    sums.count()
    made = folders() - before
    assert made

    del sums
    support.eventually(collected)


@pytest.mark.slow
def test_spilling_on_executors_with_several_cores_gives_sparks_answer():
    sc = support.context("local-cluster[2,2,1024]", {"spark.python.worker.memory": "1m"})
    pairs = sc.parallelize(range(60_000), 4).map(lambda n: (n % 5000 * (n % 3 > 0), f"{n:040}"))
    in_memory = pairs.collect()
    expected = {}
    for key, value in in_memory:
        expected.setdefault(key, []).append(value)

    groups = coded(pairs).groupByKey(3)

    assert groups.mapValues(list).collectAsMap() == expected
    assert shuffle_report(groups).fallbacks == []
    assert coded(pairs).sortByKey(numPartitions=3).collect() == sorted(in_memory, key=itemgetter(0))
    same_as_spark(lambda via: via(pairs).reduceByKey(max, 3))


@pytest.mark.slow
@pytest.mark.short
def test_deleted_blocks_are_mapped_again_though_no_task_may_fail(tmp_path):
    sc = support.context("local[2]", {"spark.local.dir": str(tmp_path)})
    pairs = sc.parallelize(range(600), 6).map(lambda n: (n % 50, n))
    sums = coded(pairs).reduceByKey(add, 4)
    expected = sums.collectAsMap()
    for parcel in tmp_path.glob(f"*/codedmr-*/{shuffle_report(sums).number}/{'?' * 32}"):
        parcel.unlink()

    assert sums.collectAsMap() == expected == pairs.reduceByKey(add).collectAsMap()
    assert "mapped-again" in dict(shuffle_report(sums).fallbacks)


@pytest.mark.slow
def test_parcels_lie_in_every_local_directory(tmp_path):
    disks = [tmp_path / name for name in "abc"]
    sc = support.context("local[2]", {"spark.local.dir": ",".join(map(str, disks))})
    pairs = sc.parallelize(range(600), 6).map(lambda n: (n % 50, n))
    result = same_as_spark(lambda via: via(pairs).groupByKey(4))
    parcels = f"*/codedmr-*/{shuffle_report(result).number}/{'?' * 32}"
    assert all(any(disk.glob(parcels)) for disk in disks)


@pytest.mark.slow
def test_the_agent_is_not_capped_by_the_workers_memory_and_a_leaving_executor_is_no_server():
    sc = support.context("local-cluster[3,1,1024]", {"spark.executor.pyspark.memory": "512m"})
    assert sc.range(1, numSlices=1).map(lambda _: resource.getrlimit(resource.RLIMIT_AS)[1]).first() == 512 << 20
    hungry = sc.range(6, numSlices=6).map(lambda n: (n % 2, len(bytearray(300 << 20))))
    same_as_spark(lambda via: via(hungry).reduceByKey(add))
    assert hungry.count() == 6
    assert {agent.rlimit(psutil.RLIMIT_AS)[1] for _, agent in stores_and_agents(sc)} == {psutil.RLIM_INFINITY}

    why = sc._jvm.org.apache.spark.scheduler.ExecutorDecommissionInfo("a test", sc._jvm.scala.Option.empty())
    assert sc._jsc.sc().schedulerBackend().decommissionExecutor("0", why, False, True)  # Its JVM is not told.
    assert "0" in driver.executor_ids(sc)
    assert shuffle_report(coded(sc.range(6, numSlices=6).keyBy(str)).groupByKey()).servers == 2
