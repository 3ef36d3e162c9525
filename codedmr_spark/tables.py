"""Lay out tables for a terminal or a browser, such that any name in them stays text."""

import html
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

_WIDEST_CELL = 40
# Styles are inline, since a notebook has no sheet of ours.
_FIGURE = 'style="text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums"'
_WORDS = 'style="text-align: left"'
_CAPTION = 'style="text-align: left; caption-side: top"'


class Table(NamedTuple):
    """A caption, and rows of text under their headings. The first `figures` columns are set to the right."""

    caption: str
    headings: list[str]
    rows: list[list[str]]
    figures: int


def printable(text: str) -> str:
    """The text, with every character that a terminal or browser might obey spelt as an escape."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def html_text(text: str) -> str:
    """The text as HTML that shows it and does nothing else."""
    return html.escape(printable(text))


def text_table(table: Table) -> Iterator[str]:
    """The lines of a table. Long cells lose their middle, but for the last of each row."""
    lines = [[*map(shortened, row[:-1]), printable(row[-1])] for row in [table.headings, *table.rows]]
    widths = [max(map(len, cells)) for cells in zip(*lines)]
    if table.caption:
        yield printable(table.caption) + ":" * (not table.caption.endswith("."))
    for line in lines:
        cells = [
            cell.rjust(width) if column < table.figures else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(line, widths))
        ]
        yield "  " + "  ".join(cells).rstrip()


def shortened(cell: str) -> str:
    """The text, printable, and with its middle left out if it is long."""
    cell = printable(cell)
    return cell if len(cell) <= _WIDEST_CELL else f"{cell[: _WIDEST_CELL - 21]}...{cell[-18:]}"


def html_table(table: Table, links: Sequence[str] = ()) -> Iterator[str]:
    """The HTML of a table. Each of `links` is the target of one row's first cell after its figures."""

    def row(tag: str, cells: Sequence[str]) -> str:
        styles = [_FIGURE] * table.figures + [_WORDS] * len(cells)
        return f"<tr>{''.join(f'<{tag} {style}>{cell}</{tag}>' for style, cell in zip(styles, cells))}</tr>"

    yield f'<div class="table"><table><caption {_CAPTION}>{html_text(table.caption)}</caption>'
    yield row("th", list(map(html_text, table.headings)))
    for texts, link in zip_longest(table.rows, links):
        cells = list(map(html_text, texts))
        if link:
            cells[table.figures] = f'<a href="{html_text(link)}">{cells[table.figures]}</a>'
        yield row("td", cells)
    yield "</table></div>"


def html_rows(rows: Sequence[tuple[str, str]]) -> str:
    """The HTML of a table with a label and a text in each row."""
    cells = (f"<th {_WORDS}>{html_text(label)}</th><td {_WORDS}>{html_text(text)}</td>" for label, text in rows)
    return f"<table>{''.join(f'<tr>{each}</tr>' for each in cells)}</table>"


def notebook_output(markup: str) -> str:
    """HTML for a notebook's cell, in which dollar signs are not taken for mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
