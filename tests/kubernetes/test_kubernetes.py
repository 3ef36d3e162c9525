"""One application in cluster mode: six executors of a stateful set on three nodes, with only the dependencies.

BASE_IMAGE and BUILD_NETWORK pass through from the environment. `benchmarks/kubernetes.py` has the long cases.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.docker, pytest.mark.timeout(1500)]

RIG = Path(__file__).with_name("rig.py")


def node_of(address):
    return int(address.split(".")[2])


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    if os.geteuid() or not os.path.isdir("/sys/fs/cgroup/memory") or not shutil.which("micromamba"):
        pytest.skip("the Kubernetes lab needs root, cgroups v1 and micromamba")
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("no Docker engine answers")
    rig, path = runpy.run_path(RIG), tmp_path_factory.mktemp("kubernetes") / "found.json"
    conf = {f"spark.{role}.extraJavaOptions": rig["QUICK_JVM"] for role in ("driver", "executor")}
    conf |= {"spark.kubernetes.allocation.pods.allocator": "statefulset", "spark.codedmr.logs": "$SHARED/logs"}
    options = json.dumps({"mode": "cluster", "executors": 6, "conf": conf})
    rig["run_in_lab"](sys.executable, RIG, path, options, "placed", "30", check=True)
    return json.loads(path.read_text())


@pytest.mark.parametrize("job", ["groupByKey", "join"])
def test_with_no_zone_named_the_answer_is_sparks_and_half_as_much_crosses(found, job):
    sparks, ours = found[job]
    assert ours["answer"] == sparks["answer"]
    assert {(each["redundancy"], each["hosts"], each["zones"]) for each in ours["reports"]} == {(2, 3, 3)}
    assert not any(each["fallbacks"] for each in ours["reports"])
    claimed = sum(each["crossing_bytes"] for each in ours["reports"])
    assert claimed == pytest.approx(sum(each["conventional_crossing_bytes"] for each in ours["reports"]) / 2, rel=0.15)
    assert claimed < ours["bytes"] < sparks["bytes"]


def test_no_split_has_two_replicas_on_a_node(found):
    assert len(found["mappers"]) == 36
    assert all(node_of(first) != node_of(second) for first, second in found["mappers"])


def test_spark_knows_each_executors_zone(found):
    assert len(found["zones"]) == 6
    assert all(zone == f"zone-{'abc'[node_of(host) - 1]}" for host, zone in found["zones"].items())


def test_executors_that_are_started_with_no_id_are_known_by_their_true_ones(found):
    assert len(found["logs"]) == 6
    assert all(map(str.isdecimal, found["logs"]))
