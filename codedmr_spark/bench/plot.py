"""Plot the results of a race as bars."""

from collections.abc import Sequence
from pathlib import Path

from codedmr_spark.bench.figure import COLORS, figure
from codedmr_spark.bench.results import RaceResult


def plot_race(rows: Sequence[RaceResult], path: Path) -> None:
    """Plot to `path` a panel for each workload, with a bar for each side's median and a line over its spread."""
    workloads = list(dict.fromkeys(row.workload for row in rows))
    with figure(path, len(workloads)) as panels:
        for axes, workload in zip(panels, workloads):
            own = [row for row in rows if row.workload == workload]
            bars = axes.barh(
                [row.side for row in own],
                [row.seconds for row in own],
                xerr=[[row.seconds - row.fastest for row in own], [row.slowest - row.seconds for row in own]],
                color=[COLORS.get(row.side.split()[0], COLORS["other"]) for row in own],
            )
            axes.bar_label(bars, [f"{row.speedup:.2f}x" if row.speedup else "" for row in own], padding=4)
            axes.set(title=workload, xlabel="seconds")
            axes.margins(x=0.15)
            axes.invert_yaxis()
