"""Python's side of the rule on Spark's physical plans. `java/CodedRule/` does the work, and calls back."""

import json
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any, NamedTuple

from py4j.protocol import Py4JJavaError
from pyspark import RDD, SparkContext
from pyspark.serializers import NoOpSerializer
from pyspark.sql import DataFrame, SparkSession

from codedmr_spark.jvm import inputs, janino, lineage, sessions
from codedmr_spark.jvm.callbacks import Callback, accept_callbacks, parse_settings
from codedmr_spark.jvm.objects import jvm_of

RULE_UNIT = "sql/java/CodedRule"


class Findings(NamedTuple):
    """What lies beneath one exchange."""

    name: str
    """Its tables and its partitioning."""
    size: float | None
    """Spark's estimate of its bytes."""
    marks: list[int]
    kinds: dict[str, str]
    """Each kind of thing that PlanFindings.java has noted, with the first operator or function of that kind."""
    scanned: list[lineage.Lineage]
    """What lies beneath the RDDs that it scans."""
    may_count: bool
    """One of its Python functions may hold an accumulator."""


class Slice(NamedTuple):
    """What one task reads of an exchange. It runs with the `anchor` partition or, with none, with its splits."""

    partitions: range
    splits: range
    anchor: int | None


class MapFailed(Exception):
    """The job that maps an exchange has failed, or was cancelled."""

    def __init__(self, java_exception: Any) -> None:
        super().__init__(java_exception.toString())
        self.java_exception = java_exception


def _findings(sc: SparkContext, java: Any, results: Sequence[int]) -> Findings:
    name, size, marks, *noted = java.lines().split("\n")
    kinds = dict(line.partition("=")[::2] for line in noted)
    rdds = java.rdds() if "rdd" in kinds or "source" in kinds else []
    return Findings(
        name,
        float(size) if float(size) >= 0 else None,
        list(map(int, marks.split())),
        kinds,
        [lineage.inspect(RDD(rdd.toJavaRDD(), sc), results) for rdd in rdds],
        "python" in kinds and lineage.has_accumulators() and any(map(lineage.function_may_count, java.functions())),
    )


class Exchange:
    """One of Spark's exchanges, while the JVM waits to hear how its rows will travel.

    The JVM keeps what `accept` is given, so that must not keep this object, or neither would ever be freed.
    """

    def __init__(self, sc: SparkContext, java: Any) -> None:
        self._sc, self._java = sc, java

    @property
    def number(self) -> int:
        """Its `plan_id`."""
        return int(self._java.id())

    @property
    def execution(self) -> str | None:
        """Spark's number for the run of the query, if it has one."""
        number: str | None = self._java.execution()
        return number

    @property
    def splits(self) -> int:
        """How many splits its input has."""
        return int(self._java.splits())

    @property
    def partitions(self) -> int:
        """How many partitions it makes, before any are merged."""
        return int(self._java.partitions())

    @property
    def is_cancelled(self) -> bool:
        """Whether Spark has ceased to want it."""
        return bool(self._java.isCancelled())

    def findings(self, results: Sequence[int]) -> Findings:
        """What lies beneath it. `results` has the JVM's ids of the results of coded shuffles."""
        return _findings(self._sc, self._java.findings(), results)

    def settings(self) -> dict[str, str]:
        """Its session's settings for coding."""
        return parse_settings(self._java.settings())

    def input_bytes(self) -> int | None:
        """The size of its input, if Spark knows that of every split."""
        sizes = [origin.size for origin in inputs.origins(RDD(self._java.inputRDD().toJavaRDD(), self._sc), ())]
        return None if None in sizes else sum(filter(None, sizes))

    def frames(self, *, first: bool, routed: bool) -> RDD[bytes]:
        """Each split's frames, each behind its partition's number, and its routing if `routed`.

        Only the `first` replica adds to Spark's metrics.
        """
        return RDD(self._java.frames(first, routed).toJavaRDD(), self._sc, NoOpSerializer())

    def collect(self, jrdd: Any, name: str) -> list[bytes]:
        """Run a job as part of the query, and give its records. Raises `MapFailed`.

        The JVM's thread runs it, since Python's calls need not arrive on a thread with the query's settings and group.
        """
        if (data := self._java.collect(jrdd.rdd(), name)) is None:
            raise MapFailed(self._java.mapFailure())
        serializer: Any = NoOpSerializer()
        return list(serializer.load_stream(BytesIO(data)))

    def release_check(self, *, on_failure: bool) -> Callable[[], bool]:
        """A function that says whether Spark has cleaned up after the query or, if asked, whether the query failed."""
        check: Callable[[], bool] = self._java.release(on_failure).isDue
        return check

    def accept(
        self, read: Callable[["Exchange", list[Slice]], RDD[bytes] | None], locations: Sequence[str], *, is_spread: bool
    ) -> None:
        """Take it over, now that its first frames are stored. `locations` has the server that reads each partition."""
        sc = self._sc

        def frames(arguments: Any) -> Any:
            rows = ([*map(int, line.split())] for line in arguments[1].splitlines())
            slices = [Slice(range(a, b), range(m, n), None if anchor < 0 else anchor) for a, b, m, n, anchor in rows]
            result: Any = read(Exchange(sc, arguments[0]), slices)
            if result is None:
                return None
            result._bypass_serializer = True
            return result._jrdd.rdd()

        self._java.accept(Callback(frames), "\n".join(locations), is_spread)

    def partition_bytes(self) -> list[int]:
        """What Spark's own shuffle would have written for each partition, once the exchange is accepted."""
        return list(json.loads(self._java.partitionBytes()))

    def metric(self, name: str) -> Callable[[int], None]:
        """A function that raises one of its metrics in Spark's UI to a value."""
        setter: Callable[[int], None] = self._java.metric(name).set
        return setter

    def fail(self, error: Exception) -> None:
        """Have its query fail."""
        if isinstance(error, Py4JJavaError | MapFailed):
            self._java.fail(error.java_exception)
        else:
            kind = f"{type(error).__module__}.{type(error).__name__}"
            self._java.fail(jvm_of(self._sc).org.apache.spark.SparkException(f"\n{kind}: {error}"))


