"""The `broadcast` transport: messages go from executors to the driver, and out again as Spark broadcast variables.

Executors still encode and decode. Messages travel in rounds of bounded size. A round that fails leaves parcels
undelivered or damaged, and reducers then fetch those blocks.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from pyspark import Broadcast

from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.jvm.pinning import ManifestShuffle
from codedmr_spark.jvm.rdds import named
from codedmr_spark.scheme.coding import message_sizes
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.transport.coordinator.planning import group_order, plan_lacking
from codedmr_spark.transport.coordinator.selection import Selection
from codedmr_spark.transport.encoding import decode_manifest
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Counters, GroupOrder, ShuffleSpec
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.groups import Assembly, GroupMember
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

ROUND_BYTES = 64 << 20


class _Slice(NamedTuple):
    """The same range of each of a group's messages."""

    order: GroupOrder
    offset: int
    size: int
    is_last: bool


def exchange(
    app: Application, servers: Servers, spec: ShuffleSpec, state: ShuffleState, stages: Sequence[ManifestShuffle]
) -> None:
    """Run the map now, and carry all its messages through the driver."""
    sc, worker = app.sc, _Worker(app.cluster.locator, spec)
    with named(sc, f"codedmr: map of {state.draft.name}"):
        manifests = [decode_manifest(each) for stage in stages for each in stage.collect()]
    chosen = Selection(spec, manifests).chosen
    groups = plan_lacking(spec, chosen, dict.fromkeys(range(len(spec.roster)), ()))
    by_split, started, sent = dict(enumerate(chosen)), time.time(), 0

    def on_servers(jobs: dict[int, Callable[[], list[Any]]]) -> list[Any]:
        """A closure for each server, so that each fetches only the broadcasts of its own groups."""
        rdds = [servers.slots.tasks([server]).flatMap(partial(_call, job)) for server, job in jobs.items()]
        return sc.union(rdds).collect() if rdds else []

    with named(sc, f"codedmr: exchange of {state.draft.name}"):
        for slices in _rounds(group_order(group, by_split) for group in groups):
            shares = {
                k: [n for n, part in enumerate(slices) if k in part.order.members] for k in range(len(spec.roster))
            }
            shares = {server: numbers for server, numbers in shares.items() if numbers}
            messages: list[dict[int, bytes]] = [{} for _ in slices]
            encoders = {k: partial(worker.encode, k, {n: slices[n] for n in share}) for k, share in shares.items()}
            for number, sender, message in on_servers(dict(encoders)):
                messages[number][sender] = message
                sent += len(message)
            variables = [sc.broadcast(each) for each in messages]
            try:
                on_servers(
                    {
                        k: partial(worker.decode, k, [(slices[n], variables[n]) for n in share])
                        for k, share in shares.items()
                    }
                )
            finally:
                for variable in variables:
                    variable.destroy()
    state.count(Counters("broadcast", sent, 0, started, time.time(), False))
    state.note("Spark carried the messages through the driver, and wire_bytes does not include them.")


def _call(job: Callable[[], list[Any]], _: object) -> list[Any]:
    return job()


def _rounds(orders: Iterable[GroupOrder]) -> Iterator[list[_Slice]]:
    slices: list[_Slice] = []
    booked = 0
    for order in orders:
        sizes = message_sizes([sum(parcel.size for parcel in parcels) for parcels in order.wants])
        step = max(1, ROUND_BYTES // len(sizes))
        for offset in range(0, max(sizes), step):
            cost = sum(min(step, max(0, size - offset)) for size in sizes)
            if slices and booked + cost > ROUND_BYTES:
                yield slices
                slices, booked = [], 0
            slices.append(_Slice(order, offset, step, offset + step >= max(sizes)))
            booked += cost
    if slices:
        yield slices


@dataclass(frozen=True)
class _Worker:
    locator: AgentLocator
    spec: ShuffleSpec

    def _store(self, server: int) -> ShuffleStore | None:
        """None if Spark ran this task elsewhere, where the parcels are not."""
        here = self.locator.open(server)
        return ShuffleStore(here.store, self.spec.shuffle) if here.address == self.spec.roster[server] else None

    def encode(self, server: int, slices: dict[int, _Slice]) -> list[tuple[int, int, bytes]]:
        if not (store := self._store(server)):
            return []
        encoded = []
        for number, (order, offset, size, _) in slices.items():
            part = GroupMember(store, order, server)
            with tolerating(OSError, _log, f"shuffle {self.spec.shuffle}: a message cannot be encoded"):
                if (size := min(size, part.code.sizes[part.me] - offset)) > 0:
                    encoded.append((number, part.me, bytes(part.encode(offset, size))))
        return encoded

    def decode(self, server: int, slices: list[tuple[_Slice, Broadcast[dict[int, bytes]]]]) -> list[None]:
        if not (store := self._store(server)):
            return []
        for (order, offset, _, is_last), variable in slices:
            part = GroupMember(store, order, server)
            assembly = Assembly(part.demand, order.tag)
            try:
                store.create()
                room.check_room_for_spare(store, sum(map(len, variable.value.values())))
                for sender in part.senders:
                    if part.code.sizes[sender] > offset:
                        assembly.write(*part.decode(sender, offset, bytearray(variable.value[sender])))
                if is_last:
                    assembly.conclude()
            except (OSError, KeyError) as error:
                _log.warning("shuffle %d: a message cannot be decoded: %r", self.spec.shuffle, error)
                assembly.discard()
        return []
