"""Spark settings that bear on coded blocks, applications side by side, and what is left when one ends."""

import os
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from faults import jobs
from faults.bystander import on_shared_channel
from faults.rig import EXECUTORS, LARGE, MASTER, SETTINGS, Rig, agent_processes, eventually, is_running

from codedmr_spark import coded, shuffle_report
from codedmr_spark.errors import ShuffleError
from codedmr_spark.spark.private import driver
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.shuffle.eligibility import check_application

import support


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
    eventually(lambda: not driver.executors(rig.sc))
    assert second.start().is_right()
    assert "server-lost" in second.fallbacks()
    assert len(set(unrepeatable.values().collect())) == jobs.SPLITS
    assert "version-forgotten" in {fallback.code for fallback in shuffle_report(unrepeatable).fallbacks}


@pytest.mark.slow
def test_encrypted_application_leaves_its_shuffles_to_spark_and_says_so(tmp_path):
    rig = Rig(support.context("local[2]", {"spark.io.encryption.enabled": "true"}), tmp_path)
    job = rig.job()
    assert job.is_right()
    assert (job.report().transport, job.fallbacks()) == ("spark", {"encryption"})
    assert not agent_processes(psutil.Process())
    with pytest.raises(ShuffleError, match=r"strict is on.*\(encryption\)"):
        rig.job(strict=True).build()


@pytest.mark.parametrize(
    ("code", "switches"),
    [
        ("encryption", ["network.crypto.enabled"]),
        ("encryption", ["authenticate.enableSaslEncryption"]),
        ("encryption", ["ssl.rpc.enabled"]),
        ("executors-may-leave", ["dynamicAllocation.enabled", "shuffle.service.enabled"]),
        ("executors-may-leave", ["decommission.enabled", "storage.decommission.enabled"]),
    ],
)
def test_settings_that_coded_blocks_cannot_honour_leave_the_shuffle_to_spark(code, switches):
    with pytest.raises(LeftToSpark) as left:
        check_application({f"spark.{name}": "True" for name in switches})
    assert left.value.code == code
