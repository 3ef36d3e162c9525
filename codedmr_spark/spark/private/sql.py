"""Read Spark SQL's plans and expressions. Nothing here changes one, or runs a job."""

import json
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from pyspark.sql import DataFrame, GroupedData

from codedmr_spark.spark.private import lineage

Plan: TypeAlias = Any
Expression: TypeAlias = Any
Partitioning: TypeAlias = Any
Rows: TypeAlias = Any
"""A JVM RDD of Spark's internal rows."""

SQL = "org.apache.spark.sql."
_USER_CODE = ("UDF", "UDAF", "UDTF", "Aggregator", "Reflection", "ApplyFunction", "Subquery")


def kind(node: Any) -> str:
    """The simple name of a JVM object's class."""
    return str(node.getClass().getName()).rpartition(".")[2].rstrip("$")


def items(sequence: Any) -> list[Any]:
    """A Scala sequence as a list."""
    return [sequence.apply(index) for index in range(sequence.size())]


def walk(root: Any, enter: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """The nodes of a plan or an expression, nearest first."""
    pending = deque([root])
    while pending:
        yield (node := pending.popleft())
        if enter(node):
            pending.extend(items(node.children()))


def plan_of(data: DataFrame) -> Plan:
    """A DataFrame's analysed plan."""
    return data._jdf.logicalPlan()


def grouped_frame(data: GroupedData) -> DataFrame:
    """The DataFrame that was grouped."""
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
    """An expression's type, in Spark's JSON form."""
    return str(expression.dataType().json())


def label(expression: Expression) -> str:
    """An expression as SQL, for messages."""
    return str(expression.sql())


def is_constant(expression: Expression) -> bool:
    """Whether an expression has one value for all rows."""
    return bool(expression.foldable())


def is_plain(expression: Expression) -> bool:
    """Whether it is made of Spark's own functions alone."""
    names = (str(node.getClass().getName()) for node in walk(expression))
    return all(name.startswith(SQL + "catalyst.") and not any(word in name for word in _USER_CODE) for name in names)


def holds_accumulator(expression: Expression) -> bool:
    """Whether an expression may add to an accumulator. True where in doubt."""
    return any(
        "Subquery" in (name := kind(node)) or (name.startswith("PythonU") and lineage.function_may_count(node.func()))
        for node in walk(expression)
    )


def is_function_of(expression: Expression, plan: Plan) -> bool:
    """Whether the optimiser can tell that it has one value for each row of the plan."""
    return expression.deterministic() and expression.references().subsetOf(plan.outputSet()) and is_plain(expression)


def group_keys(plan: Plan) -> list[Expression]:
    """The keys of an aggregate, or of the removal of duplicates."""
    node = operator(plan)
    keys = items(node.keys() if kind(node) == "Deduplicate" else node.groupingExpressions())
    return [key.child() if kind(key) == "Alias" else key for key in keys]


def inputs(plan: Plan) -> list[Plan]:
    """The children of a plan's operator."""
    return items(operator(plan).children())


def asks_for_broadcast(plan: Plan) -> bool:
    """Whether a side of a join has a broadcast hint."""
    nodes = walk(plan, lambda node: node.children().size() == 1)
    return any(kind(node) == "ResolvedHint" and "broadcast" in node.hints().toString() for node in nodes)


def is_observed(plan: Plan) -> bool:
    """Whether a plan has an `observe()`."""
    return any(kind(node) == "CollectMetrics" for node in walk(plan))


class Request(NamedTuple):
    """What a `repartition` asks for."""

    keys: list[Expression]
    partitions: int
    counted: bool
    """The user gave the number of partitions."""


def request(plan: Plan) -> Request:
    """What the `repartition` at the top of a plan asks for."""
    node = operator(plan)
    if kind(node) == "Repartition":
        return Request([], node.numPartitions(), True)
    return Request(items(node.partitionExpressions()), node.numPartitions(), node.optNumPartitions().isDefined())
