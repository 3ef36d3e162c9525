"""Carry out orders: send and decode messages, and fetch what travels uncoded.

Every parcel that an order names ends up either whole in the store or failed with a cause. Nothing here can fail a
job, since a reducer fetches for itself whatever did not arrive.
"""

import errno
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from codedmr_spark.exchange.agent.transfer_state import Account, TransferState
from codedmr_spark.exchange.messages import Address, Channel, Fallback, FetchOrder, GroupOrder, ShuffleSpec, Stream
from codedmr_spark.exchange.multicast.loop import MulticastLoop, Reception
from codedmr_spark.exchange.multicast.repair import Incoming, Outgoing
from codedmr_spark.exchange.rpc.connection import Client
from codedmr_spark.exchange.storage.fetch import download
from codedmr_spark.exchange.storage.groups import GroupMember
from codedmr_spark.exchange.storage.store import Assembly, ShuffleStore

_FETCHERS = 4
_SILENCE_SECONDS = 1.0
_HALTED = "no job was using the shuffle"


def _fallback(error: OSError, code: str, what: str) -> Fallback:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return Fallback("disk-full", "A server had no room for blocks that it received, so reducers fetched them.")
    return Fallback(code, f"{what} ({error}), so reducers fetched its blocks.")


class Transfers:
    def __init__(self, me: Address, store: str, client: Client, ledger: TransferState, pump: MulticastLoop) -> None:
        self._me, self._store, self._client, self._ledger, self._pump = me, store, client, ledger, pump
        self._fetchers = ThreadPoolExecutor(_FETCHERS, "fetch")
        threading.Thread(target=self._watch, name="watch", daemon=True).start()

    def start(self, spec: ShuffleSpec, groups: list[GroupOrder], fetches: list[FetchOrder]) -> None:
        shelf, account = ShuffleStore(self._store, spec.shuffle), self._ledger.open(spec.shuffle)
        shelf.create()
        for order in groups:
            if order.tag not in account.joined:  # A request may come twice.
                account.joined.add(order.tag)
                self._join(spec, account, order, GroupMember(shelf, order, spec.roster.index(self._me)))
        for fetch in fetches:
            self._ledger.expect(account, [fetch.parcel.digest])
            self._fetchers.submit(self._fetch, spec.shuffle, account, account.halts, fetch)

    def halt(self, shuffle: int) -> None:
        self._ledger.open(shuffle).halts += 1
        self._pump.cancel(shuffle, InterruptedError(_HALTED))

    def trial(
        self, shuffle: int, roster: list[Address], channel: Channel, streams: list[Stream], timeout: float
    ) -> bool:
        """Take part in messages of zeros. Return, once this agent's own are sent, whether all reached everyone."""
        server, sent, ended = roster.index(self._me), [], threading.Semaphore(0)
        for stream in streams:
            members = [stream.sender, *stream.receivers]
            if server in stream.receivers:
                incoming = Incoming(stream.tag, server, stream.size, channel.piece, lambda *_: None)
                self._pump.expect(channel, members, Reception(shuffle, roster[stream.sender], incoming, lambda _: None))
            elif server == stream.sender:
                receivers: dict[int, object] = {member: roster[member] for member in stream.receivers}
                sent.append(
                    Outgoing(
                        stream.tag, stream.size, channel.piece, receivers, lambda _, n: bytes(n), timeout, ended.release
                    )
                )
                self._pump.send(shuffle, channel, members, sent[-1], len({each.sender for each in streams}))
        for _ in sent:
            ended.acquire()
        return not any(message.dropped for message in sent)

    def _join(self, spec: ShuffleSpec, account: Account, order: GroupOrder, part: GroupMember) -> None:
        peers = [spec.roster[server] for server in order.members]
        assembly = Assembly(part.demand, order.tag, partial(self._ledger.settle, account))
        self._ledger.expect(account, assembly.missing.keys())
        outcomes: list[OSError | None] = []

        def deliver(sender: int, offset: int, chunk: bytes) -> None:
            assembly.write(*part.decode(sender, offset, chunk))

        def on_end(error: OSError | None) -> None:
            outcomes.append(error)
            if len(outcomes) == len(part.senders) and (cause := next(filter(None, outcomes), None)):
                assembly.discard()
                for digest in assembly.missing:
                    self._ledger.settle(account, digest, _fallback(cause, "multicast-failed", "A multicast failed"))

        for sender in part.senders:
            size = part.code.sizes[sender]
            incoming = Incoming(order.tag + sender, part.me, size, spec.channel.piece, partial(deliver, sender))
            self._pump.expect(spec.channel, order.members, Reception(spec.shuffle, peers[sender], incoming, on_end))
        if receivers := part.code.receivers(part.me):
            message = Outgoing(
                order.tag + part.me,
                part.code.sizes[part.me],
                spec.channel.piece,
                {member: peers[member] for member in receivers},
                part.encode,
                self._client.timeout,
            )
            self._pump.send(spec.shuffle, spec.channel, order.members, message, len(spec.roster))

    def _fetch(self, shuffle: int, account: Account, halts: int, order: FetchOrder) -> None:
        digest, size = order.parcel
        failure: OSError = InterruptedError(_HALTED)
        for holder in self._client.doubted_last(order.holders):
            if account.halts != halts:
                break
            try:
                with ShuffleStore(self._store, shuffle).writing(digest) as file:
                    for chunk in download(self._client, holder, shuffle, digest, 0, size):
                        if account.halts != halts:
                            raise InterruptedError(_HALTED)
                        file.write(chunk)
            except OSError as error:
                failure = error
            else:
                self._ledger.settle(account, digest)
                return
        self._ledger.settle(account, digest, _fallback(failure, "prefetch-failed", "A prefetch failed"))

    def _watch(self) -> None:
        """A silent message may just be waiting its turn, so ask its sender. Its order may be late, so ask twice."""
        doubted: set[int] = set()
        while True:
            time.sleep(_SILENCE_SECONDS)
            previously, doubted = doubted, set()
            for sender, receptions in self._pump.silent(2 * _SILENCE_SECONDS).items():
                tags = {reception.message.tag for reception in receptions}
                try:
                    gone = tags - set(self._client.call(sender, "sending", receptions[0].shuffle, list(tags), self._me))
                    cause = TimeoutError(f"{sender} could not reach {self._me}, or lost its order")
                except OSError as error:
                    gone, cause = tags, TimeoutError(f"{sender} does not answer: {error}")
                doubted |= gone
                for tag in gone & previously:
                    self._pump.finish(tag, cause)
