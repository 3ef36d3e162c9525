"""The cluster of docker-compose.yml, built and started once, on a slow and lossy link.

BASE_IMAGE and BUILD_NETWORK pass through from the environment.
"""

import json
import os
import re
import shutil
import subprocess
import urllib.request
from collections import Counter

import pytest

from support import ROOT

pytestmark = [pytest.mark.docker, pytest.mark.timeout(1500)]

WORKERS = ["worker1", "worker2", "worker3", "worker4"]
PROJECT = f"codedmr-test-{os.getpid()}"
SETTINGS = {"CODEDMR_IMAGE": "codedmr-spark:test", "LINK_RATE": "5mbit", "LINK_LOSS": "0.5", "UI_PORT": "0"}
ENVIRONMENT = {**os.environ, **SETTINGS}
SENT = "/sys/class/net/lan0/statistics/tx_bytes"


def works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def run(*command, status=0):
    done = subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == status, f"{command}\n{done.stdout[-6000:]}\n{done.stderr[-6000:]}"
    return done.stderr if status else done.stdout


def container(service):
    labels = {"project": PROJECT, "service": service}
    filters = [f"--filter=label=com.docker.compose.{name}={value}" for name, value in labels.items()]
    return run("docker", "ps", "--quiet", *filters).strip()


def inspect(service):
    return json.loads(run("docker", "inspect", container(service)))[0]


def inside(service, *command):
    return run("docker", "exec", container(service), *command)


@pytest.fixture(scope="module")
def compose():
    """The command that controls the cluster, which is built but not yet started."""
    if not works("docker", "info"):
        pytest.skip("no Docker engine answers")
    command = next((words for words in (["docker", "compose"], ["docker-compose"]) if works(*words, "version")), None)
    if not command:
        pytest.skip("neither `docker compose` nor `docker-compose` is installed")
    command += ["--project-name", PROJECT]
    run(*command, "build")
    yield command
    if leftovers := run("docker", "ps", "-aq", f"--filter=label=com.docker.compose.project={PROJECT}").split():
        subprocess.run(["docker", "rm", "--force", *leftovers], capture_output=True)
    run(*command, "down")


@pytest.fixture(scope="module")
def counted(compose):
    """What a user's first command prints. It leaves the cluster running."""
    return run(*compose, "run", "--rm", "-T", "wordcount")


@pytest.fixture
def cluster(compose, counted):
    return compose


def test_one_command_starts_the_cluster_and_counts_words(counted):
    counts = Counter(inside("master", "cat", "/data/kjv.txt").split())
    assert counts.total() > 700_000
    for word, count in counts.most_common(10):
        assert f"{word}\t{count}" in counted.splitlines()


@pytest.mark.usefixtures("cluster")
def test_daemons_are_healthy_and_have_no_privileges():
    for service in ("master", *WORKERS):
        assert inspect(service)["State"]["Health"]["Status"] == "healthy"
        status = inside(service, "sh", "-c", "cat /proc/1/status /proc/$(pgrep --oldest java)/status")
        assert inside(service, "ps", "-o", "user=", "-p", "1", "-C", "java").split() == ["spark", "spark"]
        assert re.findall(r"CapBnd:\s+(\w+)", status) == ["0" * 16] * 2


@pytest.mark.usefixtures("cluster")
def test_only_the_spark_ui_is_published_and_only_on_loopback():
    for worker in WORKERS:
        settings = inspect(worker)["NetworkSettings"]
        (network,) = settings["Networks"]
        assert json.loads(run("docker", "network", "inspect", network))[0]["Internal"]
        assert not settings["Ports"]
    ((published,),) = inspect("master")["NetworkSettings"]["Ports"].values()
    assert published["HostIp"] == "127.0.0.1"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{published['HostPort']}/json/", timeout=60) as page:
        assert json.load(page)["aliveworkers"] == len(WORKERS)


@pytest.mark.parametrize(("name", "value"), [("LINK_RATE", "100"), ("LINK_LOSS", "1; id")])
def test_a_bad_link_setting_is_refused_by_name(compose, name, value):
    command = ["docker", "run", "--rm", "--network=none", "--user=root", f"--env={name}={value}"]
    assert f"{name}='{value}' is not" in run(*command, SETTINGS["CODEDMR_IMAGE"], "true", status=2)


def test_the_cluster_tests_pass(cluster):
    assert re.search(r"\b[1-9]\d* passed, \d+ deselected", run(*cluster, "run", "--rm", "-T", "tests"))


def test_multicast_halves_the_traffic_and_a_stopped_worker_does_not_change_the_answer(cluster, tmp_path):
    """This comes last, because it leaves the cluster a worker short."""
    command = [*cluster, "run", "--rm", "-T", "wordcount", "spark-submit", "tests/docker/long_shuffle.py"]
    victim, log = container("worker2"), tmp_path / "driver.log"
    with log.open("w") as errors:
        job = subprocess.Popen(
            command, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
        )
    try:
        outcomes = (json.loads(line) for line in job.stdout if line.startswith(b"{"))
        undisturbed = next(outcomes, None)
        assert undisturbed, log.read_text()[-6000:]
        once_it_sends = f"start=$(<{SENT}); until (($(<{SENT}) > start + 200000)); do sleep 0.05; done"
        run("docker", "exec", victim, "timeout", "120", "bash", "-c", once_it_sends)
        run("docker", "stop", "-t", "0", victim)
        disturbed = next(outcomes, None)
        assert job.wait() == 0, log.read_text()[-6000:]
    finally:
        job.kill()
        job.stdout.close()

    assert undisturbed["right"]
    assert (undisturbed["servers"], undisturbed["transport"], undisturbed["fallbacks"]) == (4, "multicast", [])
    assert undisturbed["coded_bytes"] == pytest.approx(undisturbed["uncoded_bytes"] / 2, rel=0.05)
    assert disturbed["right"]
    assert {"server-lost", "multicast-failed"} & set(disturbed["fallbacks"])
    assert re.search(r"rate 5Mbit.*overlimits [1-9]", inside("worker1", "tc", "-s", "qdisc", "show"), re.S)
    assert re.search(r"counter packets [1-9]", inside("worker1", "nft", "list", "table", "codedmr"))
