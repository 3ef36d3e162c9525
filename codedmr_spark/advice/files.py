"""Find event logs on disk: single files, rolling logs, and folders of either."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from codedmr_spark.errors import CodedError

_PART = re.compile(r"events_([0-9]+)_.*")


class LogError(CodedError):
    """A file that cannot be read as an event log."""


class LogFiles(NamedTuple):
    """One application's log: the file or folder that names it, its parts in order, and what they are known to lack."""

    path: Path
    parts: list[Path]
    notes: tuple[str, ...] = ()


def find_logs(name: str) -> list[LogFiles]:
    """The log of this name, or every candidate for a log beneath the folder of this name."""
    path = Path(name)
    if re.match(r"[a-z][a-z0-9+.-]*://", name):
        raise LogError(f"{name} is a URL. Copy the log to this machine first, as with `hdfs dfs -get`.")
    if not name or not os.path.exists(name):
        raise LogError(f"There is no file or folder {name!r}. Give what Spark wrote in spark.eventLog.dir.")
    if not path.is_dir():
        return [LogFiles(path, [path])]
    if logs := list(_beneath(path)):
        return logs
    raise LogError(f"{name} holds no event log. Run the job with spark.eventLog.enabled=true and spark.eventLog.dir.")


def size_of(name: str) -> int:
    """The bytes on disk of all that `find_logs` finds."""
    return sum(os.path.getsize(part) for log in find_logs(name) for part in log.parts if os.path.isfile(part))


def _beneath(top: Path) -> Iterator[LogFiles]:
    for folder, inner, names in os.walk(top, onerror=_refuse):
        inner[:] = sorted(name for name in inner if not name.startswith("."))
        files = [Path(folder, name) for name in sorted(names) if not name.startswith((".", "appstatus_"))]
        files = list(filter(os.path.isfile, files))
        numbered = [(int(match[1]), file) for file in files if (match := _PART.fullmatch(file.name))]
        if numbered:
            yield _rolling(Path(folder), numbered)
        elif (newest := Path(folder, "eventlog")) in files:  # Databricks names the older parts by their dates.
            yield LogFiles(Path(folder), [*(file for file in files if file.name.startswith("eventlog-")), newest])
        else:
            yield from (LogFiles(file, [file]) for file in files)


def _refuse(error: OSError) -> None:
    raise LogError(f"Cannot list {error.filename}: {error.strerror}. Make it readable, or name a log inside it.")


def _rolling(folder: Path, numbered: list[tuple[int, Path]]) -> LogFiles:
    """A compacted part stands for itself and all before it."""
    first, notes = 1, []
    parts = dict(numbered)
    if compacted := [(number, file) for number, file in numbered if file.suffix == ".compact"]:
        first, parts[first] = max(compacted)
        notes.append("The history server compacted this log, and dropped the jobs that had ended.")
    numbers = sorted(number for number in parts if number >= first)
    if missing := max(numbers, default=0) - first + 1 - len(numbers):
        notes.append(f"This rolling log lacks {missing:,} of its files, so some stages may be missing.")
    return LogFiles(folder, [parts[number] for number in numbers], tuple(notes))
