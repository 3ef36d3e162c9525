"""Join a group's order to the parcels on this server's disk: read them to encode, and write what is decoded."""

import logging
import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

from codedmr_spark.scheme.coding import Code
from codedmr_spark.transport.encoding import Malformed
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Digest, GroupOrder, ParcelRef
from codedmr_spark.transport.storage.checks import check_parcel
from codedmr_spark.transport.storage.store import ShuffleStore, private

_log = logging.getLogger(__name__)


class Demand:
    """Parcels laid end to end: what one member of a group lacks."""

    def __init__(self, store: ShuffleStore, parcels: Sequence[ParcelRef]) -> None:
        self.store = store
        self.parcels = parcels
        self._starts = [0, *accumulate([parcel.size for parcel in parcels])]
        self.size = self._starts[-1]

    def read(self, offset: int, size: int) -> bytes:
        """Read a range, which may cover several parcels."""
        return b"".join(self.store.read(parcel.digest, at, count) for parcel, at, count in self.spans(offset, size))

    def spans(self, offset: int, size: int) -> Iterator[tuple[ParcelRef, int, int]]:
        """The parcels that a range covers, each with an offset in it and a count."""
        number = bisect_right(self._starts, offset) - 1
        while size:
            count = min(size, self._starts[number + 1] - offset)
            yield self.parcels[number], offset - self._starts[number], count
            offset, size, number = offset + count, size - count, number + 1


class Assembly:
    """Writes a demand whose ranges arrive once each, in any order.

    A parcel that is whole leaves `missing`, and is checked. If it matches its digest it gets its name, and `on_whole`
    is told. If not it is deleted, and `on_failure` is told, or else the log. `run` may move that to another thread.

    With `checks` off, a parcel gets its name unchecked, unless a copy has it already. Its readers check each block.
    """

    def __init__(
        self,
        demand: Demand,
        tag: int,
        on_whole: Callable[[Digest], None] = lambda _: None,
        on_failure: Callable[[Digest, OSError], None] | None = None,
        run: Callable[[Callable[[], None]], None] = lambda check: check(),
        *,
        checks: bool = True,
    ) -> None:
        self._demand, self._checks = demand, checks
        self._tag = tag
        self._on_whole, self._on_failure, self._run = on_whole, on_failure or self._log_failure, run
        self.missing = {parcel.digest: parcel.size for parcel in demand.parcels}

    def write(self, offset: int, data: bytes | bytearray) -> None:
        """Write a range of the demand, and check each parcel that it completes."""
        rest = memoryview(data)
        for parcel, at, count in self._demand.spans(offset, len(data)):
            with open(private(self._scratch(parcel.digest), os.O_WRONLY | os.O_CREAT), "wb") as file:
                file.seek(at)
                file.write(rest[:count])
            rest = rest[count:]
            self.missing[parcel.digest] -= count
            if not self.missing[parcel.digest]:
                del self.missing[parcel.digest]
                self._run(partial(self._name_if_right, parcel))

    def conclude(self) -> None:
        """Check the parcels that earlier assemblies of this demand had begun. One with a gap fails."""
        for parcel in self._demand.parcels:
            if parcel.digest in self.missing and os.path.exists(self._scratch(parcel.digest)):
                del self.missing[parcel.digest]
                self._run(partial(self._name_if_right, parcel))

    def discard(self) -> None:
        """Delete what has been written of the parcels that are not whole."""
        for digest in self.missing:
            self._delete(digest)

    def _name_if_right(self, parcel: ParcelRef) -> None:
        try:
            if self._checks:
                with open(self._scratch(parcel.digest), "rb") as file:
                    check_parcel(file, parcel)
            if self._checks or not self._demand.store.has(parcel.digest):
                os.replace(self._scratch(parcel.digest), self._demand.store.path(parcel.digest))
            else:
                self._delete(parcel.digest)
        except OSError as error:
            self._delete(parcel.digest)
            self._on_failure(parcel.digest, error)
        else:
            self._on_whole(parcel.digest)

    def _delete(self, digest: Digest) -> None:
        with tolerating(OSError, _log, f"part of a parcel is left in {self._scratch(digest)}"):
            Path(self._scratch(digest)).unlink(missing_ok=True)

    def _log_failure(self, digest: Digest, error: OSError) -> None:
        _log.warning("shuffle %d: parcel %s is discarded: %r", self._demand.store.shuffle, digest, error)

    def _scratch(self, digest: Digest) -> str:
        return self._demand.store.path(f"{digest}.{self._tag:x}")


class GroupMember:
    """A server's part in a group: the message that it sends, and those that it decodes."""

    def __init__(self, store: ShuffleStore, order: GroupOrder, server: int) -> None:
        if server not in order.members or not 2 <= len(order.members) == len(order.wants):
            raise Malformed("the order is not for a group of this server")
        self.me = order.members.index(server)
        self._demands = [Demand(store, parcels) for parcels in order.wants]
        self.demand = self._demands[self.me]
        self.code = Code([demand.size for demand in self._demands])
        self.senders = [member for member in range(len(order.members)) if self.me in self.code.receivers(member)]

    def encode(self, offset: int, size: int) -> bytearray:
        """A range of this member's message."""
        return self.code.encode(self.me, offset, size, self._read)

    def decode(self, sender: int, offset: int, chunk: bytearray) -> tuple[int, bytearray]:
        """From a range of a sender's message: an offset in this member's demand, and the bytes that belong there."""
        return self.code.decode(sender, self.me, offset, chunk, self._read)

    def _read(self, member: int, offset: int, size: int) -> bytes:
        return self._demands[member].read(offset, size)
