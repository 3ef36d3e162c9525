"""Spark SQL's plans: reading them, turning one into Arrow batches, and putting shuffled batches in its place.

Spark resolves every name and expression, and computes every hash. A plan that replaces another has the very same
attributes, so columns of the original DataFrame still refer to it.
"""

import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from pyspark import RDD
from pyspark.serializers import NoOpSerializer
from pyspark.sql import DataFrame, GroupedData, SparkSession

from codedmr_spark.spark.private import lineage

Plan: TypeAlias = Any
Expression: TypeAlias = Any
Partitioning: TypeAlias = Any
Rows: TypeAlias = Any
"""A JVM RDD of Spark's internal rows."""

_SQL = "org.apache.spark.sql."
_EXPRESSIONS, _LOGICAL = _SQL + "catalyst.expressions.", _SQL + "catalyst.plans.logical."
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_OWN_SETTINGS = {
    "spark.sql.adaptive.enabled": "false",  # It would run stages as soon as a plan is turned into an RDD.
    "spark.sql.execution.arrow.localRelationThreshold": "0",
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
    "spark.sql.execution.pandas.structHandlingMode": "dict",  # Lets a struct's fields share a name.
    "spark.sql.legacy.allowHashOnMapType": "true",
}
_PLAIN_OPERATORS = frozenset(
    {
        "Aggregate", "Expand", "Filter", "Generate", "HiveTableRelation", "InMemoryRelation", "Join", "LocalRelation",
        "LogicalRDD", "LogicalRelation", "OneRowRelation", "Project", "Range", "Repartition", "Sample", "Sort", "Union",
    }
)  # fmt: skip
_USER_CODE = ("UDF", "UDAF", "UDTF", "Aggregator", "Reflection", "ApplyFunction", "Subquery")


def kind(node: Any) -> str:
    return str(node.getClass().getName()).rpartition(".")[2].rstrip("$")


def items(sequence: Any) -> list[Any]:
    return [sequence.apply(index) for index in range(sequence.size())]


