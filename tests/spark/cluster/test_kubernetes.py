"""What is made of Kubernetes' answers. `tests/kubernetes/` asks a real one."""

from unittest import mock

import pytest
from py4j.protocol import Py4JError

from codedmr_spark.cluster import kubernetes

EXECUTORS = {"1": "10.0.1.2", "2": "10.0.1.3"}
FORBIDDEN = (
    'nodes "n1" is forbidden: User "system:serviceaccount:etl:spark" cannot get resource "nodes" in API group ""'
)


def pods_with(monkeypatch, zone="", nodes_problem=None, **pods):
    java = mock.Mock(nodesProblem=lambda: nodes_problem)
    java.pods = mock.Mock(return_value=f"10.0.1.2\tn1\t{zone}\n10.0.1.3\tn1\t{zone}\n", **pods)
    monkeypatch.setattr(kubernetes.janino, "load", lambda *_, **__: java)
    return kubernetes.Pods(mock.Mock(master="k8s://https://api:443")), java.pods


def test_kubernetes_is_asked_again_only_for_a_new_executor(monkeypatch):
    pods, ask = pods_with(monkeypatch, "a")
    assert set(pods.of(EXECUTORS).values()) == set(pods.of({"1": "10.0.1.2"}).values()) == {("n1", "a")}
    assert (ask.call_count, pods.why_no_zone([])) == (1, None)
    pods.of({"3": "10.0.1.2"})  # A new pod may have an old address.
    assert ask.call_count == 2


@pytest.mark.parametrize(
    ("answers", "said"),
    [
        ({}, "No label topology.kubernetes.io/zone is on n1. Label the nodes"),
        ({"nodes_problem": FORBIDDEN}, "does not let system:serviceaccount:etl:spark get nodes. Give it a role"),
        ({"side_effect": Py4JError("timed out")}, "could not list pods (timed out)"),
    ],
)
def test_a_missing_zone_has_its_true_cause(monkeypatch, answers, said):
    pods, _ = pods_with(monkeypatch, **answers)
    assert not any(pod.zone for pod in pods.of(EXECUTORS).values())
    assert said in pods.why_no_zone(EXECUTORS.values())
