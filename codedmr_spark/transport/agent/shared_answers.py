"""Work out an answer once for all the threads that want it."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from codedmr_spark.transport.rpc.client import Refused

T = TypeVar("T")


class _Attempt(Generic[T]):
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.outcome: T | OSError | None = None


class SharedAnswer(Generic[T]):
    """The latest answer, which all get who ask with the same key. An answer of None is its asker's alone.

    A refusal may take several timeouts, so all who were waiting for it get it too. Those who come later ask again, and
    those with another key do not wait for it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._attempts: dict[Hashable, _Attempt[T]] = {}

    def get(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """The answer for this key, from `work_out` unless it is known."""
        with self._lock:
            attempt = self._attempts.setdefault(key, _Attempt())
        with attempt.lock:
            if (outcome := attempt.outcome) is None:
                try:
                    outcome = work_out()
                except Refused as refusal:
                    outcome = refusal
                with self._lock:
                    attempt.outcome, latest = outcome, None if isinstance(outcome, OSError) else attempt
                    kept = self._attempts.items()
                    self._attempts = {name: each for name, each in kept if each.outcome is None or each is latest}
            if isinstance(outcome, OSError):
                raise outcome
            return outcome
