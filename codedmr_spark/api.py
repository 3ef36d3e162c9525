"""The functions that users call: `coded`, and those that give reports."""

from typing import Any, Literal, overload

from pyspark import RDD, SparkContext
from pyspark.sql import DataFrame, GroupedData, SparkSession

from codedmr_spark.errors import SettingsError
from codedmr_spark.jvm import sessions
from codedmr_spark.rdd.operations import CodedRDD
from codedmr_spark.settings import CONNECT_REFUSAL, Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.notebook import ShuffleReports
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.sql import reports
from codedmr_spark.sql.dataframe import CodedDataFrame


def _context(data: object) -> SparkContext:
    if type(data).__module__.startswith("pyspark.sql.connect"):
        raise SettingsError(CONNECT_REFUSAL)
    if isinstance(data, RDD):
        return data.context
    if isinstance(data, DataFrame):
        return data.sparkSession.sparkContext
    raise TypeError(f"Expected a PySpark RDD or DataFrame, but got {type(data).__name__}.")


def _conf(data: RDD[Any] | DataFrame) -> dict[str, str]:
    sc = _context(data)
    return Application.of(sc).conf_of(sessions.active_session(sc) if isinstance(data, RDD) else data.sparkSession)


@overload
def coded(data: RDD[Any], redundancy: int | Literal["auto"] | None = None, **settings: Any) -> CodedRDD: ...


@overload
def coded(data: DataFrame, redundancy: int | Literal["auto"] | None = None, **settings: Any) -> CodedDataFrame: ...


def coded(
    data: RDD[Any] | DataFrame, redundancy: int | Literal["auto"] | None = None, **settings: Any
) -> CodedRDD | CodedDataFrame:
    """Wrap an RDD or a DataFrame so that the shuffle called on it next is coded.

    Each split is mapped on `redundancy` executors, and only the first of them can act outside the job. A keyword that
    is not given comes from `spark.codedmr.<name>`; docs/settings.md lists them all.
    """
    resolved = Settings.of(_conf(data), redundancy=redundancy, **settings)
    return CodedRDD(data, resolved) if isinstance(data, RDD) else CodedDataFrame(data, resolved)


def shuffle_report(result: RDD[Any] | DataFrame | GroupedData) -> ShuffleReport:
    """The report of the nearest shuffle that `coded` or `install` made behind `result`."""
    data = sessions.grouped_frame(result) if isinstance(result, GroupedData) else result
    app = Application.of(_context(data))
    states = list(filter(None, [app.find(data)])) if isinstance(data, RDD) else reports.find(app, data)
    if not states:
        raise SettingsError(
            "No coded shuffle lies behind this. Pass a result of coded(...), or something derived from one."
        )
    return reports.combined([app.report(state) for state in states])


def shuffle_reports(sc: SparkContext | SparkSession) -> list[ShuffleReport]:
    """The reports of all of an application's shuffles, oldest first. It takes the context, or any of its sessions."""
    if type(sc).__module__.startswith("pyspark.sql.connect"):
        raise SettingsError(CONNECT_REFUSAL)
    app = Application.of(sc.sparkContext if isinstance(sc, SparkSession) else sc)
    return ShuffleReports(map(app.report, app.history.states), app.spark_shuffles(), app.broadcasts)
