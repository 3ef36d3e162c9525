"""All that the driver keeps for one SparkContext."""

import threading
from collections.abc import Callable
from typing import Any, ClassVar

from pyspark import RDD, Accumulator, AccumulatorParam, SparkContext

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.messages import Address, Counters, Fallback, parse
from codedmr_spark.scheme.model import Network
from codedmr_spark.spark.cluster.cleaner import ShuffleCleaner
from codedmr_spark.spark.cluster.history import History, ShuffleState
from codedmr_spark.spark.cluster.measure import measure_network
from codedmr_spark.spark.cluster.servers import Cluster, Servers, call_all
from codedmr_spark.spark.private import driver, lineage
from codedmr_spark.spark.report import LeftToSpark, ShuffleReport
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.tasks.metrics import ReduceMetrics

_ATTRIBUTE = "_codedmr"
_BRIEF_SECONDS = 3.0
_creating = threading.Lock()


class _Tallies(AccumulatorParam[Any]):
    """Tasks fill a list. On the driver the value is the history itself, so tallies do not pile up."""

    def zero(self, value: Any) -> list[ReduceMetrics]:
        return []

    def addInPlace(self, value1: Any, value2: Any) -> Any:
        value1.extend(value2)
        return value1


class Application:
    observers: ClassVar[list[Callable[["Application"], None]]] = []
    """Each is told of every application as it first uses a coded shuffle."""

    def __init__(self, sc: SparkContext) -> None:
        self.sc = sc
        self.conf = dict(sc.getConf().getAll())
        self.lock = threading.RLock()
        """Held while the cluster is greeted, probed or measured, since jobs may start from several threads."""
        self.cluster = Cluster(sc, self.conf)
        self.history = History()
        self.tallies: Accumulator[Any] = sc.accumulator(self.history, _Tallies())
        self.janitor = ShuffleCleaner(sc, self._tell_agents)
        self._measured: tuple[list[Address], Network] | None = None
        driver.before_stop(sc, self._close)
        for observer in self.observers:
            observer(self)

    @staticmethod
    def of(sc: SparkContext) -> "Application":
        with _creating:
            if not hasattr(sc, _ATTRIBUTE):
                setattr(sc, _ATTRIBUTE, Application(sc))
        found: Application = getattr(sc, _ATTRIBUTE)
        return found

    def network(self, servers: Servers) -> Network:
        """Measured once for each set of servers."""
        if len(servers.roster) < 2:
            raise LeftToSpark(None, "One server has nothing to send.")
        with self.lock:
            if self._measured is None or self._measured[0] != servers.roster:
                try:
                    self._measured = (servers.roster, measure_network(self.cluster, servers))
                except OSError as error:
                    raise LeftToSpark("agents-unavailable", f"Agents could not reach each other: {error}") from None
            return self._measured[1]

    def attach(self, record: ShuffleState, result: Any) -> None:
        """Let `find` lead from `result`, an RDD or a DataFrame, to the record."""
        vars(result)[_ATTRIBUTE] = record
        if isinstance(result, RDD):
            self.history.by_rdd.setdefault(lineage.base_id(result), record)

    def leave_to_spark(self, name: str, settings: Settings, why: LeftToSpark) -> ShuffleState:
        """ShuffleState a shuffle that Spark will do."""
        if why.code and settings.strict:
            raise ShuffleError(f"strict is on, and {name} cannot be coded ({why.code}): {why.message}") from None
        record = self.history.begin(ShuffleReport(name, predicted_seconds=why.predicted_seconds))
        if why.code:
            record.fall_back(Fallback(why.code, why.message))
        else:
            record.draft.reason = why.message
        return record

    def discard(self, record: ShuffleState) -> None:
        """Forget a shuffle that was begun and not built."""
        self._tell_agents(record, "drop")
        self.history.remove(record)

    def find(self, result: Any) -> ShuffleState | None:
        """The nearest shuffle behind an RDD, or the one attached to a DataFrame."""
        for step in lineage.python_ancestors(result) if isinstance(result, RDD) else [result]:
            if isinstance(record := vars(step).get(_ATTRIBUTE), ShuffleState):
                return record
        ids = lineage.ancestor_ids(result) if isinstance(result, RDD) else iter(())
        return next(filter(None, map(self.history.by_rdd.get, ids)), None)

    def report(self, record: ShuffleState) -> ShuffleReport:
        if record.unsettled and not driver.is_stopped(self.sc):
            self._tell_agents(record, "counters")
        return record.report()

    def _tell_agents(self, record: ShuffleState, request: str) -> None:
        for answer in call_all(
            self.cluster.client, list(record.agents), request, record.number, timeout=_BRIEF_SECONDS
        ):
            if not isinstance(answer, OSError):
                record.count(parse(Counters, answer))

    def _close(self) -> None:
        self.janitor.stop()
        for record in self.history.records:
            self.report(record)
            record.unsettled = False
        self.cluster.client.close()
        driver.forget_accumulator(self.tallies)
