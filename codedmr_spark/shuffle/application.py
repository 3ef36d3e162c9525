"""All that the driver keeps for one SparkContext."""

import logging
import os
import threading
from collections.abc import Callable
from itertools import islice
from typing import Any, TypeVar

from py4j.protocol import Py4JError
from pyspark import RDD, Accumulator, SparkContext
from pyspark.sql import SparkSession

from codedmr_spark import fallbacks
from codedmr_spark.cluster import console
from codedmr_spark.cluster.network import KnownNetwork
from codedmr_spark.cluster.servers import Cluster, Servers, call_all
from codedmr_spark.errors import ShuffleError
from codedmr_spark.fallbacks import Fallback, LeftToSpark
from codedmr_spark.jvm import driver, lineage, sessions
from codedmr_spark.settings import PREFIX, NetworkSettings, Settings
from codedmr_spark.shuffle.memory import SampleMemory
from codedmr_spark.shuffle.recovery.cleaner import ShuffleCleaner
from codedmr_spark.shuffle.reporting.broadcasts import BroadcastTally
from codedmr_spark.shuffle.reporting.history import History, ShuffleState
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.reporting.report_file import save_reports
from codedmr_spark.shuffle.reporting.spark_shuffles import SparkShuffleCounter, SparkShuffles
from codedmr_spark.shuffle.reporting.ui import StageBytes
from codedmr_spark.shuffle.tasks.metrics import MetricsParam
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Counters, Drop, GetCounters, Request

_log = logging.getLogger(__name__)

T = TypeVar("T")

_ATTRIBUTE = "_codedmr"
_BRIEF_SECONDS = 3.0
_GLANCE_SECONDS = 0.5
"""How long an agent may keep Spark's scheduler waiting, for the sake of the UI."""
_creating = threading.Lock()


