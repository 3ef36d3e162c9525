"""Answer the rule on Spark's physical plans: for each exchange that it offers, code it or say why not.

The JVM calls from threads of its own, and several at once. No exception returns to it: an exchange that goes wrong
here is left to Spark, unless it was cancelled or the user asked for an error.
"""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, ClassVar
from weakref import WeakValueDictionary

from py4j.protocol import Py4JError
from pyspark import RDD, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from codedmr_spark import fallbacks
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.errors import CodedError, SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver, lineage
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import check_limits
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.sampling import MapStats
from codedmr_spark.sql import eligibility, explaining
from codedmr_spark.sql.rule import Exchange, Findings, MapFailed, PlanRule, Slice
from codedmr_spark.sql.shuffle import ExchangeShuffle

_log = logging.getLogger(__name__)

_ATTRIBUTE = "_codedmr_sql"
_OUR_ERROR = "codedmr_spark.errors"
_HUGE = 1e13
"""Stands for a size that Spark cannot estimate."""
_MAP_RATE = 50e6
"""Bytes a second that a core maps, at best."""
_FAULTS = fallbacks.AGENTS_UNAVAILABLE.code, fallbacks.ENCRYPTION.code, fallbacks.FOLDER_UNWRITABLE.code
_creating = threading.Lock()


@contextmanager
def planning() -> Iterator[None]:
    """Leave the shuffle to Spark if the block fails to plan it. A fault of the job's is raised by its action."""
    try:
        yield
    except (Py4JError, PySparkException) as error:
        raise _plan_failed(error) from error


def _plan_failed(error: object) -> LeftToSpark:
    return LeftToSpark(*fallbacks.PLAN_FAILED(error=" ".join(str(error).split())[:300]))


@dataclass
class Mark:
    """What `coded` asked of the exchanges over one DataFrame. `states` has their shuffles in its latest query."""

    number: int
    name: str
    settings: Settings
    states: list[ShuffleState] = field(default_factory=list)
    has_run: bool = False
    """Until it has, any state is one that was begun for the report's sake."""
    execution: str | None = None
    opts_out: bool = False
    """It was made with `enabled=False`, which holds under `install` too."""


