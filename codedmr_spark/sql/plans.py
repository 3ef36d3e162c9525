"""Copy Spark SQL's plans, and leave labels on them by which reports are found. No label changes what a plan means."""

from collections.abc import Iterator
from typing import Any

from pyspark import RDD
from pyspark.sql import DataFrame

from codedmr_spark.jvm.objects import items, jvm_of, kind, scala_object
from codedmr_spark.jvm.sessions import Plan, implementation_package, plan_of, walk


def copy(data: DataFrame) -> DataFrame:
    """The same DataFrame with the same columns, which can be marked and planned apart from the original."""
    session = data.sparkSession
    package = implementation_package(session.sparkContext)
    datasets = scala_object(session.sparkContext, f"{package}.Dataset")
    return DataFrame(datasets.ofRows(session._jsparkSession, plan_of(data).clone()), session)


def label(data: DataFrame, text: str) -> None:
    """Put a text on a DataFrame's plan. It stays in the plans of all that is derived from this one."""
    plan_of(data).setTagValue(_tag(data), text)


def origins(data: DataFrame) -> Iterator[str | RDD[Any]]:
    """The labels in a DataFrame's plan and the RDDs that it reads, nearest first."""
    tag = _tag(data)

    def search(plan: Plan) -> Iterator[str | RDD[Any]]:
        for node in walk(plan):
            if (text := node.getTagValue(tag)).isDefined():
                yield str(text.get())
            elif kind(node) == "LogicalRDD":
                yield RDD(node.rdd().toJavaRDD(), data.sparkSession.sparkContext)
        for subquery in items(plan.subqueriesAll()):
            yield from search(subquery)

    return search(plan_of(data))


def _tag(data: DataFrame) -> Any:
    return jvm_of(data.sparkSession.sparkContext).org.apache.spark.sql.catalyst.trees.TreeNodeTag("codedmr")
