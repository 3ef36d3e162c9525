"""Summarise the runs of a race as medians, and lay them out as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from codedmr_spark.bench.race import TimedRun
from codedmr_spark.tables import Table, text_table
from codedmr_spark.units import format_size


@dataclass(frozen=True)
class RaceResult:
    """The medians of one side's runs of one workload. `speedup` is over the quickest of Spark's sides, if any ran."""

    workload: str
    side: str
    runs: int
    seconds: float
    fastest: float
    slowest: float
    speedup: float | None
    wire_bytes: int
    map_seconds: float
    exchange_seconds: float | None
    reduce_seconds: float
    redundancy: int | None
    predicted_seconds: float | None
    fallbacks: list[str]
    saving: float | None = None
    """The bytes of that side of Spark's over this one's."""
    reported_saving: float | None = None


def _median(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None


def summarise(runs: Sequence[TimedRun]) -> list[RaceResult]:
    """Reduce the runs to a row for each workload and side, with Spark's sides first in each workload."""
    rows = []
    for workload in dict.fromkeys(run.workload for run in runs):
        sides: dict[str, list[TimedRun]] = {}
        for run in sorted((run for run in runs if run.workload == workload), key=lambda run: "spark" not in run.side):
            sides.setdefault(run.side, []).append(run)
        times = {side: [run.seconds for run in own] for side, own in sides.items()}
        sent = {side: median(run.wire_bytes for run in own) for side, own in sides.items()}
        peer = min((side for side in sides if side.startswith("spark")), key=lambda s: median(times[s]), default=None)
        rows += [
            RaceResult(
                workload,
                side,
                len(own),
                median(times[side]),
                min(times[side]),
                max(times[side]),
                median(times[peer]) / median(times[side]) if peer else None,
                round(sent[side]),
                median(run.map_seconds for run in own),
                _median([run.exchange_seconds for run in own]),
                median(run.reduce_seconds for run in own),
                own[-1].redundancy,
                _median([run.predicted_seconds for run in own]),
                sorted({code for run in own for code in run.fallbacks}),
                sent[peer] / sent[side] if peer and sent[side] else None,
                _median([run.reported_saving for run in own]),
            )
            for side, own in sides.items()
        ]
    return rows


def table(rows: Sequence[RaceResult]) -> str:
    """Lay the rows out as aligned text under a header, with `-` for a figure that is unknown."""

    def shown(value: float | None, form: str = "{:.1f}") -> str:
        return "-" if value is None else form.format(value)

    headings = ["workload", "side", "r", "median s", "spread", "speed-up", "wire", "saving", "reported"]
    headings += ["map", "exchange", "reduce", "fallbacks"]
    cells = [
        [
            row.workload,
            row.side,
            shown(row.redundancy, "{}"),
            shown(row.seconds, "{:.2f}"),
            f"{row.fastest:.1f}-{row.slowest:.1f}",
            shown(row.speedup, "{:.2f}x"),
            format_size(row.wire_bytes),
            shown(row.saving, "{:.2f}x"),
            shown(row.reported_saving, "{:.2f}x"),
            *map(shown, (row.map_seconds, row.exchange_seconds, row.reduce_seconds)),
            " ".join(row.fallbacks),
        ]
        for row in rows
    ]
    return "\n".join(text_table(Table("", headings, cells, 0)))
