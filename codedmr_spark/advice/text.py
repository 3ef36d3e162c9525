"""Lay out the advice for a terminal, with the verdict first."""

from collections.abc import Iterator

from codedmr_spark.advice import wording
from codedmr_spark.advice.assessment import Assessment, Ranking
from codedmr_spark.advice.wording import Table, printable

_MOST_SHUFFLES = 20
_WIDEST_CELL = 40


def render_text(ranking: Ranking) -> str:
    """One application in full, or the ranking of several."""
    if len(ranking.applications) == 1:
        lines = list(_application(ranking.applications[0]))
    else:
        lines = [wording.folder_verdict(ranking), "", *_table(wording.ranking_table(ranking)), ""]
        lines.append("Give one log's path for its shuffles, notes and settings, or add --html for those of all.")
    if ranking.skipped:
        lines += ["", *wording.skipped(ranking)]
    return "\n".join(map(printable, lines))


def _application(app: Assessment) -> Iterator[str]:
    yield wording.verdict(app)
    if command := wording.command(app):
        yield f"Run: {command}"
    yield ""
    yield from wording.facts(app)
    if app.shuffles:
        yield ""
        yield from _table(wording.shuffle_table(app, _MOST_SHUFFLES))


def _table(table: Table) -> Iterator[str]:
    lines = [[*map(_shortened, row[:-1]), row[-1]] for row in [table.headings, *table.rows]]
    widths = [max(map(len, cells)) for cells in zip(*lines)]
    yield f"{table.caption}:"
    for line in lines:
        cells = [
            cell.rjust(width) if column < table.figures else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(line, widths))
        ]
        yield "  " + "  ".join(cells).rstrip()


def _shortened(cell: str) -> str:
    cell = printable(cell)
    return cell if len(cell) <= _WIDEST_CELL else cell[: _WIDEST_CELL - 3] + "..."
