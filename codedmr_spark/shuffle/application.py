"""All that the driver keeps for one SparkContext."""

import logging
import os
import threading
from collections.abc import Callable
from typing import Any, ClassVar

from py4j.protocol import Py4JError
from pyspark import RDD, Accumulator, SparkContext
from pyspark.sql import SparkSession

from codedmr_spark import fallbacks
from codedmr_spark.cluster import console
from codedmr_spark.cluster.measure import measure_network
from codedmr_spark.cluster.servers import Cluster, Servers, call_all
from codedmr_spark.errors import ShuffleError
from codedmr_spark.fallbacks import Fallback, LeftToSpark
from codedmr_spark.jvm import driver, lineage, sessions
from codedmr_spark.scheme.model import Network
from codedmr_spark.settings import PREFIX, NetworkSettings, Settings
from codedmr_spark.shuffle.recovery.cleaner import ShuffleCleaner
from codedmr_spark.shuffle.reporting.history import History, ShuffleState
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.reporting.report_file import save_reports
from codedmr_spark.shuffle.reporting.ui import StageBytes
from codedmr_spark.shuffle.tasks.metrics import MetricsParam
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Address, Counters, Drop, GetCounters, Request

_log = logging.getLogger(__name__)

_ATTRIBUTE = "_codedmr"
_BRIEF_SECONDS = 3.0
_GLANCE_SECONDS = 0.5
"""How long an agent may keep Spark's scheduler waiting, for the sake of the UI."""
_creating = threading.Lock()


class Application:
    """One SparkContext's servers, network, history of shuffles and cleaner."""

    observers: ClassVar[list[Callable[["Application"], None]]] = []
    """Each is told of every application as it first uses a coded shuffle."""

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
        self._measured: tuple[list[Address], Network] | None = None
        self._id, path = sc.applicationId, NetworkSettings.of(self.conf).reports
        self._reports_path = path and os.path.abspath(path)
        driver.before_stop(sc, self._close)
        console.route_warnings()
        for observer in self.observers:
            observer(self)

    @staticmethod
    def of(sc: SparkContext) -> "Application":
        """A context's application, which is made on first use."""
        with _creating:
            if not hasattr(sc, _ATTRIBUTE):
                setattr(sc, _ATTRIBUTE, Application(sc))
        found: Application = getattr(sc, _ATTRIBUTE)
        return found

    def servers(self, settings: Settings) -> Servers:
        """The servers for the next shuffle. If the last one's multicast failed, it will be probed again."""
        with self.lock:
            latest = [fallback.code for state in self.history.states[-1:] for fallback in state.draft.fallbacks]
            if fallbacks.MULTICAST_FAILED.code in latest:
                self.cluster.doubt_multicast()
            return self.cluster.servers(settings)

    def network(self, servers: Servers) -> Network:
        """The network between these servers, measured once. Raises `LeftToSpark` if that cannot be done."""
        if len(servers.roster) < 2:
            raise LeftToSpark(None, "One server has nothing to send.")
        with self.lock:
            if self._measured is None or self._measured[0] != servers.roster:
                try:
                    self._measured = (servers.roster, measure_network(self.cluster, servers))
                except OSError as error:
                    raise LeftToSpark(
                        *fallbacks.AGENTS_UNAVAILABLE(problem=f"they cannot reach each other ({error})")
                    ) from None
            return self._measured[1]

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
        state.draft = ShuffleReport(name, predicted_seconds=why.predicted_seconds, number=state.number)
        if why.code:
            state.fall_back(Fallback(why.code, why.message))
        else:
            state.draft.reason = why.message
        return state

    def drop_blocks(self, state: ShuffleState) -> None:
        """Delete a shuffle's blocks for good, and any that its tasks still store."""
        self._tell_agents(state, Drop)

    def discard(self, state: ShuffleState) -> None:
        """Forget a shuffle that was begun and not built."""
        self.drop_blocks(state)
        self.history.remove(state)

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
        return state.report()

    def save_reports(self) -> list[ShuffleReport]:
        """All the reports, which it also writes to the file of `spark.codedmr.reports`, if that is set."""
        reports = list(map(self.report, self.history.states))
        if self._reports_path:
            save_reports(self._reports_path, self._id, reports)
        return reports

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
        for state in self.history.states:
            state.unsettled = False
        self.cluster.client.close()
        driver.forget_accumulator(self.metrics)
        driver.forget_accumulator(self._ledger)
