"""Damaged blocks, cancelled jobs and the secret, in an application whose processes all stay alive."""

import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from faults.rig import LARGE, PATIENCE, agent_processes, damage, eventually
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException


def damaged_job(rig, *, every_copy=False, **keywords):
    """A job that has run once. Its blocks for the first server are then damaged there, or everywhere."""
    job = rig.job(transport="tcp", **keywords)
    assert job.is_right()
    servers = rig.servers()
    for paths in job.copies(servers).values():
        for path in paths:
            if every_copy or path.is_relative_to(servers[0].store):
                damage(path)
    return job.start()


def test_block_that_is_damaged_on_disk_is_fetched_from_another_server(rig):
    job = damaged_job(rig)
    assert job.is_right()
    assert "block-damaged" in job.fallbacks()


def test_strict_makes_an_error_of_a_damaged_block(rig):
    with pytest.raises((Py4JJavaError, PySparkException), match=r"strict is on.*\(block-damaged\)"):
        damaged_job(rig, strict=True).answer()


@pytest.mark.slow
def test_splits_are_mapped_again_when_every_copy_of_a_block_is_damaged(rig):
    job = damaged_job(rig, every_copy=True)
    assert job.is_right()
    assert "mapped-again" in job.fallbacks()


def test_traffic_of_a_cancelled_job_stops(rig):
    """Left alone, this exchange would send its 12 MB for twenty seconds."""
    job = rig.job(12 * LARGE).build()
    servers = rig.servers()
    job.start().reach("exchange")
    rig.sc.cancelAllJobs()
    with pytest.raises(Py4JJavaError, match="cancelled"):
        job.future.result(PATIENCE)
    eventually(lambda: not any(stage.numActiveTasks for stage in stages(rig.sc)))
    changes = {}

    def is_quiet():
        return time.monotonic() - changes.setdefault(job.sent(servers), time.monotonic()) > 3

    eventually(is_quiet)
    assert job.sent(servers) < 0.9 * 6 * LARGE
    assert rig.job().is_right()


def stages(sc):
    tracker = sc.statusTracker()
    return filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))


def test_secret_is_in_no_log_command_line_environment_or_setting(rig, caplog):
    caplog.set_level("DEBUG", "codedmr_spark")
    job = rig.job()
    assert job.is_right()
    config, servers, me = rig.app.cluster.locator.config, rig.servers(), psutil.Process()
    texts = [caplog.text, repr(rig.app.cluster.locator), job.report().to_json(), repr(rig.sc.getConf().getAll())]
    texts += [rig.sc._jvm.System.getProperties().toString(), job.rdd.toDebugString().decode()]
    for process in [*me.children(recursive=True), *agent_processes(me)]:
        with suppress(psutil.NoSuchProcess):
            texts += [*process.cmdline(), *process.environ().values()]
    logs = [Path(server.executor.cwd(), name) for server in servers for name in ("stdout", "stderr")]
    stored = [server.store / name for server in servers for name in ("agent.log", "alive", "launch")]
    stored += [path for server in servers for path in server.store.glob(f"{job.number}/firsts.txt")]
    texts += [path.read_text(errors="replace") for path in [*logs, *stored]]
    assert not [text for text in texts if config.secret in text]
    assert not [path for path in [*stored, *(server.store for server in servers)] if path.stat().st_mode & 0o077]
