"""The output folder: whole, or not there.

Each task attempt writes under `_temporary`. Only once the job has succeeded are the winning attempts' files moved up,
and `_SUCCESS` comes last. A folder that exists already is never touched.
"""

import logging
from collections.abc import Iterable
from typing import Any

from codedmr_spark.errors import CodedError
from codedmr_spark.streaming.hadoop import JAVA_ERRORS, Hadoop, explained, java_message

_log = logging.getLogger(__name__)


class Output:
    """A job's output folder, from its creation to its commit or removal. One that exists already is refused."""

    def __init__(self, hadoop: Hadoop, name: str, job_id: str) -> None:
        self._name = name
        self._placed: list[Any] = []
        with explained(f"The output {name} cannot be used"):
            self._folder = hadoop.path(name)
            self._files = self._folder.getFileSystem(hadoop.conf)
            self._pending = self._folder.suffix(f"/_temporary/{job_id}")
            if self._files.exists(self._folder):
                raise CodedError(f"The output {name} exists already. Remove it, or give another -output.")
        self.path: str = self._folder.toString()
        self.pending: str = self._pending.toString()

    def open(self) -> None:
        """Create the folder, and within it the pending one where task attempts write."""
        with explained(f"The output {self._name} cannot be created"):
            if not self._files.mkdirs(self._pending):
                raise CodedError(f"The output {self._name} cannot be created. Check that you may write there.")

    def commit(self, attempts: Iterable[str], marked: bool) -> None:
        """Move these attempts' files into place, drop all others, and write `_SUCCESS` if `marked`."""
        with explained(f"The output {self._name} cannot be completed"):
            for attempt in attempts:
                folder = self._pending.suffix(f"/{attempt}")
                if self._files.exists(folder):
                    self._move(folder, self._folder)
            self._clear_pending()
            if marked:
                self._files.create(self._folder.suffix("/_SUCCESS")).close()

    def discard(self) -> None:
        """Remove what this job wrote, and then the folder unless somebody else has written there."""
        try:
            for path in self._placed:
                self._files.delete(path, True)
            self._clear_pending()
        except JAVA_ERRORS as error:
            _log.warning("The unfinished output %s could not be removed: %s", self._name, java_message(error))
        else:
            self._delete_if_empty(self._folder)

    def _clear_pending(self) -> None:
        self._files.delete(self._pending, True)
        self._delete_if_empty(self._pending.getParent())

    def _delete_if_empty(self, folder: Any) -> None:
        try:
            self._files.delete(folder, False)
        except JAVA_ERRORS as error:  # not empty, if another job has the same output
            _log.debug("A folder of the output %s stays: %s", self._name, java_message(error))

    def _move(self, source: Any, target: Any) -> None:
        for entry in self._files.listStatus(source):
            place = target.suffix("/" + entry.getPath().getName())
            taken = self._files.exists(place)
            if taken and entry.isDirectory():
                self._move(entry.getPath(), place)
            elif taken or not self._files.rename(entry.getPath(), place):
                raise CodedError(f"{place.toString()} cannot be put in place. Check that nothing else writes it.")
            else:
                self._placed.append(place)