class Application:
    """One SparkContext's servers, network, history of shuffles and cleaner."""

    def __init__(self, sc: SparkContext) -> None:
        self.sc = sc
        self.conf = dict(sc.getConf().getAll())
        driver.prefer_own_python(sc)
        self.lock = threading.RLock()
        """Held while the cluster is being discovered, probed or measured, since jobs may start from several threads."""
        self.cleaner = ShuffleCleaner(sc, self._tell_agents)
        self.history = History(StageBytes(sc, self._recount).task_ended)
        self._ledger: Accumulator[Any] = sc.accumulator(self.cleaner, MetricsParam())
        self.cluster = Cluster(sc, self.conf, self._ledger)
        self.metrics: Accumulator[Any] = sc.accumulator(self.history, MetricsParam())
        self.network, self.samples = KnownNetwork(sc, self.cluster), SampleMemory()
        self._sparks = SparkShuffleCounter(sc)
        self.broadcasts = BroadcastTally()
        self.has_package = False
        """Executors are known to be able to import our modules."""
        self._id, path = sc.applicationId, NetworkSettings.of(self.conf).reports
        self._reports_path = path and os.path.abspath(path)
        driver.before_stop(sc, self._close)
        console.route_warnings()

    @staticmethod
    def of(sc: SparkContext) -> "Application":
        """A context's application, which is made on first use."""
        with _creating:
            if not hasattr(sc, _ATTRIBUTE):
                setattr(sc, _ATTRIBUTE, Application(sc))
        found: Application = getattr(sc, _ATTRIBUTE)
        return found

    def servers(self, settings: Settings, *, for_python: bool = True) -> Servers:
        """The servers for the next shuffle. If the last one's multicast failed, it will be probed again."""
        with self.lock:
            placed = (state for state in reversed(self.history.states) if state.draft.transport != "spark")
            latest = [fallback.code for state in islice(placed, 1) for fallback in state.draft.fallbacks]
            if fallbacks.MULTICAST_FAILED.code in latest:
                self.cluster.doubt_multicast()
            return self.cluster.servers(settings, for_python=for_python)

    def multicast_problem(self, servers: Servers) -> str | None:
        """Why no multicast passes between these servers, or None if it does."""
        with self.lock:
            return self.cluster.multicast_problem(servers)

    def attach(self, state: ShuffleState, result: Any) -> None:
        """Let `find` lead from `result`, an RDD or a DataFrame, to its shuffle."""
        vars(result)[_ATTRIBUTE] = state
        if isinstance(result, RDD):
            self.history.by_rdd.setdefault(lineage.base_id(result), state)

    def conf_of(self, session: SparkSession | None) -> dict[str, str]:
        """Spark's settings, with those for coding as a session has them."""
        return {**self.conf, **(sessions.session_settings(session, PREFIX) if session else {})}

    def leave_to_spark(
        self, name: str, settings: Settings, why: LeftToSpark, state: ShuffleState | None = None
    ) -> ShuffleState:
        """Record a shuffle that Spark will do, in its `state` if it has been begun."""
        if why.code and settings.strict:
            raise ShuffleError(f"strict is on, and {name} cannot be coded ({why.code}): {why.message}") from None
        state = state or self.history.begin(ShuffleReport(name))
        kept = {field: getattr(state.draft, field) for field in ("number", "predicted_seconds", "measuring_bytes")}
        state.draft = ShuffleReport(name, **kept)
        if why.code:
            state.fall_back(Fallback(why.code, why.message))
        else:
            state.draft.reason = why.message
        return state

    def build(
        self,
        name: str,
        settings: Settings,
        source: RDD[Any],
        ours: Callable[[ShuffleState], RDD[T]],
        sparks: Callable[[], RDD[T]],
    ) -> RDD[T]:
        """Begin a shuffle of `source`, and build it our way. On `LeftToSpark`, record why and build Spark's."""
        state = self.history.begin(ShuffleReport(name))
        try:
            try:
                return ours(state)
            except LeftToSpark as why:
                self.leave_to_spark(name, settings, why, state)
            result = sparks()
        except BaseException:
            self.drop_blocks(state)
            self.history.remove(state)
            raise
        if result is not source or not self.find(result):
            self.attach(state, result)
        return result

    def drop_blocks(self, state: ShuffleState) -> None:
        """Delete a shuffle's blocks for good, and any that its tasks still store."""
        self._tell_agents(state, Drop)

    def find(self, result: Any) -> ShuffleState | None:
        """The nearest shuffle behind an RDD, or the one attached to a DataFrame."""
        for step in lineage.python_ancestors(result) if isinstance(result, RDD) else [result]:
            if isinstance(state := vars(step).get(_ATTRIBUTE), ShuffleState):
                return state
        ids = lineage.ancestor_ids(result) if isinstance(result, RDD) else iter(())
        return next(filter(None, map(self.history.by_rdd.get, ids)), None)

    def report(self, state: ShuffleState) -> ShuffleReport:
        """A shuffle's report, with what its agents have counted by now."""
        if state.unsettled and not driver.is_stopped(self.sc):
            self._tell_agents(state, GetCounters)
        elif state.manifests is not None and not state.was_needed and not driver.is_stopped(self.sc):
            with tolerating(Py4JError, _log, f"shuffle {state.number}: Spark cannot say if a job needed it"):
                state.was_needed = driver.was_needed(self.sc, state.manifests)
        return state.report()

    def save_reports(self) -> list[ShuffleReport]:
        """All the reports, which it also writes to the file of `spark.codedmr.reports`, if that is set."""
        reports = list(map(self.report, self.history.states))
        if self._reports_path:
            save_reports(self._reports_path, self._id, reports, self.broadcasts)
        return reports

    def spark_shuffles(self) -> SparkShuffles:
        """The shuffles that Spark itself has run."""
        if not driver.is_stopped(self.sc):
            self._sparks.refresh()
        return self._sparks.latest

    def _recount(self, state: ShuffleState) -> None:
        self._count(state, GetCounters, _GLANCE_SECONDS)

    def _count(self, state: ShuffleState, kind: type[Request[Counters]], timeout: float) -> None:
        for answer in call_all(self.cluster.client, list(state.agents), kind(state.number), timeout=timeout):
            if not isinstance(answer, OSError):
                state.count(answer)

    def _tell_agents(self, state: ShuffleState, kind: type[Request[Counters]]) -> None:
        self._count(state, kind, _BRIEF_SECONDS)
        if state.input_traffic:
            with tolerating(Py4JError, _log, f"shuffle {state.number}: its input could not be counted"):
                state.input_traffic.refresh()

    def _close(self) -> None:
        self.cleaner.stop()
        self.save_reports()
        self._sparks.refresh()
        for state in self.history.states:
            state.unsettled = False
        self.cluster.client.close()
        driver.forget_accumulator(self.metrics)
        driver.forget_accumulator(self._ledger)
