"""Build Spark SQL plans, and put shuffled rows in the place of an input.

A plan that replaces another has the very same attributes, so columns of the original DataFrame still refer to it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from codedmr_spark.spark.private.sql import (
    SQL,
    Expression,
    Partitioning,
    Plan,
    Rows,
    items,
    kind,
    operator,
    plan_of,
    walk,
)


class Plans:
    """Builds plans in the user's session."""

    def __init__(self, session: SparkSession) -> None:
        self.session = session
        self.sc = session.sparkContext
        self._jvm: Any = session._jvm
        self._jsession = session._jsparkSession
        self._none = self._object("scala.None")

    def default_partitions(self) -> int:
        """The session's `spark.sql.shuffle.partitions`."""
        return int(self._jsession.sessionState().conf().numShufflePartitions())

    def arrow_works(self) -> bool:
        """Whether Spark's Arrow library works on this Java. That of Spark 3 cannot allocate memory from Java 21 on."""
        java = self._jvm.System.getProperty("java.specification.version")
        return not self.sc.version.startswith("3.") or float(java) < 21

    def frame(self, plan: Plan) -> DataFrame:
        """A DataFrame of a plan."""
        return DataFrame(self._dataset(plan), self.session)

    def copy(self, data: DataFrame) -> DataFrame:
        """The same DataFrame, which can be marked apart from the original."""
        return self.frame(plan_of(data).clone())

    def mark(self, plan: Plan, text: str) -> None:
        """Put a text on a plan. It stays in the plans of all that is derived from this one."""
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
        found = self._object(SQL + "catalyst.planning.ExtractEquiJoinKeys").unapply(operator(plan))
        if found.isEmpty():
            return []
        normalize = self._object(SQL + "catalyst.optimizer.NormalizeFloatingNumbers").normalize
        return [[normalize(key) for key in items(side)] for side in (found.get()._2(), found.get()._3())]

    def with_inputs(self, plan: Plan, children: Sequence[Plan]) -> Plan:
        """The plan, with other children beneath its operator."""
        return self.with_operator(plan, operator(plan).withNewChildren(self._seq(children)))

    def with_operator(self, plan: Plan, replacement: Plan) -> Plan:
        """The plan, with another node in the place of its operator."""
        if kind(plan) != "Project":
            return replacement
        return plan.withNewChildren(self._seq([self.with_operator(plan.child(), replacement)]))

    def scan(self, like: Plan, rows: Rows, partitioning: Partitioning | None = None) -> Plan:
        """A leaf with the attributes of `like`. It has no statistics, so Spark does not choose to broadcast it."""
        partitioning = partitioning or self._new(SQL + "catalyst.plans.physical.UnknownPartitioning", 0)
        known = {"SparkSession": self._jsession, "Seq": self._seq([])}
        return self._fill(SQL + "execution.LogicalRDD", [like.output(), rows, partitioning], known)

    def stand_in(self, original: Plan, rows: Rows, partitioning: Partitioning | None) -> Plan:
        """A leaf that reads `rows`, to take the place of `original`."""
        leaf = self.scan(original, rows, partitioning)
        leaf.copyTagsFrom(original)  # By these Spark notices ambiguous columns in a self-join.
        return leaf

    def _dataset(self, plan: Plan) -> Any:
        package = SQL if self.sc.version.startswith("3.") else SQL + "classic."
        return self._object(package + "Dataset").ofRows(self._jsession, plan)

    def _tag(self) -> Any:
        return self._new(SQL + "catalyst.trees.TreeNodeTag", "codedmr")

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
