"""Find the node and the zone of each executor's pod, through the driver's own client. `Zones.java` asks."""

import logging
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark.jvm import driver, janino
from codedmr_spark.jvm.objects import context_of

_log = logging.getLogger(__name__)

ZONES_UNIT = "jvm/java/Zones"
_MANIFEST = "conf/kubernetes.yaml has that role"


class Pod(NamedTuple):
    """Where an executor's pod runs."""

    node: str
    zone: str | None


class Pods:
    """One application's pods, by their addresses. Outside Kubernetes there are none."""

    def __init__(self, sc: SparkContext) -> None:
        self._sc, self._is_on_kubernetes = sc, str(sc.master).startswith("k8s")
        self._java: Any = None
        self._asked_for: set[tuple[str, str]] = set()
        self._known: dict[str, Pod] = {}
        self._problem: str | None = None

    def of(self, executors: dict[str, str]) -> dict[str, Pod]:
        """The pods of these executors' hosts, as far as they can be found. Kubernetes is asked when one is new."""
        if self._is_on_kubernetes and not self._asked_for.issuperset(executors.items()):
            self._ask()
            self._asked_for = {each for each in executors.items() if self._problem or each[1] in self._known}
        return {host: self._known[host] for host in executors.values() if host in self._known}

    def why_no_zone(self, hosts: Collection[str]) -> str | None:
        """Why the pods at these addresses have no zone, and the remedy; or None if they are no pods."""
        if not (nodes := sorted({self._known[host].node for host in hosts if host in self._known})) or self._problem:
            return self._problem
        return (
            f"No label topology.kubernetes.io/zone is on {', '.join(nodes[:3])}{' and others' * (len(nodes) > 3)}. "
            "Label the nodes, or set spark.codedmr.zones."
        )

    def _ask(self) -> None:
        try:
            self._java = java = self._java or janino.load(self._sc, ZONES_UNIT, ship=False)
            rows = [line.split("\t") for line in java.pods(context_of(self._sc), None).splitlines()]
            self._known = {host: Pod(node, zone or None) for host, node, zone in rows}
            self._problem = (refusal := java.nodesProblem()) and _explained("get nodes", refusal)
        except Py4JError as error:
            self._problem = _explained("list pods", driver.cause_of(error)) + " Each pod counts as a host."
        _log.info("Pods: %s. %s", self._known, self._problem or "")


def _explained(verb: str, error: str) -> str:
    if user := re.search(r'User "([^"]+)" cannot', error):
        return f"Kubernetes does not let {user[1]} {verb}. Give it a role that may; {_MANIFEST}."
    return f"The driver could not {verb} ({error[:200]}). Check the API server, or set spark.codedmr.zones."
