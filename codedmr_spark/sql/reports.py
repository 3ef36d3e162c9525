"""From a DataFrame to the report of its shuffles. One report covers both sides of a join."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.reporting.report import ShuffleReport, with_savings
from codedmr_spark.sql import plans
from codedmr_spark.sql.coding import Mark, SqlCoding

_NOT_RUN = "No exchange of its rows has run: not yet, or Spark needed none."
_REUSED = "Spark reuses an equal exchange that has no mark. To code that, wrap its DataFrame in coded() too."
_ADDED = (
    "splits",
    "abandoned",
    "block_bytes",
    "conventional_bytes",
    "uncoded_bytes",
    "coded_bytes",
    "wire_bytes",
    "input_bytes",
    "measuring_bytes",
    "conventional_input_bytes",
    "crossing_bytes",
    "conventional_crossing_bytes",
    "repeated_seconds",
    "money_saved",
    "money_spent",
)
_OVERLAPPING = ("map_seconds", "exchange_seconds", "reduce_seconds", "seconds", "input_estimated")


def attach(marks: Sequence[Mark], result: DataFrame) -> None:
    """Let `find` lead from a DataFrame, and from all that is derived from it, to the shuffles of these marks."""
    plans.label(result, " ".join(str(mark.number) for mark in marks))


def find(app: Application, data: DataFrame) -> list[ShuffleState]:
    """The shuffles of the nearest coded operation in a DataFrame's plan or, with none, of its own last run."""
    coding = SqlCoding.of(app.sc)
    for origin in plans.origins(data):
        if isinstance(origin, str):
            marks = list(map(int, origin.split()))
            if states := [state for number in marks for state in coding.marks[number].states]:
                return states
            found = [] if data.isStreaming else coding.rule.survey(plans.copy(data), list(app.history.results))
            is_reused = any("reused" in each.kinds and set(marks) & set(each.marks) for each in found)
            return [ShuffleState(0, ShuffleReport("exchange", reason=_REUSED if is_reused else _NOT_RUN))]
        if state := app.find(origin):
            return [state]
    offered = coding.rule.offered(data) if coding.by_exchange and not data.isStreaming else []
    return [coding.by_exchange[number] for number in dict.fromkeys(offered) if number in coding.by_exchange]


def combined(reports: Sequence[ShuffleReport]) -> ShuffleReport:
    """One report for several exchanges. Bytes are added, and times overlap."""
    if len(reports) == 1:
        return reports[0]
    whole = replace(
        max(reports, key=lambda report: (report.transport != "spark", report.ran, report.redundancy)),
        name=reports[0].name.partition(" (")[0],
        fallbacks=list(dict.fromkeys(fallback for report in reports for fallback in report.fallbacks)),
        notes=list(dict.fromkeys(note for report in reports for note in report.notes)),
    )
    for names, combine in (_ADDED, sum), (_OVERLAPPING, max):
        for name in names:
            setattr(whole, name, combine(getattr(report, name) for report in reports))
    return with_savings(whole)