class SqlCoding:
    """The rule of one application, its marks, and the shuffles of the exchanges that it was offered."""

    installed: ClassVar[Mapping[str, Any] | None] = None
    """The keywords of `install`, while that is in force."""

    def __init__(self, app: Application) -> None:
        self.app = app
        self.marks: dict[int, Mark] = {}
        self.by_exchange = WeakValueDictionary[int, ShuffleState]()
        self._numbers, self._lock = count(1), threading.RLock()
        self._rule: PlanRule | None = None
        self._faults: set[str] = set()

    @staticmethod
    def of(sc: SparkContext) -> "SqlCoding":
        """A context's own, which is made on first use."""
        with _creating:
            if not hasattr(sc, _ATTRIBUTE):
                setattr(sc, _ATTRIBUTE, SqlCoding(Application.of(sc)))
        found: SqlCoding = getattr(sc, _ATTRIBUTE)
        return found

    @property
    def rule(self) -> PlanRule:
        """The rule, which is compiled on first use. Raises `Py4JError` on a Spark that it does not fit."""
        with self._lock:
            self._rule = self._rule or PlanRule(self.app.sc, self._offer, self._explain, self.report_fault)
            return self._rule

    def follow_install(self, session: SparkSession) -> None:
        """Have a session's queries offered or not, as `install` is in force or not."""
        try:
            if self.installed is not None or self._rule:
                self.rule.set_installed(
                    self.installed is not None, obeys_sessions=not (self.installed or {}).get("sql")
                )
                self.rule.attach(session)
        except Py4JError as error:
            self.report_fault(str(error))

    def report_fault(self, fault: str) -> None:
        """Say, once for each fault, that the rule itself failed and so queries were left to Spark."""
        if fault not in self._faults and not driver.is_stopped(self.app.sc):
            self._faults.add(fault)
            self.app.leave_to_spark("SQL", Settings(), _plan_failed(fault))

    def new_mark(self, name: str, settings: Settings) -> Mark:
        """A mark with the next number."""
        mark = Mark(next(self._numbers), name, settings, opts_out=not settings.enabled)
        self.marks[mark.number] = mark
        return mark

    def mark_over(self, findings: Findings) -> Mark | None:
        """The newest mark beneath an exchange that asks for it to be coded."""
        marks = (self.marks[number] for number in reversed(findings.marks))
        return next((mark for mark in marks if mark.settings.enabled), None)

    def opt_out_over(self, findings: Findings) -> Mark | None:
        """A mark beneath an exchange that asks for it to be left to Spark."""
        return next((self.marks[number] for number in findings.marks if self.marks[number].opts_out), None)

    def installed_settings(self, conf: Mapping[str, str]) -> Settings:
        """The settings of an exchange with no mark."""
        return Settings.installed(conf, self.installed or {}, for_sql=True)

    def _explain(self, session: dict[str, str], found: list[Findings]) -> str:
        return "\n".join(explaining.verdicts(self, self.app.conf | session, found))

    def _offer(self, exchange: Exchange) -> None:
        try:
            findings = exchange.findings(list(self.app.history.results))
            mark = self.mark_over(findings)
            if not mark and (self.installed is None or self.opt_out_over(findings)):
                return
            settings = mark.settings if mark else self.installed_settings({**self.app.conf, **exchange.settings()})
            state = self.by_exchange[exchange.number] = self._begin(exchange, findings, mark)
        except SettingsError as error:
            exchange.fail(error)
        except Exception as error:
            self.report_fault(repr(error))
        else:
            with self._or_spark(exchange, state, settings, marked=bool(mark)):
                self._take(exchange, findings, state, settings, marked=bool(mark))

    def _begin(self, exchange: Exchange, findings: Findings, mark: Mark | None) -> ShuffleState:
        if not mark:
            return self.app.history.begin(ShuffleReport(findings.name))
        execution = exchange.execution
        with self._lock:
            state = mark.states[0] if mark.states and not mark.has_run else None
            state = state or self.app.history.begin(ShuffleReport(mark.name))
            is_same_query = mark.has_run and execution is not None and execution == mark.execution
            mark.states = [*mark.states, state] if is_same_query else [state]
            mark.has_run, mark.execution = True, execution
        return state

    def _take(
        self, exchange: Exchange, findings: Findings, state: ShuffleState, settings: Settings, *, marked: bool
    ) -> None:
        app, is_optional = self.app, not marked and settings.sql == "auto"
        if reasons := eligibility.reasons(findings, app.conf, settings, marked=marked):
            raise LeftToSpark(*reasons[0])
        if not (splits := exchange.splits):
            raise LeftToSpark(None, "The input has no splits.")
        if (findings.size or _HUGE) >= _HUGE:  # As for a Hive table with no statistics.
            findings = findings._replace(size=exchange.input_bytes() or findings.size)
        if is_optional or settings.redundancy == "auto":
            servers = self._servers_if_it_pays(findings, splits, exchange.partitions, settings, state.draft)
        else:
            servers = app.servers(settings, for_python=False)
            if not marked and not servers.channel.loopback:
                eligibility.check_size(findings, splits, exchange.partitions)
        check_limits(splits, len(servers.roster))
        if exchange.is_cancelled:
            raise LeftToSpark(None, "Spark no longer needed it.")
        self.rule.ship()
        plain = eligibility.is_plain(findings)
        if not plain and lineage.inspect(exchange.frames(first=False, routed=False), list(app.history.results)).special:
            raise LeftToSpark(*fallbacks.SPECIAL_STAGE())
        try:
            jvm_code = findings.kinds.get("jvm")
            shuffle = ExchangeShuffle(app, exchange, servers, settings, state, plain=plain, jvm_code=jvm_code)
        except Exception as error:
            app.drop_blocks(state)
            if plain or not isinstance(error, MapFailed) or _OUR_ERROR in str(error):
                raise
            state.draft.transport, state.was_needed = "tcp", True
            exchange.fail(error)  # Spark would run the user's code again, and fail alike.
            return

        def read(exchange: Exchange, slices: list[Slice]) -> RDD[bytes] | None:
            with self._or_spark(exchange, state, settings, marked=marked):
                return shuffle.read(exchange, slices)
            return None

        exchange.accept(read, shuffle.locations, is_spread=shuffle.is_spread)

    def _servers_if_it_pays(
        self, findings: Findings, splits: int, partitions: int, settings: Settings, draft: ShuffleReport
    ) -> Servers:
        """Before the map there is only Spark's estimate of its size, so the redundancy is chosen again after it."""
        eligibility.check_size(findings, splits, partitions)
        extent, size = auto.check_network(self.app, settings), min(findings.size or _HUGE, _HUGE) / splits
        if splits == 1:
            raise LeftToSpark(None, "It has one split, which Spark reads where it was mapped.")
        stats = MapStats([size] * splits, [size / _MAP_RATE] * splits)
        auto.screen(self.app, settings, replace(auto.job_of(extent, stats, partitions), is_sql=True), draft)
        servers = self.app.servers(settings, for_python=False)
        auto.choose(self.app, servers, settings, replace(auto.job_on(servers, stats, partitions), is_sql=True), draft)
        draft.reason = draft.predicted_seconds = None
        return servers

    @contextmanager
    def _or_spark(self, exchange: Exchange, state: ShuffleState, settings: Settings, *, marked: bool) -> Iterator[None]:
        """Record why the exchange is left to Spark if the block raises, or else have its query fail."""
        try:
            try:
                yield
            except LeftToSpark as why:
                # With no mark nobody asked for coding, so only a fault of the cluster is a fallback.
                reason = why if marked or why.code in _FAULTS else LeftToSpark(None, why.message)
                self.app.leave_to_spark(state.draft.name, settings, reason, state)
            except CodedError:
                raise
            except Exception as error:
                if driver.is_cancellation(error) or driver.is_stopped(self.app.sc):
                    raise
                self.app.leave_to_spark(state.draft.name, settings, _after_failure(error), state)
        except Exception as error:
            exchange.fail(error)


def _after_failure(error: Exception) -> LeftToSpark:
    """A map that fails is run by Spark, so that if the fault is the query's, the exception is Spark's own."""
    _log.info("An exchange failed, and is left to Spark.", exc_info=error)
    if isinstance(error, MapFailed | Py4JError | PySparkException):
        cause = [line for line in str(error).splitlines() if _OUR_ERROR in line] or [driver.cause_of(error)]
        return LeftToSpark(None, f"Its map failed, so Spark was left to run it: {cause[0].strip()[:300]}")
    return _plan_failed(repr(error))
