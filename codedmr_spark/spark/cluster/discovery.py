"""Find the executors, and start an agent on each."""

import logging
import pickle
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark import SparkContext

from codedmr_spark.exchange.messages import Address
from codedmr_spark.spark.cluster.shipping import ship_package
from codedmr_spark.spark.private import driver, worker
from codedmr_spark.spark.private.rdds import ExecutorSlots, named
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.tasks.local_agent import AgentLocator

_log = logging.getLogger(__name__)

_ROUNDS = 4
_SETTLING_SECONDS = 2.0


def expected_executors(conf: Mapping[str, str]) -> int | None:
    """How many executors the application asked for, where its settings say."""
    if cluster := re.match(r"local-cluster\[\s*(\d+)", conf.get("spark.master", "")):
        return int(cluster[1])
    if conf.get("spark.dynamicAllocation.enabled", "").lower() == "true":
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
    return f"executor_{host}_{executor}"


@dataclass(frozen=True)
class _Greeter:
    site: AgentLocator

    def __call__(self, index: int) -> tuple[str, Address]:
        server = self.site.open(index)
        # Loaded now, while the agent starts, the first map need not wait for them.
        import codedmr_spark.records.bucketing
        import codedmr_spark.spark.tasks.mapping  # noqa: F401

        server.call("counters", 0, patience=6)
        return str(index) if self.site.virtual else worker.executor().id, server.agent


def start_agents(sc: SparkContext, site: AgentLocator, wanted: Mapping[str, str | None]) -> dict[str, Address]:
    """The agent of each executor in `wanted`, which maps ids to locations. ExecutorSlots are only wishes, so it tries again."""
    agents: dict[str, Address] = {}
    shipped = False
    for _ in range(_ROUNDS):
        if not (missing := [place for executor, place in wanted.items() if site.virtual or executor not in agents]):
            break
        answers = _round(sc, site, missing)
        agents.update(answer for answer in answers if not isinstance(answer, str))
        problem = next((answer for answer in answers if isinstance(answer, str)), None)
        if problem and "No module named 'codedmr_spark" in problem and not shipped:
            _log.info("Executors lack codedmr_spark, so it is being sent to them.")
            ship_package(sc)
            shipped = True
        elif problem:
            remedy = "Install codedmr-spark's dependencies there." if "No module" in problem else "See docs/deploy.md."
            raise LeftToSpark("agents-unavailable", f"An executor could not start its agent: {problem}. {remedy}")
        elif site.virtual:
            break
    return agents


def _round(sc: SparkContext, site: AgentLocator, locations: Sequence[str | None]) -> list[Any]:
    greeter = pickle.dumps(_Greeter(site))

    # Pickled by value, this runs even where our package is missing, and can say so.
    def hello(index: int, pins: Iterable[Any]) -> Iterator[Any]:
        list(pins)
        try:
            yield pickle.loads(greeter)(index)
        except (ImportError, OSError) as error:
            yield str(error)

    with named(sc, "codedmr: start agents"):
        return ExecutorSlots(sc, locations).tasks(range(len(locations))).mapPartitionsWithIndex(hello).collect()
