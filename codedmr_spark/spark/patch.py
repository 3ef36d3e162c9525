"""Switch the methods of `pyspark.RDD` itself, so that a job is coded with no line changed."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any

from pyspark import RDD

from codedmr_spark.errors import SettingsError
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.rdd.operations import OPERATIONS, CodedRDD
from codedmr_spark.spark.settings import CONNECT_REFUSAL, Settings
from codedmr_spark.spark.shuffle.stock import wants_stock

_originals: dict[str, Callable[..., Any]] = {}


def install(**keywords: Any) -> None:
    """Code every RDD shuffle from now on, with the keywords of `coded`. A second call replaces the first's keywords.

    With too few executors a shuffle is left to Spark, with a warning. `coded(rdd, enabled=False)` opts one out.
    """
    if "SPARK_CONNECT_MODE_ENABLED" in os.environ or os.environ.get("SPARK_REMOTE"):
        raise SettingsError(CONNECT_REFUSAL)
    Settings.of({"spark.codedmr.redundancy": "1"}, **keywords)
    for name in OPERATIONS:
        setattr(RDD, name, _coding(name, _originals.setdefault(name, getattr(RDD, name)), keywords))


def uninstall() -> None:
    """Give `pyspark.RDD` its own methods back. RDDs that were built meanwhile stay coded."""
    while _originals:
        setattr(RDD, *_originals.popitem())


def _coding(name: str, original: Callable[..., Any], keywords: dict[str, Any]) -> Callable[..., Any]:
    @wraps(original)
    def method(self: RDD[Any], *args: Any, **kwargs: Any) -> Any:
        if wants_stock.get():
            return original(self, *args, **kwargs)
        settings = Settings.of(Application.of(self.context).conf, lenient=True, **keywords)
        return getattr(CodedRDD(self, settings), name)(*args, **kwargs)

    return method
