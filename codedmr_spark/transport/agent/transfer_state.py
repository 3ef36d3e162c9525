"""What one agent has sent for one shuffle, and which parcels it still awaits."""

import threading
import time
from collections import Counter
from collections.abc import Iterable

from codedmr_spark.transport.messages import Counters, Digest, ParcelStatus, TransferFailure


class TransferState:
    """Shared by the threads that serve requests, fetch and decode."""

    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self._awaited: Counter[Digest] = Counter()
        self._failed: dict[Digest, TransferFailure] = {}
        self._changed = threading.Condition()

    def count(self, wire_bytes: int, payload_bytes: int, *, crossing: bool) -> None:
        """Add to what has been sent. It is `crossing` if it went to another zone."""
        with self._changed:
            old = self.counters
            self.counters = old._replace(
                wire_bytes=old.wire_bytes + wire_bytes,
                coded_bytes=old.coded_bytes + payload_bytes,
                crossing_bytes=old.crossing_bytes + wire_bytes * crossing,
            )

    def expect(self, digests: Iterable[Digest]) -> None:
        """Note that parcels have been ordered. Each must then be settled, once for each time that it is expected."""
        with self._changed:
            if not self.counters.started:
                self.counters = self.counters._replace(started=time.time())
            self._awaited.update(digests)

    def awaited(self) -> list[Digest]:
        """The parcels that are on their way."""
        with self._changed:
            return list(self._awaited)

    def settle(self, digest: Digest, failure: TransferFailure | None = None) -> None:
        """Note that an awaited parcel has arrived, or will not."""
        with self._changed:
            self._awaited[digest] -= 1
            if self._awaited[digest] <= 0:
                del self._awaited[digest]
            if failure:
                self._failed[digest] = failure
            else:
                self.counters = self.counters._replace(ended=time.time())
            self._changed.notify_all()

    def wait(self, digest: Digest, seconds: float) -> ParcelStatus:
        """Wait until a parcel is settled, for at most `seconds`."""
        with self._changed:
            coming = not self._changed.wait_for(lambda: digest not in self._awaited, seconds)
            return ParcelStatus(coming, self._failed.get(digest))
