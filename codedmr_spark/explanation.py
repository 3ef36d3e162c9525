"""Say of each shuffle behind a DataFrame or an RDD whether it would be coded, and why not. No job runs on the data."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyspark import RDD
from pyspark.sql import DataFrame

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import lineage, sessions
from codedmr_spark.settings import CONNECT_REFUSAL, Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import Candidate, Reason, reasons_against
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.sql import eligibility, plans
from codedmr_spark.sql.coding import SqlCoding, planning
from codedmr_spark.sql.rule import Findings


def explain(data: RDD[Any] | DataFrame) -> None:
    """Print each shuffle behind a DataFrame or an RDD, whether it would be coded, and why not. It runs no job."""
    if type(data).__module__.startswith("pyspark.sql.connect"):
        lines = [_left("The query", [Reason(None, CONNECT_REFUSAL)])]
    elif isinstance(data, DataFrame):
        lines = _of_query(data)
    elif isinstance(data, RDD):
        lines = list(_of_rdd(data))[::-1]
    else:
        raise TypeError(f"Expected a PySpark RDD or DataFrame, but got {type(data).__name__}.")
    print("\n".join(lines) or "There is no shuffle to code.")


def _left(name: str, reasons: Sequence[Reason]) -> str:
    return "\n".join([f"{name}: left to Spark", *(f"  {text}{f' ({code})' if code else ''}" for code, text in reasons)])


def _of_query(data: DataFrame) -> list[str]:
    if data.isStreaming:
        return [_left("The query", [Reason(*fallbacks.STREAMING())])]
    coding = SqlCoding.of(data.sparkSession.sparkContext)
    try:
        with planning():
            rule = coding.rule
    except LeftToSpark as why:
        return [_left("The query", [Reason(why.code, why.message)])]
    conf, found = coding.app.conf_of(data.sparkSession), rule.survey(plans.copy(data), list(coding.app.history.results))
    return [_of_exchange(coding, conf, findings) for findings in reversed(found)]


def _of_exchange(coding: SqlCoding, conf: dict[str, str], findings: Findings) -> str:
    mark, name = coding.mark_over(findings), findings.partitioning
    mark = mark or coding.opt_out_over(findings)
    settings = mark.settings if mark else coding.installed_settings(conf)
    if reasons := eligibility.reasons(findings, conf, settings, marked=bool(mark)):
        return _left(name, reasons)
    if not mark and settings.sql == "auto":
        try:
            eligibility.check_size(findings, 1, 1)
            auto.check_network(coding.app, settings)
        except LeftToSpark as why:
            return _left(name, [Reason(None, why.message)])
    verb = "coded" if mark or coding.installed is not None else "would be coded under install()"
    if settings.redundancy == "auto" or (not mark and settings.sql == "auto"):
        return f"{name}: {verb}, if that is expected to pay"
    return f"{name}: {verb}, at redundancy {settings.redundancy}"


def _of_rdd(data: RDD[Any]) -> Iterator[str]:
    app = Application.of(data.context)
    conf = app.conf_of(sessions.active_session(data.context))
    for shuffle in lineage.shuffles(data, app.history.by_rdd):
        name = f"The shuffle of RDD {shuffle.rdd}"
        if state := app.history.by_rdd.get(shuffle.rdd):
            yield _of_report(state.draft)
        elif shuffle.source is None:
            yield _left(name, [Reason(None, "The JVM makes it. For one of SQL's, explain its DataFrame.")])
        else:
            found = [lineage.inspect(shuffle.source, app.history.results)]
            candidate = Candidate(conf, Settings.of(conf), shuffle.source.getNumPartitions(), 1, found)
            reasons = reasons_against(candidate)
            yield (
                _left(name, reasons) if reasons else f"{name}: would be coded by coded(), and by install() if that pays"
            )


def _of_report(report: ShuffleReport) -> str:
    if report.transport != "spark":
        return f"{report.name}: coded, at redundancy {report.redundancy}"
    return _left(report.name, [Reason(*each) for each in report.fallbacks] or [Reason(None, report.reason or "")])
