"""From a DataFrame to the report of the nearest coded operation in its plan. A join's report covers both sides."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private import sql
from codedmr_spark.spark.private.plans import Plans
from codedmr_spark.spark.report import ShuffleReport, with_savings

_ADDED = (
    "splits",
    "abandoned",
    "block_bytes",
    "conventional_bytes",
    "uncoded_bytes",
    "coded_bytes",
    "wire_bytes",
    "input_bytes",
    "conventional_input_bytes",
    "crossing_bytes",
    "conventional_crossing_bytes",
)
_OVERLAPPING = ("map_seconds", "exchange_seconds", "reduce_seconds", "seconds", "input_estimated")


def attach(states: Sequence[ShuffleState], result: DataFrame) -> None:
    """Let `find` lead from a DataFrame, and from all that is derived from it, to these shuffles."""
    Plans(result.sparkSession).mark(sql.plan_of(result), " ".join(str(state.number) for state in states))


def find(app: Application, data: DataFrame) -> list[ShuffleState]:
    """The shuffles of the nearest coded operation in a DataFrame's plan."""
    for origin in Plans(data.sparkSession).origins(sql.plan_of(data)):
        if isinstance(origin, str):
            numbers = origin.split()
            return [state for state in app.history.states if str(state.number) in numbers]
        if state := app.find(origin):
            return [state]
    return []


def combined(reports: Sequence[ShuffleReport]) -> ShuffleReport:
    """One report for the sides of a join. Bytes are added, and times overlap."""
    if len(reports) == 1:
        return reports[0]
    whole = replace(
        max(reports, key=lambda report: (report.transport != "spark", report.ran)),
        name=reports[0].name.partition(" (")[0],
        fallbacks=list(dict.fromkeys(fallback for report in reports for fallback in report.fallbacks)),
        notes=list(dict.fromkeys(note for report in reports for note in report.notes)),
    )
    for names, combine in (_ADDED, sum), (_OVERLAPPING, max):
        for name in names:
            setattr(whole, name, combine(getattr(report, name) for report in reports))
    return with_savings(whole)
