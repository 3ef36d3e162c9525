"""Find event logs on disk: single files, rolling logs, and folders of either."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from codedmr_spark.errors import CodedError

_PART = re.compile(r"events_([0-9]+)_([^.]*).*")
"""A part of a rolling log, with its number and its application."""


class LogError(CodedError):
    """A file that cannot be read as an event log."""


class LogFiles(NamedTuple):
    """One application's log: the file or folder that names it, its parts in order, and what they are known to lack."""

    path: Path
    parts: list[Path]
    notes: tuple[str, ...] = ()


def find_logs(name: str) -> list[LogFiles]:
    """The log of this name, or every candidate for a log beneath the folder of this name."""
    path = Path(name := name.removeprefix("file://"))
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
    seen = set()
    for folder, inner, names in os.walk(top, onerror=_refuse, followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in seen
        seen.add(real)
        inner[:] = sorted(name for name in inner if is_new and not name.startswith("."))
        files = [Path(folder, name) for name in sorted(names) if is_new and not name.startswith((".", "appstatus_"))]
        yield from _among(Path(folder), list(filter(os.path.isfile, files)))


def _among(folder: Path, files: list[Path]) -> Iterator[LogFiles]:
    """A rolling log is named by its folder if it has that to itself, and else by one of its parts."""
    if (newest := folder / "eventlog") in files:  # Databricks names the older parts by their dates.
        yield LogFiles(folder, [*(file for file in files if file.name.startswith("eventlog-")), newest])
        return
    rolling = defaultdict(list)
    for file in files:
        if match := _PART.fullmatch(file.name):
            rolling[match[2]].append((int(match[1]), file))
        else:
            yield LogFiles(file, [file])
    for numbered in rolling.values():
        yield _rolling(folder if len(numbered) == len(files) else min(numbered)[1], numbered)


def _refuse(error: OSError) -> None:
    raise LogError(f"Cannot list {error.filename}: {error.strerror}. Make it readable, or name a log inside it.")


def _rolling(path: Path, numbered: list[tuple[int, Path]]) -> LogFiles:
    """A compacted part stands for itself and all before it."""
    first, notes = 1, []
    parts = dict(numbered)
    if compacted := [(number, file) for number, file in numbered if file.suffix == ".compact"]:
        first, parts[first] = max(compacted)
        notes.append("The history server compacted this log, and dropped the jobs that had ended.")
    numbers = sorted(number for number in parts if number >= first)
    if missing := max(numbers, default=0) - first + 1 - len(numbers):
        notes.append(f"This rolling log lacks {missing:,} of its files, so some stages may be missing.")
    return LogFiles(path, [parts[number] for number in numbers], tuple(notes))
