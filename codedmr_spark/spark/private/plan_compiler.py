"""Turn a Spark SQL plan into Arrow batches, and shuffled batches into rows, all within the JVM.

Spark resolves every name and expression, and computes every hash.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyspark import RDD
from pyspark.serializers import NoOpSerializer
from pyspark.sql import SparkSession

from codedmr_spark.spark.private import lineage
from codedmr_spark.spark.private.plans import Plans
from codedmr_spark.spark.private.sql import (
    SQL,
    Expression,
    Partitioning,
    Plan,
    Rows,
    holds_accumulator,
    is_function_of,
    is_plain,
    items,
    kind,
    walk,
)

_EXPRESSIONS, _LOGICAL = SQL + "catalyst.expressions.", SQL + "catalyst.plans.logical."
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


class UserCode(NamedTuple):
    """Whether any of the user's code runs in a plan, and whether it may add to an accumulator."""

    runs: bool
    may_count: bool


class PlanCompiler(Plans):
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
        """Prepare a plan to be optimised and run."""
        return Query(self._dataset(plan).queryExecution())

    def user_code(self, query: "Query", keys: Sequence[Expression]) -> UserCode:
        """Whether a query or its keys run the user's own code, and whether that may add to an accumulator."""
        runs = may_count = False
        expressions = list(keys)
        for node in walk(query.optimised()):
            expressions += items(node.expressions())
            runs |= (name := kind(node)) not in _PLAIN_OPERATORS
            may_count |= name.startswith("DataSourceV2")  # It may be written in Python.
            if name == "LogicalRDD":  # It may come from another plan.
                found = lineage.inspect(RDD(node.rdd().toJavaRDD(), self.sc))
                runs, may_count = runs or found.hidden_steps, may_count or found.hidden_accumulator
        foreign = [expression for expression in expressions if not is_plain(expression)]
        may_count = lineage.has_accumulators() and (may_count or any(map(holds_accumulator, foreign)))
        return UserCode(runs or bool(foreign), may_count)

    def is_clustered(self, query: "Query", keys: Sequence[Expression], partitions: int | None) -> bool:
        """Whether the rows are hashed by some of the keys already; given `partitions`, by all and into that many."""
        exact = [] if partitions is None else [True, self._jvm.scala.Some(partitions)]
        wanted = self._fill(SQL + "catalyst.plans.physical.ClusteredDistribution", [self._seq(keys), *exact], {})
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
        """Add a column with each row's partition. If `forgiving`, a row whose key cannot be computed gets 0."""
        zero = self._object(SQL + "catalyst.expressions.Literal").apply(0)
        number = zero if kind(partitioning) == "SinglePartition" else partitioning.partitionIdExpression()
        if forgiving:
            number = self._new(
                _EXPRESSIONS + "Coalesce", self._seq([self._new(_EXPRESSIONS + "TryEval", number), zero])
            )
        named = self._new(SQL + "catalyst.analysis.UnresolvedAlias", number, self._none)
        return self._new(_LOGICAL + "Project", self._seq([*items(scan.output()), named]), scan)

    def first_turns(self, splits: int, partitions: int) -> list[int]:
        """The partition to which a `repartition` without keys sends each split's first row."""
        random = self._jvm.org.apache.spark.util.random.XORShiftRandom
        return [(random(split).nextInt(partitions) + 1) % partitions for split in range(splits)]

    def batches(self, plan: Plan) -> RDD[bytes]:
        """A plan's rows, as serialised Arrow batches."""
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
        """The logical plan, optimised."""
        return self._execution.optimizedPlan()

    def physical(self) -> Plan:
        """The plan that Spark would run."""
        return self._execution.executedPlan()

    def has_shuffle(self) -> bool:
        """Whether Spark shuffles to compute this plan. One beneath a broadcast does not count: it is read only once."""
        nodes = walk(self.physical(), lambda node: kind(node) != "BroadcastExchangeExec")
        return any(kind(node) == "ShuffleExchangeExec" for node in nodes)

    def rows(self) -> Rows:
        """The query's result, as an RDD in the JVM."""
        return self._execution.toRdd()

    def dealt_rows(self) -> tuple[Rows, int] | None:
        """Of a `repartition` without keys: the rows in the order in which Spark deals them out, and their splits."""
        exchange = self.physical()
        if kind(exchange) != "ShuffleExchangeExec":
            return None
        rows = exchange.shuffleDependency().rdd().dependencies().head().rdd()
        return rows, rows.getNumPartitions()
