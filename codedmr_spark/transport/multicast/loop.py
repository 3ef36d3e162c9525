"""The thread that joins the repair protocol to real sockets.

Each address has its own socket, and a host joins only those of its own groups. Sockets are drained in batches, with
a short nap between light ones, because waking for each datagram costs more than handling it.

The lock guards the protocol's state alone. A burst is read, XORed and sealed with the lock released, and so are
datagrams opened. What arrives is decoded and written on another thread.

Only a genuine datagram changes any state. One with a tag that nobody here knows is dropped unopened and unlogged,
since other groups and applications may share the address.
"""

import ipaddress
import logging
import selectors
import socket
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn

from codedmr_spark.scheme.addressing import address_slot, rank
from codedmr_spark.scheme.assignment import Design
from codedmr_spark.transport.logs import DropLog, DropReason, tolerating
from codedmr_spark.transport.messages import Address, AgentConfig, Channel, Meter
from codedmr_spark.transport.multicast import datagrams, trace
from codedmr_spark.transport.multicast.batches import batch_reader
from codedmr_spark.transport.multicast.callbacks import CallbackQueue
from codedmr_spark.transport.multicast.congestion import Pacer
from codedmr_spark.transport.multicast.datagrams import POLL, DatagramRun
from codedmr_spark.transport.multicast.repair import Incoming, Outgoing, PollFilter, Sender
from codedmr_spark.transport.multicast.sockets import Transmitter, granted_buffer, joined, pieces_in_buffer

_log = logging.getLogger(__name__)

_NAP_SECONDS = 0.002
_LIGHT_BATCH = 64
_LINGER_SECONDS = 30.0
_REMEMBERED_ENDS = 4096

FORGED = DropReason("datagrams that were forged, damaged or of a wrong size", logging.WARNING)
STALE = DropReason("polls and acks that were late, repeated or replayed", logging.INFO)
STRAY = DropReason("datagrams of no message that is sent or awaited here", logging.DEBUG)


def group_address(channel: Channel, members: Sequence[int], design: Design | None = None) -> str:
    """The multicast address of a group of the design. With no design, groups of one size take the pool in turn."""
    slot = address_slot(design, members, channel.addresses) if design else rank(members) % channel.addresses
    return str(ipaddress.IPv4Address(channel.first_address + slot))


class Reception(NamedTuple):
    """A message that this server awaits, as the group's `member`.

    `deliver(offset, data)` gets its bytes in order. `on_end` then gets the error that ended it early, if any.
    """

    shuffle: int
    sender: Address
    tag: int
    member: int
    size: int
    deliver: Callable[[int, bytearray], None]
    on_end: Callable[[OSError | None], None]


class _Receiving:
    def __init__(
        self, reception: Reception, piece: int, room: int, on_data: Callable[["_Receiving", int, bytearray], None]
    ) -> None:
        self.reception, self.room = reception, room
        self.incoming = Incoming(reception.tag, reception.member, reception.size, piece, partial(on_data, self))
        self.polls = PollFilter()
        self.heard_at = time.monotonic()
        self.failure: OSError | None = None
        """Why its data could not be delivered."""


class _Ended(NamedTuple):
    shuffle: int
    member: int
    polls: PollFilter


@dataclass
class _Route:
    transmitter: Transmitter
    target: tuple[str, int]
    hosts: list[str]
    to_this_host: bool
    counted: int = 0