def walk(root: Any, enter: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """The nodes of a plan or an expression, nearest first."""
    pending = deque([root])
    while pending:
        yield (node := pending.popleft())
        if enter(node):
            pending.extend(items(node.children()))


def plan_of(data: DataFrame) -> Plan:
    return data._jdf.logicalPlan()


def grouped_frame(data: GroupedData) -> DataFrame:
    return data._df


def operator(plan: Plan) -> Plan:
    """What a DataFrame method added, beneath any projections that the analyser put on top."""
    while kind(plan) == "Project":
        plan = plan.child()
    return plan


def columns(plan: Plan) -> list[dict[str, Any]]:
    """The fields of the schema, in Spark's JSON form."""
    return list(json.loads(plan.schema().json())["fields"])


def type_json(expression: Expression) -> str:
    return str(expression.dataType().json())


def label(expression: Expression) -> str:
    return str(expression.sql())


def is_constant(expression: Expression) -> bool:
    return bool(expression.foldable())


def _is_plain(expression: Expression) -> bool:
    """Whether it is made of Spark's own functions alone."""
    names = (str(node.getClass().getName()) for node in walk(expression))
    return all(name.startswith(_SQL + "catalyst.") and not any(word in name for word in _USER_CODE) for name in names)


def _may_count(expression: Expression) -> bool:
    return any(
        "Subquery" in (name := kind(node)) or (name.startswith("PythonU") and lineage.function_may_count(node.func()))
        for node in walk(expression)
    )


def is_function_of(expression: Expression, plan: Plan) -> bool:
    """Whether the optimiser can tell that it has one value for each row of the plan."""
    return expression.deterministic() and expression.references().subsetOf(plan.outputSet()) and _is_plain(expression)


def group_keys(plan: Plan) -> list[Expression]:
    """The keys of an aggregate, or of the removal of duplicates."""
    node = operator(plan)
    keys = items(node.keys() if kind(node) == "Deduplicate" else node.groupingExpressions())
    return [key.child() if kind(key) == "Alias" else key for key in keys]


def inputs(plan: Plan) -> list[Plan]:
    return items(operator(plan).children())


def asks_for_broadcast(plan: Plan) -> bool:
    nodes = walk(plan, lambda node: node.children().size() == 1)
    return any(kind(node) == "ResolvedHint" and "broadcast" in node.hints().toString() for node in nodes)


def is_observed(plan: Plan) -> bool:
    return any(kind(node) == "CollectMetrics" for node in walk(plan))


class UserCode(NamedTuple):
    """Whether any runs in a plan, and whether it may add to an accumulator."""

    runs: bool
    may_count: bool


class Request(NamedTuple):
    """What a `repartition` asks for."""

    keys: list[Expression]
    partitions: int
    counted: bool
    """The user gave the number of partitions."""


def request(plan: Plan) -> Request:
    node = operator(plan)
    if kind(node) == "Repartition":
        return Request([], node.numPartitions(), True)
    return Request(items(node.partitionExpressions()), node.numPartitions(), node.optNumPartitions().isDefined())


class Plans:
    """Builds plans in the user's session."""

    def __init__(self, session: SparkSession) -> None:
        self.session = session
        self.sc = session.sparkContext
        self._jvm: Any = session._jvm
        self._jsession = session._jsparkSession
        self._none = self._object("scala.None")

    def default_partitions(self) -> int:
        return int(self._jsession.sessionState().conf().numShufflePartitions())

    def arrow_works(self) -> bool:
        """The Arrow library of Spark 3 cannot allocate memory from Java 21 on."""
        java = self._jvm.System.getProperty("java.specification.version")
        return not self.sc.version.startswith("3.") or float(java) < 21

    def frame(self, plan: Plan) -> DataFrame:
        return DataFrame(self._dataset(plan), self.session)

    def copy(self, data: DataFrame) -> DataFrame:
        """The same DataFrame, which can be marked apart from the original."""
        return self.frame(plan_of(data).clone())

    def mark(self, plan: Plan, text: str) -> None:
        """The mark stays in the plans of all that is derived from this one."""
        plan.setTagValue(self._tag(), text)

    def origins(self, plan: Plan) -> Iterator[str | RDD[Any]]:
        """The marks in a plan and the RDDs that it reads, nearest first."""
        tag = self._tag()
        for node in walk(plan):
            if (mark := node.getTagValue(tag)).isDefined():
                yield str(mark.get())
            elif kind(node) == "LogicalRDD":
                yield RDD(node.rdd().toJavaRDD(), self.sc)
        for subquery in items(plan.subqueriesAll()):
            yield from self.origins(subquery)

    def join_keys(self, plan: Plan) -> list[list[Expression]]:
        """For each side, what the join compares for equality: with casts, and with all zeros and NaNs made alike."""
        found = self._object(_SQL + "catalyst.planning.ExtractEquiJoinKeys").unapply(operator(plan))
        if found.isEmpty():
            return []
        normalize = self._object(_SQL + "catalyst.optimizer.NormalizeFloatingNumbers").normalize
        return [[normalize(key) for key in items(side)] for side in (found.get()._2(), found.get()._3())]

    def with_inputs(self, plan: Plan, children: Sequence[Plan]) -> Plan:
        return self.with_operator(plan, operator(plan).withNewChildren(self._seq(children)))

    def with_operator(self, plan: Plan, replacement: Plan) -> Plan:
        if kind(plan) != "Project":
            return replacement
        return plan.withNewChildren(self._seq([self.with_operator(plan.child(), replacement)]))

    def scan(self, like: Plan, rows: Rows, partitioning: Partitioning | None = None) -> Plan:
        """A leaf with the attributes of `like`. It has no statistics, so Spark does not choose to broadcast it."""
        partitioning = partitioning or self._new(_SQL + "catalyst.plans.physical.UnknownPartitioning", 0)
        known = {"SparkSession": self._jsession, "Seq": self._seq([])}
        return self._fill(_SQL + "execution.LogicalRDD", [like.output(), rows, partitioning], known)

    def stand_in(self, original: Plan, rows: Rows, partitioning: Partitioning | None) -> Plan:
        leaf = self.scan(original, rows, partitioning)
        leaf.copyTagsFrom(original)  # By these Spark notices ambiguous columns in a self-join.
        return leaf

    def _dataset(self, plan: Plan) -> Any:
        package = _SQL if self.sc.version.startswith("3.") else _SQL + "classic."
        return self._object(package + "Dataset").ofRows(self._jsession, plan)

    def _tag(self) -> Any:
        return self._new(_SQL + "catalyst.trees.TreeNodeTag", "codedmr")

    def _seq(self, values: Sequence[Any]) -> Any:
        return self._jvm.PythonUtils.toSeq(list(values))

    def _object(self, name: str) -> Any:
        return getattr(getattr(self._jvm, f"{name}$"), "MODULE$")

    def _new(self, name: str, *arguments: object) -> Any:
        return getattr(self._jvm, name)(*arguments)

    def _fill(self, name: str, leading: list[Any], known: dict[str, Any]) -> Any:
        """Call a constructor whose later parameters differ between versions, and fill those by their types."""
        values = {"boolean": False, "Option": self._none, **known}
        constructor = self._jvm.java.lang.Class.forName(name).getConstructors()[0].toString()
        parameters = constructor.partition("(")[2].partition(")")[0].split(",")[len(leading) :]
        return self._new(name, *leading, *(values[each.rpartition(".")[2]] for each in parameters))


class Workshop(Plans):
    """Turns plans into RDDs, in a copy of the session with settings that suit. The user's settings stay as they are."""

    def __init__(self, session: SparkSession) -> None:
        super().__init__(session)
        self._jsession = self._jsession.cloneSession()
        conf = self._jsession.conf()
        if int(conf.get(_BATCH_ROWS)) <= 0:
            conf.set(_BATCH_ROWS, "10000")
        for key, value in _OWN_SETTINGS.items():
            conf.set(key, value)

    def query(self, plan: Plan) -> "Query":
        return Query(self._dataset(plan).queryExecution())

    def user_code(self, query: "Query", keys: Sequence[Expression]) -> UserCode:
        runs = may_count = False
        expressions = list(keys)
        for node in walk(query.optimised()):
            expressions += items(node.expressions())
            runs |= (name := kind(node)) not in _PLAIN_OPERATORS
            may_count |= name.startswith("DataSourceV2")  # It may be written in Python.
            if name == "LogicalRDD":  # It may come from another plan.
                found = lineage.inspect(RDD(node.rdd().toJavaRDD(), self.sc))
                runs, may_count = runs or found.hidden_steps, may_count or found.hidden_accumulator
        foreign = [expression for expression in expressions if not _is_plain(expression)]
        may_count = lineage.has_accumulators() and (may_count or any(map(_may_count, foreign)))
        return UserCode(runs or bool(foreign), may_count)

    def is_clustered(self, query: "Query", keys: Sequence[Expression], partitions: int | None) -> bool:
        """Whether the rows are hashed by some of the keys already; given `partitions`, by all and into that many."""
        exact = [] if partitions is None else [True, self._jvm.scala.Some(partitions)]
        wanted = self._fill(_SQL + "catalyst.plans.physical.ClusteredDistribution", [self._seq(keys), *exact], {})
        found = query.physical().outputPartitioning()
        return kind(found) in ("HashPartitioning", "PartitioningCollection") and bool(found.satisfies(wanted))

    def partitioning(self, scan: Plan, keys: Sequence[Expression], partitions: int) -> tuple[Partitioning, bool]:
        """How Spark would partition the rows, and whether that may be declared to the optimiser."""
        count = self._jvm.scala.Some(partitions)
        plan = self._fill(_LOGICAL + "RepartitionByExpression", [self._seq(keys), scan, count], {})
        if all(is_function_of(key, scan) for key in keys):
            optimised = self.query(plan).optimised()
            if kind(optimised) == "RepartitionByExpression" and kind(optimised.child()) == "LogicalRDD":
                return optimised.partitioning(), True
        return plan.partitioning(), False

    def with_partition_column(self, scan: Plan, partitioning: Partitioning, *, forgiving: bool) -> Plan:
        """If `forgiving`, a row whose key cannot be computed goes to partition 0."""
        zero = self._object(_SQL + "catalyst.expressions.Literal").apply(0)
        number = zero if kind(partitioning) == "SinglePartition" else partitioning.partitionIdExpression()
        if forgiving:
            number = self._new(
                _EXPRESSIONS + "Coalesce", self._seq([self._new(_EXPRESSIONS + "TryEval", number), zero])
            )
        named = self._new(_SQL + "catalyst.analysis.UnresolvedAlias", number, self._none)
        return self._new(_LOGICAL + "Project", self._seq([*items(scan.output()), named]), scan)

    def first_turns(self, splits: int, partitions: int) -> list[int]:
        """The partition to which a `repartition` without keys sends each split's first row."""
        random = self._jvm.org.apache.spark.util.random.XORShiftRandom
        return [(random(split).nextInt(partitions) + 1) % partitions for split in range(splits)]

    def batches(self, plan: Plan) -> RDD[bytes]:
        return RDD(self._dataset(plan).toArrowBatchRdd().toJavaRDD(), self.sc, NoOpSerializer())

    def reader(self, like: Plan) -> Callable[[RDD[bytes]], Rows]:
        """From a pipelined RDD of batches to rows, within the JVM.

        Spark offers this only for batches on the driver. So it is asked to plan that for a dummy batch, which is never
        read, and the steps that it planned are put over the real ones.
        """
        dummy = self._seq([bytearray(1)]).iterator()
        model = self._jvm.PythonSQLUtils.toDataFrame(dummy, like.schema().json(), self._jsession)
        node, steps = model.logicalPlan().rdd(), []
        while kind(node) != "ParallelCollectionRDD":
            field = node.getClass().getDeclaredField("f")
            field.setAccessible(True)
            steps.append(field.get(node))
            node = node.dependencies().head().rdd()
        known = {"ClassTag": self._object("scala.reflect.ClassTag").AnyRef()}

        def read(batches: Any) -> Rows:
            batches._bypass_serializer = True
            rows = batches._jrdd.rdd()
            for step in reversed(steps):
                rows = self._fill("org.apache.spark.rdd.MapPartitionsRDD", [rows, step], known)
            # A scan copies rows out of Arrow's vectors, into the form that every operator gets from a shuffle.
            return self.query(self.scan(like, rows)).rows()

        return read


class Query:
    """A plan on its way to being run. Only `rows` and `dealt_rows` may start a job: a broadcast or a subquery."""

    def __init__(self, execution: Any) -> None:
        self._execution = execution

    def optimised(self) -> Plan:
        return self._execution.optimizedPlan()

    def physical(self) -> Plan:
        return self._execution.executedPlan()

    def shuffles(self) -> bool:
        """A shuffle beneath a broadcast does not count, since it is read only once."""
        nodes = walk(self.physical(), lambda node: kind(node) != "BroadcastExchangeExec")
        return any(kind(node) == "ShuffleExchangeExec" for node in nodes)

    def rows(self) -> Rows:
        return self._execution.toRdd()

    def dealt_rows(self) -> tuple[Rows, int] | None:
        """Of a `repartition` without keys: the rows in the order in which Spark deals them out, and their splits."""
        exchange = self.physical()
        if kind(exchange) != "ShuffleExchangeExec":
            return None
        rows = exchange.shuffleDependency().rdd().dependencies().head().rdd()
        return rows, rows.getNumPartitions()
