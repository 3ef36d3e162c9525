"""Executors and agents that die or freeze."""

import signal

import pytest
from faults.rig import LARGE, SMALL, eventually, is_running
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

PLANNER, OTHER = 0, 1
FAILURES = (Py4JJavaError, PySparkException, RuntimeError)
slow = pytest.mark.slow


def held_in(rig, phase, **keywords):
    """A job in that phase, which cannot end until it is asked for its answer."""
    job = rig.job(LARGE if phase == "exchange" else SMALL, {phase, "end"} - {"exchange"}, **keywords).build()
    servers = rig.servers()
    job.start().reach(phase)
    return job, servers


def await_new_agent(rig, job, server):
    eventually(lambda: not is_running(server.agent) and rig.counters(server, job.number))


@pytest.mark.parametrize(
    ("phase", "victim"),
    [
        ("map", PLANNER),
        pytest.param("map", OTHER, marks=slow),
        pytest.param("exchange", PLANNER, marks=slow),
        ("exchange", OTHER),
        ("reduce", PLANNER),
    ],
)
def test_answer_is_unchanged_when_an_agent_is_killed(rig, phase, victim):
    job, servers = held_in(rig, phase)
    has_begun = phase != "map" and eventually((servers[victim].store / str(job.number)).exists)
    servers[victim].agent.kill()
    job.open(phase)
    await_new_agent(rig, job, servers[victim])
    assert job.is_right()
    assert "agent-restarted" in job.fallbacks() or not has_begun


@pytest.mark.parametrize(("phase", "victim"), [pytest.param("map", PLANNER, marks=slow), ("exchange", OTHER)])
def test_answer_is_unchanged_when_an_agent_freezes(rig, phase, victim):
    job, servers = held_in(rig, phase)
    servers[victim].agent.suspend()
    job.open(phase)
    await_new_agent(rig, job, servers[victim])
    assert job.is_right()
    assert "agent-restarted" in job.fallbacks()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=lambda how: how.name)
def test_blocks_outlive_the_killing_of_every_supervisor(rig, how):
    job = rig.job(transport="tcp")
    assert job.is_right()
    servers = rig.servers()
    for server in servers:
        server.supervisor.send_signal(how)
    eventually(lambda: not any(is_running(each.agent) or is_running(each.supervisor) for each in servers))
    assert job.start().is_right()
    assert "agent-restarted" in job.fallbacks()
    assert [each.address for each in rig.servers()] == [each.address for each in servers]


def test_blocks_outlive_a_restart_of_pysparks_daemon(rig):
    job = rig.job(transport="tcp")
    assert job.is_right()
    servers = rig.servers()
    daemons = [each for server in servers for each in server.executor.children() if "pyspark.daemon" in each.cmdline()]
    assert len(daemons) == len(servers)
    for daemon in daemons:
        daemon.terminate()
    eventually(lambda: not any(map(is_running, daemons)))
    assert job.start().is_right()
    assert job.fallbacks() == set()
    assert all(is_running(server.agent) for server in servers)


def test_server_whose_supervisor_died_while_idle_is_found_again(rig):
    assert rig.job().is_right()
    server = rig.servers()[OTHER]
    server.supervisor.kill()
    eventually(lambda: not is_running(server.agent))
    first, second = rig.job(servers=2).build(), rig.job(servers=2, transport="tcp").build()
    assert first.is_right() and second.is_right()
    assert first.fallbacks() == {"agents-unavailable"}
    assert second.report().transport == "tcp"


def test_strict_makes_an_error_of_a_restarted_agent(rig):
    job, servers = held_in(rig, "reduce", strict=True, transport="tcp")
    servers[OTHER].agent.kill()
    await_new_agent(rig, job, servers[OTHER])
    with pytest.raises(FAILURES, match="strict is on, and the shuffle had to fall back"):
        job.answer()


@pytest.mark.slow
def test_reducers_do_without_an_agent_that_is_frozen_with_its_supervisor(rig):
    job, servers = held_in(rig, "map")
    frozen = servers[OTHER].supervisor, servers[OTHER].agent
    try:
        for process in frozen:
            process.suspend()
        assert job.is_right()
    finally:
        for process in reversed(frozen):
            process.resume()
    assert "server-lost" in job.fallbacks()


@pytest.mark.parametrize(
    ("phase", "victim", "redundancy"),
    [
        pytest.param("map", OTHER, 2, marks=slow),
        ("exchange", PLANNER, 2),
        pytest.param("reduce", OTHER, 1, marks=slow),
    ],
)
def test_answer_is_unchanged_when_an_executor_is_killed(rig, phase, victim, redundancy):
    rig.wait_for_pins("500ms")
    job, servers = held_in(rig, phase, redundancy=redundancy)
    rig.kill_executor(servers[victim])
    assert job.is_right()
    assert "server-lost" in job.fallbacks()
    eventually(lambda: not is_running(servers[victim].agent) and not is_running(servers[victim].supervisor))


@pytest.mark.slow
def test_answer_is_unchanged_when_an_executor_is_killed_under_the_broadcast_transport(rig):
    rig.wait_for_pins("500ms")
    job = rig.job(shut=["map", "end"], transport="broadcast").start()
    job.reach("map")
    servers = rig.servers()
    # The driver first broadcasts when messages have been encoded, and are yet to be decoded.
    sc, broadcast = rig.sc, rig.sc.broadcast

    def kill_and_broadcast(value):
        del sc.broadcast
        rig.kill_executor(servers[OTHER])
        return broadcast(value)

    sc.broadcast = kill_and_broadcast
    assert job.is_right()
    assert job.report().transport == "broadcast"
    assert "server-lost" in job.fallbacks()
