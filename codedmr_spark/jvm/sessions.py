"""Read Spark SQL's sessions and plans. Nothing here changes one, or runs a job."""

import gc
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import pyspark
from pyspark import SparkContext
from pyspark.sql import DataFrame, GroupedData, SparkSession

from codedmr_spark.jvm.objects import items

if TYPE_CHECKING or pyspark.__version__.startswith("3."):
    ClassicDataFrame = DataFrame
else:
    from pyspark.sql.classic.dataframe import DataFrame as ClassicDataFrame  # noqa: F401

Plan: TypeAlias = Any


def walk(root: Plan) -> Iterator[Plan]:
    """The nodes of a plan, nearest first."""
    pending = deque([root])
    while pending:
        yield (node := pending.popleft())
        pending.extend(items(node.children()))


def plan_of(data: DataFrame) -> Plan:
    """A DataFrame's analysed plan."""
    return data._jdf.logicalPlan()


def physical_plan(data: DataFrame) -> Plan:
    """The plan that Spark will run, or has run, for a DataFrame. Asking for it fixes it."""
    return data._jdf.queryExecution().executedPlan()


def grouped_frame(data: GroupedData) -> DataFrame:
    """The DataFrame that was grouped."""
    return data._df


def live_sessions() -> list[SparkSession]:
    """Every session of a running context. PySpark keeps no list of them."""
    sessions = [each for each in gc.get_objects() if issubclass(type(each), SparkSession)]
    return [each for each in sessions if "_jsparkSession" in vars(each) and each.sparkContext._jsc is not None]


def active_session(sc: SparkContext) -> SparkSession | None:
    """The session that PySpark counts as active, if it is of this context."""
    session = SparkSession._activeSession
    return session if session and session.sparkContext is sc else None


def session_settings(session: SparkSession, prefix: str) -> dict[str, str]:
    """Those of a session's settings whose names have this prefix."""
    conf = session._jsparkSession.conf()
    names = conf.getAll().keySet().mkString("\0").split("\0")
    return {name: conf.get(name) for name in names if name.startswith(prefix)}
