"""Keep the file that `spark.codedmr.reports` names: a JSON list of the reports of this process's applications."""

import json
import logging
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from codedmr_spark.shuffle.reporting.broadcasts import BroadcastTally
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_saved: dict[str, dict[str, tuple[Sequence[ShuffleReport], BroadcastTally]]] = {}
"""The reports in each file, by application. A script may start several, one after another."""


def save_reports(path: str, application: str, reports: Sequence[ShuffleReport], broadcasts: BroadcastTally) -> None:
    """Write the file anew, with these as the application's reports. A failure is logged, and fails no job."""
    applications = _saved.setdefault(os.path.abspath(path), {})
    applications[application] = reports, broadcasts
    listed = [
        {"application": key, "application_broadcasts": asdict(tally), **json.loads(each.to_json())}
        for key, (shuffles, tally) in applications.items()
        for each in shuffles
    ]
    with tolerating(OSError, _log, "The reports could not be written to spark.codedmr.reports"):
        (draft := Path(f"{os.path.realpath(path)}.{os.getpid()}")).write_text(
            json.dumps(listed, indent=2) + "\n", encoding="utf-8"
        )
        draft.replace(os.path.realpath(path))  # A server's file is read while it is written again.
