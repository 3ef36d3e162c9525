"""Run jobs on Spark and coded in a real Kubernetes of three nodes in three zones, with no zone named.

    python benchmarks/kubernetes.py NAME...      needs root, Docker, micromamba and cgroups v1

races      a groupByKey and a join in cluster mode: on Spark, at r = 2, and with only the two prices
tpch       five queries with only the two prices; needs the `tpch` extra
memory     a shuffle of 1.5 GB at Spark's default memory overhead
faults     a pod is deleted and a node is drained, each in the midst of a shuffle
elastic    dynamic allocation from one executor to six, and back
troubles   what is said with no role, no labels, one zone, and a missing dependency

Bytes are those between the nodes' links, and CPU seconds those of the pods' cgroups. It fails if an answer differs.
"""

import json
import os
import sys
import threading
from pathlib import Path

import tpch as tpc

from codedmr_spark.scheme.decision import Prices

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "kubernetes"))
import rig

PRICES = Prices(0.02, 0.048)
PRICED = json.dumps({"pricePerGb": PRICES.per_gb, "pricePerCoreHour": PRICES.per_core_hour})
DOUBLED = json.dumps({"redundancy": 2, "sql": "always"})
QUICK = {f"spark.{role}.extraJavaOptions": rig.QUICK_JVM for role in ("driver", "executor")}
LABEL = "topology.kubernetes.io/zone"


def show(name, side, sparks):
    assert side["answer"] == sparks["answer"], f"{name} has another answer than Spark's"
    reports = [each for each in side["reports"] if each["ran"]]
    total = {
        field: sum(each[field] for each in reports)
        for field in ("crossing_bytes", "conventional_crossing_bytes", "money_saved", "money_spent")
    }
    print(
        f"{name}: {side['seconds']:.1f} s, {side['cpu']:.1f} CPU s, {side['bytes'] / 1e6:.1f} MB "
        f"({sparks['bytes'] / max(1, side['bytes']):.2f}x fewer), cost {PRICES.cost(side['bytes'], side['cpu']):.6f}; "
        f"r {[each['redundancy'] for each in reports]}; reported {json.dumps(total)}; "
        f"fallbacks {[fallback['code'] for each in side['reports'] for fallback in each['fallbacks']]}",
        flush=True,
    )


def races():
    for job, sides in rig.submit("races", 300, DOUBLED, PRICED, mode="cluster").items():
        for name, side in zip(("Spark", "r = 2", "prices"), sides):
            show(f"{job}, {name}", side, sides[0])


def tpch():
    texts = tpc.TPCH.texts()
    os.environ["TPCH_DATA"] = str(data := tpc.TPCH.generate())
    conf = tpc.SETTINGS | {"spark.executor.memoryOverhead": "1g"}  # The JVM alone takes 95% of a default pod.
    queries = [texts[number] for number in tpc.HEAVY]
    for number, sides in zip(tpc.HEAVY, rig.submit("tpch", data, PRICED, *queries, mode="cluster", conf=conf)):
        for name in "spark", "coded":
            show(f"query {number}, {name}", sides[name], sides["spark"])


def memory():
    sides = {}
    for name, keywords in ("Spark", "null"), ("r = 2", DOUBLED):
        peaks, ended = [], threading.Event()

        def watch(peaks=peaks, ended=ended):
            while not ended.wait(0.2):
                peaks.append(rig.python_bytes())

        threading.Thread(target=watch, daemon=True).start()
        sides[name] = rig.submit("large", 1500, keywords, mode="client")
        ended.set()
        show(name, sides[name], sides["Spark"])
        print(f"  a pod's Python had at most {max(peaks) / 2**20:.0f} MiB; executors {sides[name]['executors']}")


def faults():
    conf = QUICK | {"spark.decommission.enabled": True, "spark.storage.decommission.enabled": True}
    found = rig.submit("harmed", PRICED, mode="client", executors=4, conf=conf)
    for name in "deleted", "drained":
        show(f"{name}, with {found[name]['lost']} lost", found[name], found["spark"])


def elastic():
    dynamic = {"enabled": True, "minExecutors": 1, "maxExecutors": 6, "executorIdleTimeout": "10s"}
    dynamic |= {"shuffleTracking.enabled": True, "shuffleTracking.timeout": "10s"}
    conf = QUICK | {f"spark.dynamicAllocation.{name}": value for name, value in dynamic.items()}
    found = rig.submit("elastic", PRICED, mode="client", executors=1, conf=conf)
    for side in found:
        show(f"from {side['executors']} executors", side, found[-1])


def troubles():
    def say(trouble, conf=None):
        found = rig.submit("diagnosed", mode="cluster", conf=QUICK | (conf or {}))
        show(trouble, found["sides"][1], found["sides"][0])
        print(
            *(each["reason"] or each["fallbacks"] for each in found["sides"][1]["reports"]), found["doctor"], sep="\n"
        )

    hidden = "/opt/venv/lib/python3.11/site-packages/pyarrow"
    say("a missing dependency", {"spark.kubernetes.executor.volumes.emptyDir.hidden.mount.path": hidden})
    rig.kubectl("delete", "clusterrolebinding", "codedmr-zones-default")
    say("no role")
    rig.grant_roles()
    rig.kubectl("label", "nodes", "--all", f"{LABEL}-")
    say("no labels")
    rig.kubectl("label", "nodes", "--all", f"{LABEL}=zone-a")
    say("one zone")
    for node, zone in ("node2", "zone-b"), ("node3", "zone-c"):
        rig.kubectl("label", "--overwrite", "node", node, f"{LABEL}={zone}")


if __name__ == "__main__":
    cases = {each.__name__: each for each in (races, tpch, memory, faults, elastic, troubles)}
    if not sys.argv[1:] or not set(sys.argv[1:]) <= cases.keys():
        sys.exit(__doc__)
    if "LAB_API" not in os.environ:
        sys.exit(rig.run_in_lab(sys.executable, *sys.argv).returncode)
    rig.grant_roles()
    for name in sys.argv[1:]:
        cases[name]()
