"""Lay out the advice for a terminal, with the verdict first."""

from collections.abc import Iterator

from codedmr_spark.advice import wording
from codedmr_spark.advice.assessment import Assessment, Ranking
from codedmr_spark.tables import printable, text_table

_MOST_SHUFFLES = 20


def render_text(ranking: Ranking) -> str:
    """One application in full, or the ranking of several."""
    if len(ranking.applications) == 1:
        lines = list(_application(ranking.applications[0]))
    else:
        lines = [wording.folder_verdict(ranking), "", *text_table(wording.ranking_table(ranking)), ""]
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
        yield from text_table(wording.shuffle_table(app, _MOST_SHUFFLES))
