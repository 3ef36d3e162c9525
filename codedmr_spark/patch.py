"""Code a job with no line changed: switch the methods of `pyspark.RDD`, and add the SQL rule to every session."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any

from pyspark import RDD, Broadcast, SparkContext
from pyspark.sql import SparkSession

from codedmr_spark.broadcast.courier import Courier
from codedmr_spark.errors import SettingsError
from codedmr_spark.jvm import sessions
from codedmr_spark.jvm.rdds import called_by_user
from codedmr_spark.rdd.operations import OPERATIONS, CodedRDD
from codedmr_spark.rdd.stock import wants_stock
from codedmr_spark.settings import CONNECT_REFUSAL, Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.sql.coding import SqlCoding

_originals: dict[str, Callable[..., Any]] = {}
_start_session, _broadcast = SparkSession.__init__, SparkContext.broadcast


def install(**keywords: Any) -> None:
    """Code RDD shuffles and SQL exchanges from now on, with the keywords of `coded`, and `sql`.

    Unless a `redundancy` is given, each shuffle is coded only if that is expected to pay. A second call replaces the
    first's keywords. `coded(rdd, enabled=False)` opts one shuffle out.
    """
    if "SPARK_CONNECT_MODE_ENABLED" in os.environ or os.environ.get("SPARK_REMOTE"):
        raise SettingsError(CONNECT_REFUSAL)
    Settings.of({"spark.codedmr.redundancy": "1"}, **keywords)
    apply(keywords)


def apply(keywords: dict[str, Any]) -> None:
    """Do what `install` does, with keywords that have been checked."""
    for name in (*OPERATIONS, "coalesce"):
        setattr(RDD, name, _coding(name, _originals.setdefault(name, getattr(RDD, name)), keywords))
    SparkSession.__init__ = _start_session_with_rule  # type: ignore[method-assign]
    SparkContext.broadcast = _broadcast_by_courier  # type: ignore[method-assign]
    _tell_sessions(keywords)


def uninstall() -> None:
    """Give `pyspark.RDD` its own methods back, and leave queries to Spark. RDDs built meanwhile stay coded."""
    while _originals:
        setattr(RDD, *_originals.popitem())
    SparkSession.__init__ = _start_session  # type: ignore[method-assign]
    SparkContext.broadcast = _broadcast  # type: ignore[method-assign]
    if SqlCoding.installed is not None:
        _tell_sessions(None)


def _tell_sessions(keywords: dict[str, Any] | None) -> None:
    SqlCoding.installed = Courier.installed = keywords
    for session in sessions.live_sessions():
        SqlCoding.of(session.sparkContext).follow_install(session)
        Courier.serve(session.sparkContext)


@wraps(_start_session)
def _start_session_with_rule(self: SparkSession, *args: Any, **kwargs: Any) -> None:
    _start_session(self, *args, **kwargs)
    SqlCoding.of(self.sparkContext).follow_install(self)
    Courier.serve(self.sparkContext)


@wraps(_broadcast)
def _broadcast_by_courier(self: SparkContext, value: Any) -> Broadcast[Any]:
    Courier.serve(self)
    return _broadcast(self, value)


def _coding(name: str, original: Callable[..., Any], keywords: dict[str, Any]) -> Callable[..., Any]:
    @wraps(original)
    def method(self: RDD[Any], *args: Any, **kwargs: Any) -> Any:
        if wants_stock.get():
            with called_by_user(self.context, name):
                return original(self, *args, **kwargs)
        conf = Application.of(self.context).conf_of(sessions.active_session(self.context))
        settings = Settings.installed(conf, keywords)
        return getattr(CodedRDD(self, settings), name)(*args, **kwargs)

    return method
