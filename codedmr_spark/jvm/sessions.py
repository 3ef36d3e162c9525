"""Read Spark SQL's sessions and plans. Nothing here changes one, or runs a job."""

import gc
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import pyspark
from pyspark import SparkContext
from pyspark.sql import DataFrame, GroupedData, SparkSession

from codedmr_spark.jvm.objects import get_field, items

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


def implementation_package(sc: SparkContext) -> str:
    """The JVM's package with the classes of classic sessions and Datasets."""
    return "org.apache.spark.sql" + ("" if sc.version.startswith("3.") else ".classic")


def state_of(session: SparkSession) -> Any:
    """A session's state, or None if it has needed none yet. A job of RDDs never pays for making it."""
    sc, java = session.sparkContext, session._jsparkSession
    return get_field(sc, java, f"{implementation_package(sc)}.SparkSession", "sessionState")


def session_settings(session: SparkSession, prefix: str) -> dict[str, str]:
    """Those of a session's settings whose names have this prefix."""
    java = session._jsparkSession
    is_unused = state_of(session) is None
    settings = java.initialSessionOptions() if is_unused else java.conf().getAll()
    names = settings.keySet().mkString("\0").split("\0")
    return {name: settings.apply(name) for name in names if name.startswith(prefix)}
