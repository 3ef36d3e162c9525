"""Find the executors, and start an agent on each."""

import os
import re
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pyspark import SparkContext

from codedmr_spark import fallbacks
from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.cluster.shipping import run_ours
from codedmr_spark.fallbacks import Fallback, LeftToSpark
from codedmr_spark.guard import runs
from codedmr_spark.jvm import driver, worker
from codedmr_spark.jvm.pinning import ExecutorSlots
from codedmr_spark.jvm.rdds import named
from codedmr_spark.records import sealing
from codedmr_spark.settings import is_on
from codedmr_spark.transport.messages import NETWORK_TEST, Address, GetCounters, InboxAddress

_ROUNDS = 4
_SETTLING_SECONDS = 2.0


class FoundAgent(NamedTuple):
    """An executor's agent, and the zone that `CODEDMR_ZONE` gives there."""

    address: Address
    zone: str | None
    guard_problem: str | None
    """Why users' code cannot be guarded there."""
    inbox: InboxAddress


def expected_executors(conf: Mapping[str, str]) -> int | None:
    """How many executors the application asked for, where its settings say."""
    if cluster := re.match(r"local-cluster\[\s*(\d+)", conf.get("spark.master", "")):
        return int(cluster[1])
    if is_on(conf, "spark.dynamicAllocation.enabled"):
        return None
    if conf.get("spark.master", "").startswith("spark://"):
        total, each = conf.get("spark.cores.max"), conf.get("spark.executor.cores")
        return int(total) // int(each) if total and each else None
    return int(conf.get("spark.executor.instances", 0)) or None


def await_executors(sc: SparkContext, expected: int | None, needed: int, seconds: float) -> dict[str, str]:
    """Wait until the expected executors have registered or, with no such number, until enough have and no more come."""
    deadline = changed_at = time.monotonic()
    deadline += seconds
    found = driver.executors(sc)
    while (now := time.monotonic()) < deadline:
        if len(found) >= (expected or needed) and (expected or now - changed_at > _SETTLING_SECONDS):
            break
        time.sleep(0.1)
        if (latest := driver.executors(sc)) != found:
            found, changed_at = latest, time.monotonic()
    return found


def location(executor: str, host: str) -> str:
    """An executor's name among Spark's preferred locations."""
    return f"executor_{host}_{executor}"


@dataclass(frozen=True)
class _AgentStarter:
    locator: AgentLocator

    def __call__(self, index: int) -> tuple[str, FoundAgent] | Fallback:
        if problem := sealing.obstacle():
            return fallbacks.ENCRYPTION(problem=problem)
        agent = self.locator.open(index)
        # Loaded now, while the agent starts, the first map need not wait for them.
        import codedmr_spark.rdd.records.bucketing
        import codedmr_spark.shuffle.tasks.mapping  # noqa: F401

        agent.call(GetCounters(NETWORK_TEST), patience=6)
        zone = os.environ.get("CODEDMR_ZONE", "").strip() or None
        found = FoundAgent(agent.address, zone, runs.obstacle(tempfile.gettempdir()), InboxAddress(*worker.inbox()))
        return str(index) if self.locator.virtual else worker.executor_id(), found


def start_agents(
    sc: SparkContext,
    locator: AgentLocator,
    wanted: Mapping[str, str | None],
    broadcast_key: bytes | None,
    *,
    for_python: bool,
) -> dict[str, FoundAgent]:
    """Start the agent of each executor in `wanted`, which maps ids to hosts, and return them.

    Spark may run a task elsewhere than it was pinned, so this tries several times. Unless the agents are
    `for_python`, the Python that started them ends, and frees its memory.
    """
    agents: dict[str, FoundAgent] = {}
    for _ in range(1 if locator.virtual else _ROUNDS):
        if not (missing := [key for key in wanted if key not in agents]):
            break
        with named(sc, "codedmr: start agents"):
            slots = ExecutorSlots(sc, [(host := wanted[key]) and location(key, host) for key in missing], broadcast_key)
            answers = run_ours(slots.tasks(range(len(missing))), _AgentStarter(locator), keeps_workers=for_python)
        for answer in answers:
            if isinstance(answer, Fallback):
                raise LeftToSpark(*answer)
            key, agent = answer
            agents[key] = agent
    return agents
