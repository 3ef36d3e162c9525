"""Carry out one shuffle's orders: send and decode messages, and fetch what travels uncoded.

Every parcel that an order names ends up either in the store, or failed with a cause. Nothing here can fail
a job, since a reducer fetches for itself whatever did not arrive.
"""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from codedmr_spark.transport.agent import broadcasts
from codedmr_spark.transport.agent.transfer_state import TransferState
from codedmr_spark.transport.logs import log_failure
from codedmr_spark.transport.messages import (
    Address,
    Digest,
    FetchOrder,
    GroupOrder,
    ShuffleSpec,
    Spread,
    TransferFailure,
)
from codedmr_spark.transport.multicast.loop import MulticastLoop, Reception, group_address
from codedmr_spark.transport.multicast.repair import Outgoing
from codedmr_spark.transport.rpc.peers import Peers
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.checks import Damaged, write_parcel
from codedmr_spark.transport.storage.fetch import download
from codedmr_spark.transport.storage.groups import Assembly, GroupMember
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

_HALTED = "no job was using the shuffle"


class Transports(NamedTuple):
    """An agent's ways to other agents, which all its shuffles share."""

    peers: Peers
    multicast: MulticastLoop
    fetchers: ThreadPoolExecutor
    checker: ThreadPoolExecutor
    """One thread, which checks broadcasts in order. A large one would hold up decoding, and so the acks."""


class Transfers:
    """Moves one shuffle's parcels to and from this server."""

    def __init__(self, shuffle: int, store: ShuffleStore, state: TransferState, transports: Transports) -> None:
        self._shuffle, self._store, self._state = shuffle, store, state
        self._peers, self._multicast, self._fetchers, self._checker = transports
        self._joined: set[int] = set()
        self._halts = 0
        """Lets a fetch that was ordered before a halt tell that it is stale."""

    def start(self, spec: ShuffleSpec, groups: list[GroupOrder], fetches: list[FetchOrder]) -> None:
        """Begin to carry out orders, and return at once."""
        self._store.create()
        server = spec.roster.index(self._peers.me)
        for order in groups:
            if order.tag not in self._joined:  # A request may come twice.
                self._joined.add(order.tag)
                self._join(spec, order, GroupMember(self._store, order, server))
        for fetch in fetches:
            self._state.expect([fetch.parcel.digest])
            future = self._fetchers.submit(self._fetch, fetch, self._halts)
            log_failure(future, _log, f"shuffle {self._shuffle}: the fetch of {fetch.parcel.digest} broke")

    def spread(self, spec: ShuffleSpec, order: Spread) -> None:
        """Begin to send a broadcast, or to receive it."""
        if order.tag in self._joined:
            return
        self._joined.add(order.tag)
        self._store.create()
        if spec.roster[order.sender] == (me := self._peers.me):
            broadcasts.send(order, spec, self._store, self._multicast, self._peers.client.timeout)
        else:
            broadcasts.hear(order, spec, me, self._store, self._state, self._multicast, self._check_later)

    def halt(self) -> None:
        """Fail all that has been ordered and has not arrived."""
        self._halts += 1
        self._multicast.cancel(self._shuffle, InterruptedError(_HALTED))
        self._checker.submit(lambda: None).result()  # So that no broadcast gets its name after the halt.

    def _join(self, spec: ShuffleSpec, order: GroupOrder, member: GroupMember) -> None:
        agents = [spec.roster[server] for server in order.members]

        def on_failure(digest: Digest, error: OSError) -> None:
            self._fail(digest, _failure(error, by_multicast=False))

        # Datagrams are genuine, so only a member's disk can spoil a parcel. Its reducer finds that, and fetches.
        assembly = Assembly(member.demand, order.tag, self._state.settle, on_failure, checks=False)
        self._state.expect(assembly.missing.keys())
        address = group_address(spec.channel, order.members, spec.design)
        outcomes: list[OSError | None] = []

        def decode(sender: int, offset: int, chunk: bytearray) -> None:
            room.check_room_for_spare(self._store, len(chunk))
            assembly.write(*member.decode(sender, offset, chunk))

        def on_end(error: OSError | None) -> None:
            outcomes.append(error)
            if len(outcomes) == len(member.senders) and (cause := next(filter(None, outcomes), None)):
                assembly.discard()
                for digest in assembly.missing:
                    self._fail(digest, _failure(cause, by_multicast=True))

        for sender in member.senders:
            tag, size = order.tag + sender, member.code.sizes[sender]
            reception = Reception(self._shuffle, agents[sender], tag, member.me, size, partial(decode, sender), on_end)
            self._multicast.expect(spec.channel, address, reception)
        if receivers := member.code.receivers(member.me):
            message = Outgoing(
                order.tag + member.me,
                member.code.sizes[member.me],
                spec.channel.piece,
                {receiver: agents[receiver] for receiver in receivers},
                member.encode,
                self._peers.client.timeout,
                shuffle=self._shuffle,
            )
            self._multicast.send(spec.channel, address, message, len(spec.roster))

    def _check_later(self, check: Callable[[], None]) -> None:
        log_failure(self._checker.submit(check), _log, f"shuffle {self._shuffle}: the check of a parcel broke")

    def _fetch(self, order: FetchOrder, halts: int) -> None:
        (digest, size), client = order.parcel, self._peers.client

        def chunks(holder: Address) -> Iterator[bytes]:
            for chunk in download(client, holder, self._shuffle, digest, 0, size):
                if self._halts != halts:
                    raise InterruptedError(_HALTED)
                yield chunk

        # Not the error itself, whose traceback would keep the last chunk until a collection.
        failure = _failure(InterruptedError(_HALTED), by_multicast=False)
        for holder in client.doubted_last(order.holders):
            if self._halts != halts:
                break
            try:
                room.check_room_for_spare(self._store, size)
                with self._store.writing(digest) as file:
                    write_parcel(file, order.parcel, chunks(holder))
            except OSError as error:
                _log.warning("shuffle %d: parcel %s did not come from %s: %r", self._shuffle, digest, holder, error)
                failure = _failure(error, by_multicast=False)
            else:
                self._state.settle(digest)
                return
        self._fail(digest, failure)

    def _fail(self, digest: Digest, failure: TransferFailure) -> None:
        _log.warning("shuffle %d: parcel %s will not arrive: %s", self._shuffle, digest, failure.error)
        self._state.settle(digest, failure)


def _failure(error: OSError, *, by_multicast: bool) -> TransferFailure:
    return TransferFailure(by_multicast, room.is_full(error), str(error), isinstance(error, Damaged))
