"""Spark settings that bear on coded blocks, applications side by side, and what is left when one ends."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from faults import jobs
from faults.bystander import on_shared_channel
from faults.rig import EXECUTORS, LARGE, MASTER, SETTINGS, Rig, agent_processes, eventually, is_running
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver
from codedmr_spark.shuffle.eligibility import check_application

import support

DECOMMISSIONING = "spark.decommission.enabled", "spark.storage.decommission.enabled"


def traces(ancestor):
    """The processes of an application's agents, and their stores, each of which holds blocks."""
    processes = agent_processes(ancestor)
    stores = {process.cwd() for process in processes}
    assert stores
    assert all(any(len(name) == 32 for *_, names in os.walk(store) for name in names) for store in stores)
    return processes, stores


def await_no_trace(processes, stores):
    eventually(lambda: not any(map(is_running, processes)) and not any(map(os.path.exists, stores)))


def test_stopping_the_context_leaves_no_agent_and_no_block(rig):
    assert rig.job().is_right()
    left = traces(psutil.Process())
    rig.sc.stop()
    await_no_trace(*left)


@pytest.fixture
def bystander(tmp_path_factory):
    support.stop_context()
    folder = tmp_path_factory.mktemp("bystander")
    environment = {**os.environ, "PYTHONPATH": str(support.ROOT / "tests")}
    command, pipe = [sys.executable, "-m", "faults.bystander", folder], subprocess.PIPE
    with psutil.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as process:
        yield process, folder
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(), process]:
                each.kill()
    support.stop_context()


@pytest.mark.slow
def test_two_applications_share_a_multicast_group_and_neither_leaves_a_trace(bystander, tmp_path):
    other, folder = bystander
    rig = on_shared_channel(f"local[{EXECUTORS}]", tmp_path)
    job = rig.job(LARGE, ["map"]).start()
    job.reach("map")
    eventually(lambda: len(list(folder.glob("*/map-*"))) == EXECUTORS)
    next(folder.glob("*/map")).unlink()
    assert job.is_right()
    assert (job.report().transport, job.fallbacks()) == ("multicast", set())
    assert next(line for line in other.stdout if line.startswith(("True", "False"))).split() == ["True", "multicast"]

    left = traces(other)
    for process in [*other.children(), other]:
        process.kill()
    await_no_trace(*left)

    left = traces(psutil.Process())
    rig.sc.stop()
    await_no_trace(*left)


@pytest.mark.slow
def test_answer_is_unchanged_as_dynamic_allocation_adds_and_removes_executors(tmp_path):
    settings = {
        "spark.dynamicAllocation.enabled": "true",
        "spark.dynamicAllocation.executorIdleTimeout": "6s",
        "spark.dynamicAllocation.shuffleTracking.timeout": "6s",
        "spark.scheduler.minRegisteredResourcesRatio": "0",
        "spark.executor.cores": "1",
        "spark.codedmr.wait": "1s",
    }
    rig = Rig(support.context(MASTER, {**SETTINGS, **settings}), tmp_path)
    rig.wait_for_pins("500ms")
    first = rig.job(shut=["map"]).start()
    first.reach("map")
    assert first.is_right()
    assert first.fallbacks() == {"too-few-executors"}

    second = rig.job()
    assert second.is_right()
    unrepeatable = coded(rig.unrepeatable()).partitionBy(2)
    assert second.report().redundancy == 2
    assert sorted(unrepeatable.values().collect()) == list(range(60 * jobs.SPLITS))
    eventually(lambda: not driver.executors(rig.sc))
    assert second.start().is_right()
    assert "server-lost" in second.fallbacks()
    assert sorted(unrepeatable.values().collect()) == list(range(60 * jobs.SPLITS))


@pytest.fixture
def shuffle_service():
    """Spark's own external shuffle service, in the driver's JVM. Yields the settings that use it."""
    support.stop_context()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = {"enabled": "true", "port": str(port), "db.enabled": "false"}
    settings = {f"spark.shuffle.service.{name}": value for name, value in settings.items()}
    SparkContext._ensure_initialized()
    jvm, conf = SparkContext._jvm, SparkConf().setAll(settings.items())._jconf
    secret_file = getattr(getattr(jvm, "org.apache.spark.internal.config.package$"), "MODULE$").AUTH_SECRET_FILE()
    security = jvm.org.apache.spark.SecurityManager(conf, jvm.scala.Option.empty(), secret_file)
    service = jvm.org.apache.spark.deploy.ExternalShuffleService(conf, security)
    service.start()
    yield settings
    support.stop_context()
    service.stop()


@pytest.mark.slow
def test_blocks_of_idle_executors_are_mapped_again_though_a_shuffle_service_keeps_their_manifests(
    shuffle_service, tmp_path
):
    settings = {
        "spark.dynamicAllocation.enabled": "true",
        "spark.dynamicAllocation.initialExecutors": str(EXECUTORS),
        "spark.dynamicAllocation.shuffleTracking.enabled": "false",
        "spark.dynamicAllocation.executorIdleTimeout": "15s",
        "spark.executor.cores": "1",
    }
    rig = Rig(support.context(MASTER, {**SETTINGS, **shuffle_service, **settings}), tmp_path)
    rig.wait_for_pins("500ms")
    job = rig.job()
    assert job.is_right()
    assert (job.report().redundancy, job.report().ran) == (2, True)
    eventually(lambda: not driver.executors(rig.sc))
    assert job.start().is_right()
    assert "server-lost" in job.fallbacks()


@pytest.mark.slow
def test_one_action_of_several_jobs_never_mixes_versions(rig, tmp_path):
    """Adaptive execution keeps the first job's output, and the second finds that part of it is lost."""
    mark = tmp_path / "killed"

    def kill_own_executor_once(batches):
        if not mark.exists():
            mark.touch()
            next(each for each in psutil.Process().parents() if each.name() == "java").kill()
            os._exit(1)
        yield from batches

    rig.wait_for_pins("500ms")
    rows = SparkSession(rig.sc).range(0, 6000, 1, 6).withColumn("k", F.expr("java_method('java.lang.Math', 'random')"))
    placed = coded(rows).repartition(6, "k").withColumn("p", F.spark_partition_id())
    result = placed.repartition(1, "id").mapInArrow(kill_own_executor_once, "id long, k string, p int")
    assert sorted(row.id for row in result.collect()) == list(range(6000))
    assert mark.exists()


@pytest.mark.slow
def test_blocks_of_a_decommissioned_executor_are_mapped_again_though_spark_has_moved_their_manifests(tmp_path):
    settings = {
        **dict.fromkeys(DECOMMISSIONING, "true"),
        "spark.storage.decommission.replicationReattemptInterval": "1s",
    }
    rig = Rig(support.context(MASTER, {**SETTINGS, **settings}), tmp_path)
    job = rig.job(redundancy=1, transport="tcp")
    assert job.is_right()
    assert job.report().ran
    victim = rig.servers()[0]
    rig.wait_for_pins("500ms")
    rig.decommission(victim)
    rig.await_executors()
    assert job.start().is_right()
    assert "server-lost" in job.fallbacks()


def test_moving_files_by_the_old_protocol_leaves_the_shuffle_to_spark():
    with pytest.raises(LeftToSpark) as left:
        check_application(dict.fromkeys([*DECOMMISSIONING, "spark.shuffle.useOldFetchProtocol"], "True"))
    assert left.value.code == "executors-may-leave"
