"""Say of each shuffle behind a DataFrame or an RDD whether it would be coded, and why not. No job runs on the data."""

from collections.abc import Iterator
from typing import Any

from pyspark import RDD
from pyspark.sql import DataFrame

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import lineage, sessions
from codedmr_spark.settings import CONNECT_REFUSAL, Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import Candidate, Reason, reasons_against
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.sql import plans
from codedmr_spark.sql.coding import SqlCoding, planning
from codedmr_spark.sql.explaining import left_to_spark, verdicts


def explain(data: RDD[Any] | DataFrame) -> None:
    """Print each shuffle behind a DataFrame or an RDD, whether it would be coded, and why not. It runs no job."""
    if type(data).__module__.startswith("pyspark.sql.connect"):
        lines = [left_to_spark("The query", [Reason(None, CONNECT_REFUSAL)])]
    elif isinstance(data, DataFrame):
        lines = _of_query(data)
    elif isinstance(data, RDD):
        lines = list(_of_rdd(data))[::-1]
    else:
        raise TypeError(f"Expected a PySpark RDD or DataFrame, but got {type(data).__name__}.")
    print("\n".join(lines) or "There is no shuffle to code.")


def _of_query(data: DataFrame) -> list[str]:
    if data.isStreaming:
        return [left_to_spark("The query", [Reason(*fallbacks.STREAMING())])]
    coding = SqlCoding.of(data.sparkSession.sparkContext)
    try:
        with planning():
            rule = coding.rule
    except LeftToSpark as why:
        return [left_to_spark("The query", [Reason(why.code, why.message)])]
    conf, found = coding.app.conf_of(data.sparkSession), rule.survey(plans.copy(data), list(coding.app.history.results))
    return verdicts(coding, conf, found)


def _of_rdd(data: RDD[Any]) -> Iterator[str]:
    app = Application.of(data.context)
    conf = app.conf_of(sessions.active_session(data.context))
    for shuffle in lineage.shuffles(data, app.history.by_rdd):
        name = f"The shuffle of RDD {shuffle.rdd}"
        if state := app.history.by_rdd.get(shuffle.rdd):
            yield _of_report(state.draft)
        elif shuffle.source is None:
            yield left_to_spark(name, [Reason(None, "The JVM makes it. For one of SQL's, explain its DataFrame.")])
        else:
            found = [lineage.inspect(shuffle.source, app.history.results)]
            candidate = Candidate(conf, Settings.of(conf), shuffle.source.getNumPartitions(), 1, found)
            reasons = reasons_against(candidate)
            yield (
                left_to_spark(name, reasons)
                if reasons
                else f"{name}: would be coded by coded(), and by install() if that pays"
            )


def _of_report(report: ShuffleReport) -> str:
    if report.transport != "spark":
        return f"{report.name}: coded, at redundancy {report.redundancy}"
    return left_to_spark(
        report.name, [Reason(*each) for each in report.fallbacks] or [Reason(None, report.reason or "")]
    )