class MulticastLoop:
    """Sends and receives all of an agent's multicast messages. `drops` counts the datagrams that it refused."""

    def __init__(self, me: Address, config: AgentConfig, pacer: Pacer, meter: Meter) -> None:
        self._me, self._secret, self._ports, self._pacer, self._meter = me, config.key, config.port_range, pacer, meter
        self.buffer_bytes = granted_buffer(config.socket_buffer)
        self._reader = batch_reader()
        self.drops = DropLog(_log)
        self._lock = threading.RLock()
        self._sender = Sender()
        self._callbacks = CallbackQueue()
        self._routes: dict[int, _Route] = {}
        self._receiving: dict[int, _Receiving] = {}
        self._ended: OrderedDict[int, _Ended] = OrderedDict()
        self._transmitters: dict[str, Transmitter] = {}
        self._groups: dict[tuple[str, int, str], socket.socket] = {}
        self._busy_at = 0.0
        self._selector = selectors.DefaultSelector()
        self._waker, woken = socket.socketpair()
        for end in self._waker, woken:
            end.setblocking(False)
        self._selector.register(woken, selectors.EVENT_READ, lambda: len(woken.recv(4096)))
        threading.Thread(target=self._run, name="multicast", daemon=True).start()

    def send(self, channel: Channel, address: str, message: Outgoing, senders: int) -> None:
        """Queue a message for the group at `address`. `senders` is how many servers share the network meanwhile."""
        on_end = message.on_end

        def end() -> None:
            del self._routes[message.tag]
            on_end()

        hosts = [peer.host for peer in message.receivers.values() if isinstance(peer, Address)]
        near = channel.loopback or self._me.host in hosts
        with self._lock:
            if message.tag in self._routes:
                return
            target = (address, channel.port)
            transmitter = self._transmitter(channel)
            self._routes[message.tag] = _Route(transmitter, target, hosts, near)
            message.on_end, message.reply_to = end, transmitter.sock.getsockname()
            self._sender.add(message)
            self._sender.window.senders = senders
        self._wake()

    def expect(self, channel: Channel, address: str, reception: Reception) -> None:
        """Join the group at `address`, and await one of its messages."""
        key = (address, channel.port, self._interface(channel))
        trace.event(reception.shuffle, reception.tag, "awaited from %s on %s", reception.sender, key[0])
        room = pieces_in_buffer(self.buffer_bytes, channel.piece)
        with self._lock:
            self._busy_at = time.monotonic()
            self._receiving[reception.tag] = _Receiving(reception, channel.piece, room, self._queue_data)
            try:
                if key not in self._groups:
                    answers = self._transmitter(channel).sock
                    sock = self._groups[key] = joined(*key, self.buffer_bytes)
                    self._selector.register(sock, selectors.EVENT_READ, lambda: self._receive(sock, answers))
            except OSError as error:
                self.finish(reception.tag, error)
        self._wake()

    def still_sending(self, tags: Sequence[int], receiver: Address) -> list[int]:
        """Those of the messages that are yet to reach `receiver`, and have not given up on it."""
        with self._lock:
            messages = filter(None, map(self._sender.messages.get, tags))
            return [each.tag for each in messages if any(one.peer == receiver for one in each.listeners.values())]

    def silent(self, seconds: float) -> dict[Address, list[Reception]]:
        """What is awaited from each sender, of the messages not heard for `seconds`, oldest first."""
        found: dict[Address, list[Reception]] = {}
        with self._lock:
            for each in self._receiving.values():
                if time.monotonic() - each.heard_at > seconds:
                    found.setdefault(each.reception.sender, []).append(each.reception)
        return found

    def finish(self, tag: int, error: OSError | None) -> None:
        """End a reception. Later polls for it are told that nothing more is wanted."""
        with self._lock:
            if receiving := self._receiving.pop(tag, None):
                reception, self._busy_at = receiving.reception, time.monotonic()
                trace.event(reception.shuffle, tag, "its reception ended: %s", error or "whole")
                self._ended[tag] = _Ended(reception.shuffle, reception.member, receiving.polls)
                if len(self._ended) > _REMEMBERED_ENDS:
                    self._ended.popitem(last=False)
                self._callbacks.add(lambda: reception.on_end(receiving.failure or error))

    def cancel(self, shuffle: int, error: OSError) -> None:
        """End all of a shuffle's messages. When this returns, their callbacks have run."""
        with self._lock:
            for tag in [tag for tag, message in self._sender.messages.items() if message.shuffle == shuffle]:
                self._sender.cancel(tag)
            for tag in [tag for tag, each in self._receiving.items() if each.reception.shuffle == shuffle]:
                self.finish(tag, error)
        self._callbacks.drain()

    def _wake(self) -> None:
        with tolerating(BlockingIOError, _log, "the multicast loop has been woken already", logging.DEBUG):
            self._waker.send(b".")

    def _interface(self, channel: Channel) -> str:
        return "127.0.0.1" if channel.loopback else self._me.host

    def _transmitter(self, channel: Channel) -> Transmitter:
        interface = self._interface(channel)
        if interface not in self._transmitters:
            ports = [port for port in self._ports if port != channel.port]
            self._transmitters[interface] = Transmitter(interface, ports, channel.ttl, self.buffer_bytes)
            sock = self._transmitters[interface].sock
            self._selector.register(sock, selectors.EVENT_READ, lambda: self._receive_acks(sock))
        return self._transmitters[interface]

    def _run(self) -> NoReturn:
        pause = _LINGER_SECONDS
        while True:
            self._callbacks.wait_for_room()
            ready = self._selector.select(pause)
            heard = sum(key.data() for key, _ in ready)
            paced = self._transmit()
            self.drops.flush()
            with self._lock:
                now = time.monotonic()
                if self._receiving:
                    self._busy_at = now
                elif now - self._busy_at >= _LINGER_SECONDS:
                    self._leave_groups()
                pause = max(0.0, min((self._pacer.free_at if paced else self._sender.wake_at()) - now, _LINGER_SECONDS))
            if 0 < heard < _LIGHT_BATCH:
                time.sleep(_NAP_SECONDS)

    def _transmit(self) -> bool:
        """Send what the window allows. True if the rate cap held something back."""
        now = time.monotonic()
        if self._sender.messages and self._pacer.free_at > now:
            return True
        while True:
            with self._lock:
                if not (burst := self._sender.next_burst(now)):
                    return False
                message, route = burst.message, self._routes[burst.message.tag]
            sealed = burst.datagrams(self._secret)
            with self._lock:
                self._sender.leaving(burst, time.monotonic())
            written = route.transmitter.send(sealed, route.target, to_this_host=route.to_this_host)
            self._meter(message.shuffle, route.hosts, written, message.payload_sent - route.counted)
            route.counted = message.payload_sent
            if self._pacer.charge(written):
                return True

    def _receive_acks(self, sock: socket.socket) -> int:
        reader = self._reader
        for index, size in enumerate(sizes := reader.read(sock)):
            if datagrams.peek(datagram := reader.datagram(index, size))[0] not in self._routes:
                self.drops.add(STRAY, reader.source(index))
            elif not (ack := datagrams.parse_ack(self._secret, datagram)):
                self.drops.add(FORGED, reader.source(index))
            else:
                ack = ack._replace(held=ack.held + reader.microseconds_held(index))
                with self._lock:
                    is_fresh = self._sender.on_ack(ack, time.monotonic())
                if not is_fresh:
                    self.drops.add(STALE, reader.source(index))
        return len(sizes)

    def _receive(self, sock: socket.socket, answers: socket.socket) -> int:
        reader = self._reader
        sizes = reader.read(sock)
        for run in datagrams.runs(reader.slots, sizes) if sizes else ():
            if run.tag not in self._receiving and (run.first != POLL or run.tag not in self._ended):
                self.drops.add(STRAY, reader.source(run.start), run.length)
            elif run.first != POLL:
                self._take(run)
            elif not (poll := datagrams.parse_poll(self._secret, reader.datagram(run.start, run.size))):
                self.drops.add(FORGED, reader.source(run.start))
            elif not self._answer_poll(poll, reader.microseconds_held(run.start), answers):
                self.drops.add(STALE, reader.source(run.start))
        return len(sizes)

    def _take(self, run: DatagramRun) -> None:
        """Give a run's genuine pieces to their message."""
        if pieces := datagrams.parse_run(self._secret, self._reader.slots, run):
            with self._lock:
                if receiving := self._receiving.get(run.tag):
                    receiving.incoming.add(run.first, pieces)
                    if receiving.incoming.complete:
                        self.finish(run.tag, None)
        elif run.length == 1:
            self.drops.add(FORGED, self._reader.source(run.start))
        else:  # A forgery must not cost its neighbours.
            for n in range(run.length):
                self._take(run._replace(first=run.first + n, start=run.start + n, length=1))

    def _queue_data(self, receiving: _Receiving, offset: int, data: bytearray) -> None:
        def deliver() -> None:
            try:
                if not receiving.failure:
                    receiving.reception.deliver(offset, data)
            except OSError as error:
                receiving.failure = error
                self.finish(receiving.reception.tag, error)

        self._callbacks.add(deliver, len(data))

    def _answer_poll(self, poll: datagrams.Poll, held: int, answers: socket.socket) -> bool:
        """Ack a genuine poll. False if it is stale, in which case it is no sign of life either."""
        with self._lock:
            known = self._receiving.get(poll.tag) or self._ended.get(poll.tag)
            if not known or not known.polls.admit(poll):
                return False
            self._busy_at = time.monotonic()
            if isinstance(known, _Ended):
                shuffle, ack = known.shuffle, datagrams.Ack(poll.tag, known.member, poll.burst, datagrams.ALL, 0)
            else:
                known.heard_at = self._busy_at
                shuffle, ack = known.reception.shuffle, known.incoming.ack(poll.burst, known.room)
        try:
            written = answers.sendto(datagrams.pack_ack(self._secret, ack._replace(held=held)), poll.reply_to)
            self._meter(shuffle, poll.reply_to[:1], written, 0)
        except OSError as error:
            trace.event(shuffle, poll.tag, "the ack of burst %d could not be sent: %r", poll.burst, error)
        return True

    def _leave_groups(self) -> None:
        for sock in self._groups.values():
            self._selector.unregister(sock)
            sock.close()
        self._groups.clear()
        self._ended.clear()
