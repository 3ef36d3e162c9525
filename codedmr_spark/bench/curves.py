"""Plot a survey: load against redundancy, and map and job times if it has them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from codedmr_spark.bench.figure import COLORS, figure
from codedmr_spark.scheme.decision import Plan
from codedmr_spark.scheme.survey import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 32
_MOST_SLOWDOWN = 2


def draw_survey(path: Path, title: str, rows: Sequence[Row], advice: Plan | None) -> None:
    """Plot the load at each redundancy to `path`, adding map times if the rows have them and job times if advised."""
    panels: list[Callable[[Axes, Sequence[Row]], None]] = [_load]
    if rows[0].map_time is not None:
        panels += [_map_time, _trade]
    if advice:
        panels.append(partial(_job_time, advice=advice))
    with figure(path, len(panels), title) as axes:
        for panel, ax in zip(panels, axes):
            panel(ax, rows)
            ax.set_ylim(bottom=0)
            if not ax.get_legend():
                ax.legend()


def _curve(ax: "Axes", rows: Sequence[Row], field: str, label: str, color: str, style: str = "o-") -> None:
    points = [(row.redundancy, value) for row in rows if (value := getattr(row, field)) is not None]
    if points:
        style = style[1:] if len(points) > _MOST_MARKERS and style.startswith("o") else style
        ax.plot(*zip(*points), style, label=label, color=COLORS[color])
    ax.set_xlabel("redundancy r")
    ax.locator_params(axis="x", integer=True)


def _load(ax: "Axes", rows: Sequence[Row]) -> None:
    _curve(ax, rows, "conventional", "conventional", "spark", "--")
    _curve(ax, rows, "uncoded", "uncoded", "uncoded")
    _curve(ax, rows, "coded", "coded, many splits", "coded")
    if any(row.equal_segments and row.equal_segments > 1.001 * row.coded for row in rows):
        _curve(ax, rows, "equal_segments", "simulated, equal segments", "other", "x")
        _curve(ax, rows, "uneven_segments", "simulated, uneven segments", "other", "+")
    _curve(ax, rows, "lower_bound", "lower bound", "bound", ":")
    ax.set(title="Shuffle load", ylabel="blocks", ylim=(0, 1.35 * rows[0].conventional or 1))
    ax.legend(loc="upper center", ncols=2)


def _map_time(ax: "Axes", rows: Sequence[Row]) -> None:
    _curve(ax, rows, "map_time", "all splits", "coded")
    _curve(ax, rows, "split_time", "one split", "other")
    ax.set(title="Map time", ylabel="mean time")


def _trade(ax: "Axes", rows: Sequence[Row]) -> None:
    loads, style = [row.coded for row in rows], "o-" if len(rows) <= _MOST_MARKERS else "-"
    ax.plot(loads, [row.map_time or 0 for row in rows], style, label="all splits", color=COLORS["coded"])
    ax.plot(loads, [row.split_time or 0 for row in rows], style, label="one split", color=COLORS["other"])
    ax.set(title="Map time against load", xlabel="coded load, blocks", ylabel="mean time")


def _job_time(ax: "Axes", rows: Sequence[Row], advice: Plan) -> None:
    limit = max(_MOST_SLOWDOWN * advice.spark_seconds, rows[0].job_seconds or 0)
    _curve(ax, [row for row in rows if (row.job_seconds or 0) <= limit], "job_seconds", "coded shuffle", "coded")
    ax.axhline(advice.spark_seconds, linestyle="--", label="plain Spark", color=COLORS["spark"])
    if advice.redundancy:
        ax.plot(advice.redundancy, advice.seconds, "*", markersize=13, label="recommended", color=COLORS["other"])
    ax.set(title="Predicted job time", ylabel="seconds")
