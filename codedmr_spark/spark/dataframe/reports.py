"""From a DataFrame to the report of the nearest coded operation in its plan. A join's report covers both sides."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private import sql
from codedmr_spark.spark.private.plans import Plans
from codedmr_spark.spark.report import ShuffleReport

_ADDED = ("splits", "abandoned", "block_bytes", "conventional_bytes", "uncoded_bytes", "coded_bytes", "wire_bytes")
_OVERLAPPING = ("map_seconds", "exchange_seconds", "reduce_seconds", "seconds")


def attach(records: Sequence[ShuffleState], result: DataFrame) -> None:
    Plans(result.sparkSession).mark(sql.plan_of(result), " ".join(str(record.number) for record in records))


def find(app: Application, data: DataFrame) -> list[ShuffleState]:
    for origin in Plans(data.sparkSession).origins(sql.plan_of(data)):
        if isinstance(origin, str):
            numbers = origin.split()
            return [record for record in app.history.records if str(record.number) in numbers]
        if record := app.find(origin):
            return [record]
    return []


def combined(reports: Sequence[ShuffleReport]) -> ShuffleReport:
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
    return whole
