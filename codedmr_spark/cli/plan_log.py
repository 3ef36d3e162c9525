"""`codedmr plan --event-log`: check the flags, and print or write the advice."""

import argparse
import json
import os
from pathlib import Path

from codedmr_spark.advice.assessment import Question, assess_path
from codedmr_spark.advice.document import render_document
from codedmr_spark.advice.files import LogError, size_of
from codedmr_spark.advice.page import render_page
from codedmr_spark.advice.text import render_text
from codedmr_spark.cli import progress
from codedmr_spark.errors import CodedError, SettingsError
from codedmr_spark.scheme.decision import Prices
from codedmr_spark.tables import printable
from codedmr_spark.units import parse_rate


def advise(options: argparse.Namespace, prices: Prices | None) -> int:
    """Run the command with the options that `plan` parsed, and return its exit status."""
    question = Question(
        rate=None if options.link_rate is None else parse_rate(options.link_rate, "--link-rate"),
        shape=options.network or "duplex",
        multicast=not options.no_multicast,
        zones=options.zones or 1,
        prices=prices,
        servers=options.servers,
        hosts=options.hosts,
        holders=options.holders,
    )
    if options.html:
        _check_page(options.html)
    try:
        with progress.reading("Reading logs", size_of(options.event_log)) as bar:
            ranking = assess_path(options.event_log, question, bar.advance)
    except LogError as error:
        raise LogError(printable(str(error))) from error
    if options.html:
        try:
            options.html.write_text(render_page(ranking), encoding="utf-8")
        except OSError as error:
            raise CodedError(f"Cannot write the page to {options.html}: {error.strerror}. Name another.") from error
    if options.json:
        print(json.dumps(render_document(ranking), indent=2))
    else:
        print(render_text(ranking) + (f"\n\nWrote {options.html}" if options.html else ""))
    return 0


def _check_page(path: Path) -> None:
    """The ending keeps a slip such as `--html LOG` from overwriting the log."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"--html={str(path)!r} is not the name of a page. End it with .html.")
    if not os.path.isdir(path.parent):
        raise SettingsError(f"--html={str(path)!r} is in a folder that does not exist. Create it, or name another.")
