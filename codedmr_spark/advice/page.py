"""Lay out the advice as one HTML page, which has no script and loads nothing."""

from collections.abc import Iterator
from math import ceil, floor, log10

from codedmr_spark.advice import wording
from codedmr_spark.advice.assessment import Assessment, Ranking
from codedmr_spark.advice.wording import format_seconds
from codedmr_spark.tables import html_table, html_text
from codedmr_spark.units import format_rate, format_size

_MOST_SHUFFLES = 100
_MOST_BARS = 10
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 470, 14, 226
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Will coding pay?</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #111827; background: #fff; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1rem; color: #4b5563 } h2 { margin-top: 3rem }
.verdict { font-size: 1.25rem; border-left: 4px solid #0072b2; padding: .25rem 1rem }
code { background: #f3f4f6; padding: .2rem .4rem }
.plots { display: flex; flex-wrap: wrap; gap: 1rem 2rem } figure { flex: 1 1 22rem; margin: 0; max-width: 34rem }
figcaption, caption { font-weight: 600; text-align: left; padding: .5rem 0 }
.key { font-weight: 400; font-size: 13px }
.table { overflow-x: auto } table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem .6rem; border-bottom: 1px solid #e5e7eb }
svg { width: 100%; font-size: 12px } svg text { fill: #4b5563 } line { stroke: #e5e7eb }
polyline { fill: none; stroke: currentColor; stroke-width: 2.5 } rect, circle { fill: currentColor }
.ours { color: #0072b2 } .spark { color: #6b7280 } polyline.spark { stroke-dasharray: 6 4 }
line.given { stroke: #b45309; stroke-width: 1.5 }
</style></head><body><h1>Will coding pay?</h1>"""
_WORDS = """<p class="key"><b>Coding</b> is what codedmr-spark does: it runs the work before a shuffle on several
executors, so that less data crosses the network. <b>Redundancy</b> is how many. The rate of a <b>shared</b> link limits
all hosts together, that of a <b>duplex</b> link what each host sends and receives, and that of an <b>egress</b> link
what each sends. A dot on a curve marks a rate at which a redundancy is advised; point at it for the figures.</p>"""


def render_page(ranking: Ranking) -> str:
    """The verdict, the ranking if there are several applications, and each application with its plots."""
    apps, parts = ranking.applications, [_HEAD]
    if len(apps) > 1:
        parts.append(f'<p class="verdict">{html_text(wording.folder_verdict(ranking))}</p>')
        parts += html_table(wording.ranking_table(ranking), [f"#rank-{rank}" for rank in range(1, len(apps) + 1)])
    for rank, app in enumerate(apps, 1):
        if len(apps) > 1:
            parts.append(f'<h2 id="rank-{rank}">{rank}. {html_text(app.name)}</h2>')
        parts += _application(app)
    parts += [f"<p>{html_text(line)}</p>" for line in wording.skipped(ranking)]
    return "\n".join([*parts, _WORDS, "</body></html>\n"])


def _application(app: Assessment) -> Iterator[str]:
    yield f'<p class="verdict">{html_text(wording.verdict(app))}</p>'
    if command := wording.command(app):
        yield f"<p><code>{html_text(command)}</code></p>"
    yield f"<p>{'<br>'.join(map(html_text, wording.facts(app)))}</p>"
    if app.shuffle_bytes:
        yield '<div class="plots">'
        if app.cluster.servers > 1:
            title = f"Predicted time, on {wording.link(app, with_rate=False)}"
            yield _figure(title, "the quickest choice", "plain Spark", _time_plot(app))
        yield _figure("Bytes written by the largest shuffles", "we could code", "we could not", _bytes_plot(app))
        yield "</div>"
    if app.shuffles:
        yield from html_table(wording.shuffle_table(app, _MOST_SHUFFLES))


def _figure(title: str, ours: str, spark: str, shapes: Iterator[str]) -> str:
    key = f'<div class="key"><span class="ours">■ {ours}</span> &nbsp; <span class="spark">■ {spark}</span></div>'
    plot = f'<svg viewBox="0 0 510 250" role="img" aria-label="{html_text(title)}">{"".join(shapes)}</svg>'
    return f"<figure><figcaption>{html_text(title)}{key}</figcaption>{plot}</figure>"


def _label(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{html_text(text)}</text>'


def _time_plot(app: Assessment) -> Iterator[str]:
    """Time against link rate. Both axes are logarithmic."""
    points = app.curve
    slowest, fastest = points[0].rate, points[-1].rate
    low = floor(log10(max(0.1, min(point.seconds for point in points))))
    high = max(low + 1, ceil(log10(max(0.1, points[0].spark_seconds))))

    def x(rate: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * log10(rate / slowest) / log10(fastest / slowest)

    def y(seconds: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (log10(max(0.1, seconds)) - low) / (high - low)

    for power in range(low, high + 1):
        level = y(10.0**power)
        yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{level:.1f}" y2="{level:.1f}"/>'
        yield _label(_LEFT - 6, level + 4, format_seconds(10.0**power), "end")
    for rate in (slowest * 10**power for power in range(round(log10(fastest / slowest)) + 1)):
        yield f'<line x1="{x(rate):.1f}" x2="{x(rate):.1f}" y1="{_TOP}" y2="{_BOTTOM}"/>'
        yield _label(x(rate), _BOTTOM + 18, format_rate(rate), "middle")
    if (given := app.question.rate) and slowest <= given <= fastest:
        yield f'<line class="given" x1="{x(given):.1f}" x2="{x(given):.1f}" y1="{_TOP}" y2="{_BOTTOM}"/>'
        yield _label(x(given), _TOP - 3, "your link", "middle")
    for style, times in (("ours", [p.seconds for p in points]), ("spark", [p.spark_seconds for p in points])):
        path = " ".join(f"{x(point.rate):.1f},{y(seconds):.1f}" for point, seconds in zip(points, times))
        yield f'<polyline class="{style}" points="{path}"/>'
    for point in points:
        if point.redundancy:
            times_shown = f"{format_seconds(point.seconds)} instead of {format_seconds(point.spark_seconds)}"
            hint = f"<title>{format_rate(point.rate)}, redundancy={point.redundancy}: {times_shown}</title>"
            yield f'<circle class="ours" cx="{x(point.rate):.1f}" cy="{y(point.seconds):.1f}" r="3.5">{hint}</circle>'


def _bytes_plot(app: Assessment) -> Iterator[str]:
    shuffles = wording.largest(app, _MOST_BARS)
    most, left = max(each.shuffle_bytes for each in shuffles), _LEFT + 16
    for place, each in enumerate(shuffles):
        top, width = _TOP + 23 * place, max(1.0, (_RIGHT - left - 20) * each.shuffle_bytes / most)
        style = "spark" if each.reason else "ours"
        yield _label(left - 6, top + 13, f"stage {each.id}", "end")
        yield f'<rect class="{style}" x="{left}" y="{top}" width="{width:.1f}" height="17"/>'
        yield _label(left + width + 6, top + 13, format_size(each.shuffle_bytes), "start")
