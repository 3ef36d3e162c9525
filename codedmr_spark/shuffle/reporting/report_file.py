"""Keep the file that `spark.codedmr.reports` names: a JSON list of the reports of this process's applications."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_saved: dict[str, dict[str, Sequence[ShuffleReport]]] = {}
"""The reports in each file, by application. A script may start several, one after another."""


def save_reports(path: str, application: str, reports: Sequence[ShuffleReport]) -> None:
    """Write the file anew, with these as the application's reports. A failure is logged, and fails no job."""
    applications = _saved.setdefault(os.path.abspath(path), {})
    applications[application] = reports
    listed = [{"application": key, **json.loads(each.to_json())} for key in applications for each in applications[key]]
    with tolerating(OSError, _log, "The reports could not be written to spark.codedmr.reports"):
        (draft := Path(f"{os.path.realpath(path)}.{os.getpid()}")).write_text(
            json.dumps(listed, indent=2) + "\n", encoding="utf-8"
        )
        draft.replace(os.path.realpath(path))  # A server's file is read while it is written again.
