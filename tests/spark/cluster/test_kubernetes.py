"""What is made of Kubernetes' answers. `tests/kubernetes/` asks a real one."""

from unittest import mock

import pytest
from py4j.protocol import Py4JError

from codedmr_spark import coded, shuffle_report
from codedmr_spark.cluster import kubernetes, shipping
from codedmr_spark.cluster.servers import Cluster
from codedmr_spark.jvm import janino
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.memory import SampleMemory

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


def test_nothing_is_sent_to_pods_that_cannot_write_their_working_folder(sc, monkeypatch):
    monkeypatch.setattr(sc, "master", "k8s://https://api:443")
    shipping.check_working_folder(sc)
    assert vars(sc).pop("_codedmr_writable")
    monkeypatch.setitem(vars(sc), "_codedmr_writable", False)
    monkeypatch.setattr(janino, "_add_jar", mock.Mock(side_effect=AssertionError("a jar was added")))
    monkeypatch.setattr(app := Application.of(sc), "cluster", Cluster(sc, app.conf, None))
    monkeypatch.setattr(app, "has_package", False)
    monkeypatch.setattr(app, "samples", SampleMemory())
    monkeypatch.setattr(app.cluster._pods, "_is_on_kubernetes", False)
    for keywords in {"redundancy": "auto", "linkRate": "1mbit"}, {"redundancy": 2}:
        groups = coded(sc.range(6, numSlices=3).keyBy(lambda n: n % 2), **keywords).groupByKey()
        assert groups.count() == 2
        assert [each.code for each in shuffle_report(groups).fallbacks] == ["folder-unwritable"]
