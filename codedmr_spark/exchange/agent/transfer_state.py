"""What one agent has counted, and which parcels it still awaits."""

import os
import threading
import time
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

from codedmr_spark.exchange.messages import Counters, Digest, Fallback


@dataclass
class Account:
    """One shuffle's entry. `halts` lets work that was ordered before a halt tell that it is stale."""

    coded_bytes: int = 0
    wire_bytes: int = 0
    started: float = 0.0
    ended: float = 0.0
    halts: int = 0
    joined: set[int] = field(default_factory=set)
    awaited: Counter[Digest] = field(default_factory=Counter)
    failed: dict[Digest, Fallback] = field(default_factory=dict)


class TransferState:
    def __init__(self, inherited: Container[str]) -> None:
        """`inherited` names the shuffles that an earlier run of this agent had begun."""
        self._inherited = inherited
        self._run = os.urandom(8).hex()
        self._accounts: dict[int, Account] = {}
        self._changed = threading.Condition()

    def open(self, shuffle: int) -> Account:
        with self._changed:
            return self._accounts.setdefault(shuffle, Account())

    def close(self, shuffle: int) -> None:
        with self._changed:
            self._accounts.pop(shuffle, None)

    def count(self, shuffle: int, wire_bytes: int, payload_bytes: int = 0) -> None:
        with self._changed:
            if account := self._accounts.get(shuffle):
                account.wire_bytes += wire_bytes
                account.coded_bytes += payload_bytes

    def counters(self, shuffle: int) -> Counters:
        account = self._accounts.get(shuffle, Account())
        return Counters(
            self._run,
            account.coded_bytes,
            account.wire_bytes,
            account.started,
            account.ended,
            str(shuffle) in self._inherited,
        )

    def expect(self, account: Account, digests: Iterable[Digest]) -> None:
        with self._changed:
            account.started = account.started or time.time()
            account.awaited.update(digests)

    def awaited(self, shuffle: int) -> list[Digest]:
        with self._changed:
            return list(self.open(shuffle).awaited)

    def settle(self, account: Account, digest: Digest, failure: Fallback | None = None) -> None:
        """An awaited parcel has arrived, or will not."""
        with self._changed:
            account.awaited[digest] -= 1
            if account.awaited[digest] <= 0:
                del account.awaited[digest]
            if failure:
                account.failed[digest] = failure
            else:
                account.ended = time.time()
            self._changed.notify_all()

    def wait(self, shuffle: int, digest: Digest, seconds: float) -> tuple[bool, Fallback | None]:
        """Whether the parcel is still on its way after `seconds`, and why it failed if it did."""
        with self._changed:
            account = self.open(shuffle)
            coming = not self._changed.wait_for(lambda: digest not in account.awaited, seconds)
            return coming, account.failed.get(digest)