class PlanRule:
    """The rule of one application. Making one raises `Py4JError` on a Spark that it does not fit."""

    def __init__(
        self,
        sc: SparkContext,
        offer: Callable[[Exchange], None],
        explain: Callable[[dict[str, str], list[Findings]], str],
        on_fault: Callable[[str], None],
    ) -> None:
        """`offer` gets each exchange when its map is due, on a thread that has the job group of the query.

        `explain` gets a session's settings and the survey of a plan, and returns what EXPLAIN is to say of them.
        """
        self._sc, self._java = sc, janino.load(sc, RULE_UNIT, ship=False)
        accept_callbacks(sc)
        self._java.connect(
            Callback(lambda java: offer(Exchange(sc, java))),
            Callback(lambda both: explain(parse_settings(both[0]), [_findings(sc, each, ()) for each in both[1]])),
            Callback(on_fault),
        )

    def installed_in_jvm(self) -> Any:
        """Have every exchange offered, and return the JVM's rule, for a caller that applies it to sessions itself."""
        self.set_installed(True, obeys_sessions=True)
        return self._java

    def attach(self, session: SparkSession) -> None:
        """Apply the rule in a session, and in those that Spark makes from it."""
        self._java.attach(session._jsparkSession.extensions(), sessions.state_of(session))

    def set_installed(self, installed: bool, *, obeys_sessions: bool) -> None:
        """Whether to be offered exchanges that have no mark, and whether a session's `sql=off` prevents that."""
        self._java.setInstalled(installed, obeys_sessions)

    def ship(self) -> None:
        """Send executors the classes that coded exchanges run there."""
        janino.load(self._sc, RULE_UNIT)
        self._java.setShipped()

    def mark(self, data: DataFrame, number: int) -> None:
        """Mark a DataFrame, which must share its plan with no other. The mark has no effect until it is activated."""
        self._java.mark(sessions.plan_of(data), number)

    def activate(self, number: int) -> None:
        """Be offered the exchanges over a mark."""
        self._java.activate(number)

    def survey(self, data: DataFrame, results: Sequence[int]) -> list[Findings]:
        """The findings of each exchange of a DataFrame's physical plan, in the order of running. No job is run."""
        return [_findings(self._sc, each, results) for each in self._java.survey(data._jdf.queryExecution())]

    def offered(self, data: DataFrame) -> list[int]:
        """The numbers of the exchanges that the rule has taken in a DataFrame's physical plan."""
        return list(map(int, self._java.offered(sessions.physical_plan(data)).split()))
