"""The `broadcast` transport: messages go from executors to the driver, and out again as Spark broadcast variables.

Executors still encode and decode. Messages travel in rounds of bounded size. A round that fails leaves parcels
undelivered or damaged, and reducers then fetch those blocks.
"""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from pyspark import Broadcast

from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.coordinator import true_replicas
from codedmr_spark.exchange.coordinator.planning import group_order, plan_lacking
from codedmr_spark.exchange.messages import Counters, GroupOrder, ShuffleSpec
from codedmr_spark.exchange.storage.groups import GroupMember
from codedmr_spark.exchange.storage.store import Assembly, ShuffleStore
from codedmr_spark.scheme.coding import message_sizes
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.cluster.servers import Servers
from codedmr_spark.spark.private.rdds import ManifestShuffle, named
from codedmr_spark.spark.tasks.local_agent import AgentLocator

ROUND_BYTES = 64 << 20


class _Slice(NamedTuple):
    """The same range of each of a group's messages."""

    order: GroupOrder
    offset: int
    size: int
    is_last: bool


def exchange(
    app: Application, servers: Servers, spec: ShuffleSpec, record: ShuffleState, gathered: Sequence[ManifestShuffle]
) -> None:
    sc, worker = app.sc, _Worker(app.cluster.site, spec)
    with named(sc, f"codedmr: map of {record.draft.name}"):
        manifests = [pickle.loads(each) for stage in gathered for each in stage.collect()]
    replicas = versions.by_split(manifests, spec.splits)
    truths = true_replicas(replicas, versions.choose(None, replicas, 0).versions)
    groups = plan_lacking(spec, truths, dict.fromkeys(range(len(spec.roster)), ()))
    started, sent = time.time(), 0

    def on_servers(jobs: dict[int, Callable[[], list[Any]]]) -> list[Any]:
        """A closure for each server, so that each fetches only the broadcasts of its own groups."""
        rdds = [servers.pins.tasks([server]).flatMap(partial(_call, job)) for server, job in jobs.items()]
        return sc.union(rdds).collect() if rdds else []

    with named(sc, f"codedmr: exchange of {record.draft.name}"):
        for slices in _rounds(group_order(group, lambda split: truths[split][0]) for group in groups):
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
    record.count(Counters("broadcast", sent, 0, started, time.time(), False))
    record.note("Spark carried the messages through the driver, and wire_bytes does not include them.")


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
    site: AgentLocator
    spec: ShuffleSpec

    def _shelf(self, server: int) -> ShuffleStore | None:
        """None if Spark ran this task elsewhere, where the parcels are not."""
        here = self.site.open(server)
        return ShuffleStore(here.store, self.spec.shuffle) if here.agent == self.spec.roster[server] else None

    def encode(self, server: int, slices: dict[int, _Slice]) -> list[tuple[int, int, bytes]]:
        if not (shelf := self._shelf(server)):
            return []
        encoded = []
        for number, (order, offset, size, _) in slices.items():
            part = GroupMember(shelf, order, server)
            with suppress(OSError):
                if (size := min(size, part.code.sizes[part.me] - offset)) > 0:
                    encoded.append((number, part.me, part.encode(offset, size)))
        return encoded

    def decode(self, server: int, slices: list[tuple[_Slice, Broadcast[dict[int, bytes]]]]) -> list[None]:
        if not (shelf := self._shelf(server)):
            return []
        for (order, offset, _, is_last), variable in slices:
            part = GroupMember(shelf, order, server)
            assembly = Assembly(part.demand, order.tag)
            try:
                shelf.create()
                for sender in part.senders:
                    if part.code.sizes[sender] > offset:
                        assembly.write(*part.decode(sender, offset, variable.value[sender]))
                if is_last:
                    assembly.conclude()
            except (OSError, KeyError):
                assembly.discard()
        return []
