"""The thread that joins the repair protocol to real sockets.

Each group has its own address and socket, so a host hears only its own groups. Sockets are drained in batches, with
a short nap between light ones, because waking for each datagram costs more than handling it. Callbacks run with the
pump's lock held.
"""

import ipaddress
import selectors
import socket
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import comb

from codedmr_spark.exchange.messages import Address, Channel
from codedmr_spark.exchange.multicast import datagrams
from codedmr_spark.exchange.multicast.congestion import Pacer
from codedmr_spark.exchange.multicast.datagrams import HEAD, MAX_DATAGRAM, POLL
from codedmr_spark.exchange.multicast.repair import Incoming, Outgoing, Sender
from codedmr_spark.exchange.multicast.sockets import Transmitter, joined, microseconds_held

_NAP_SECONDS = 0.002
_LIGHT_BATCH, _LARGEST_BATCH = 64, 256
_LINGER_SECONDS = 30.0
_REMEMBERED_ENDS = 4096


def group_address(channel: Channel, members: Sequence[int]) -> str:
    """Groups of one size get distinct addresses for as long as the pool lasts."""
    rank = sum(comb(server, place) for place, server in enumerate(sorted(members), 1))
    return str(ipaddress.IPv4Address(channel.first_address + rank % channel.addresses))


@dataclass
class Reception:
    """An awaited message. `on_end` gets the error that ended it early, if any."""

    shuffle: int
    sender: Address
    message: Incoming
    on_end: Callable[[OSError | None], None]
    heard_at: float = 0.0


@dataclass
class _Route:
    shuffle: int
    transmitter: Transmitter
    target: tuple[str, int]
    to_this_host: bool
    counted: int = 0


class MulticastLoop:
    def __init__(
        self, me: Address, secret: bytes, ports: Sequence[int], pacer: Pacer, meter: Callable[[int, int, int], None]
    ) -> None:
        """`meter(shuffle, wire_bytes, payload_bytes)` counts what is sent."""
        self._me, self._secret, self._ports, self._pacer, self._meter = me, secret, ports, pacer, meter
        self._lock = threading.RLock()
        self._sender = Sender(secret)
        self._routes: dict[int, _Route] = {}
        self._receptions: dict[int, Reception] = {}
        self._ended: OrderedDict[int, tuple[int, int]] = OrderedDict()
        self._transmitters: dict[str, Transmitter] = {}
        self._groups: dict[tuple[str, int, str], socket.socket] = {}
        self._busy_at = 0.0
        self._selector = selectors.DefaultSelector()
        self._bell, ear = socket.socketpair()
        for end in self._bell, ear:
            end.setblocking(False)
        self._selector.register(ear, selectors.EVENT_READ, lambda: len(ear.recv(4096)))
        threading.Thread(target=self._run, name="multicast", daemon=True).start()

    def send(self, shuffle: int, channel: Channel, members: Sequence[int], message: Outgoing, senders: int) -> None:
        on_end = message.on_end

        def end() -> None:
            del self._routes[message.tag]
            on_end()

        near = any(isinstance(peer, Address) and peer.host == self._me.host for peer in message.receivers.values())
        with self._lock:
            if message.tag in self._routes:
                return
            target = (group_address(channel, members), channel.port)
            self._routes[message.tag] = _Route(shuffle, self._transmitter(channel), target, near or channel.loopback)
            message.on_end = end
            self._sender.add(message)
            self._sender.window.senders = senders
        with suppress(BlockingIOError):
            self._bell.send(b".")

    def expect(self, channel: Channel, members: Sequence[int], reception: Reception) -> None:
        key = (group_address(channel, members), channel.port, self._interface(channel))
        with self._lock:
            reception.heard_at = self._busy_at = time.monotonic()
            self._receptions[reception.message.tag] = reception
            try:
                if key not in self._groups:
                    answers = self._transmitter(channel).sock
                    sock = self._groups[key] = joined(*key)
                    self._selector.register(sock, selectors.EVENT_READ, lambda: self._hear(sock, answers))
            except OSError as error:
                self.finish(reception.message.tag, error)
        with suppress(BlockingIOError):
            self._bell.send(b".")

    def still_sending(self, tags: Sequence[int], receiver: Address) -> list[int]:
        with self._lock:
            messages = filter(None, map(self._sender.messages.get, tags))
            return [each.tag for each in messages if any(one.peer == receiver for one in each.listeners.values())]

    def silent(self, seconds: float) -> dict[Address, list[Reception]]:
        """What is awaited from each sender, of the messages not heard for `seconds`."""
        found: dict[Address, list[Reception]] = {}
        with self._lock:
            for reception in self._receptions.values():
                if time.monotonic() - reception.heard_at > seconds:
                    found.setdefault(reception.sender, []).append(reception)
        return found

    def finish(self, tag: int, error: OSError | None) -> None:
        """End a reception. Later polls for it are told that nothing more is wanted."""
        with self._lock:
            if reception := self._receptions.pop(tag, None):
                self._ended[tag] = (reception.shuffle, reception.message.member)
                if len(self._ended) > _REMEMBERED_ENDS:
                    self._ended.popitem(last=False)
                reception.on_end(error)

    def cancel(self, shuffle: int, error: OSError) -> None:
        with self._lock:
            for tag in [tag for tag, route in self._routes.items() if route.shuffle == shuffle]:
                self._sender.cancel(tag)
            for tag in [tag for tag, reception in self._receptions.items() if reception.shuffle == shuffle]:
                self.finish(tag, error)

    def _interface(self, channel: Channel) -> str:
        return "127.0.0.1" if channel.loopback else self._me.host

    def _transmitter(self, channel: Channel) -> Transmitter:
        interface = self._interface(channel)
        if interface not in self._transmitters:
            ports = [port for port in self._ports if port != channel.port]
            sock = self._transmitters.setdefault(interface, Transmitter(interface, ports, channel.ttl)).sock
            self._selector.register(sock, selectors.EVENT_READ, lambda: self._hear_acks(sock))
        return self._transmitters[interface]

    def _run(self) -> None:
        pause = _LINGER_SECONDS
        while True:
            ready = self._selector.select(pause)
            with self._lock:
                heard = sum(key.data() for key, _ in ready)
                paced = self._transmit()
                now = time.monotonic()
                if self._receptions or heard:
                    self._busy_at = now
                elif now - self._busy_at >= _LINGER_SECONDS:
                    self._leave_groups()
                pause = max(0.0, min((self._pacer.free_at if paced else self._sender.wake_at()) - now, _LINGER_SECONDS))
            if 0 < heard < _LIGHT_BATCH:
                time.sleep(_NAP_SECONDS)

    def _transmit(self) -> bool:
        """Send what the window allows. True if the rate cap held something back."""
        if self._sender.messages and self._pacer.free_at > time.monotonic():
            return True
        for message, burst in self._sender.step(time.monotonic()):
            route = self._routes[message.tag]
            written = route.transmitter.send(burst, route.target, to_this_host=route.to_this_host)
            self._meter(route.shuffle, written, message.payload_sent - route.counted)
            route.counted = message.payload_sent
            if self._pacer.charge(written):
                return True
        return False

    def _hear_acks(self, sock: socket.socket) -> int:
        for count in range(_LARGEST_BATCH):
            try:
                ack = datagrams.parse_ack(self._secret, sock.recv(MAX_DATAGRAM))
            except OSError:
                return count
            if ack:
                self._sender.on_ack(ack._replace(held=ack.held + microseconds_held(sock)), time.monotonic())
        return _LARGEST_BATCH

    def _hear(self, sock: socket.socket, answers: socket.socket) -> int:
        for count in range(_LARGEST_BATCH):
            try:
                datagram, source = sock.recvfrom(MAX_DATAGRAM)
            except OSError:
                return count
            if len(datagram) < HEAD.size:
                continue
            tag, number = HEAD.unpack_from(datagram)
            if number == POLL:
                self._answer(tag, datagram, microseconds_held(sock), answers, source)
            elif reception := self._receptions.get(tag):
                try:
                    reception.message.add(number, datagram[HEAD.size :])
                except OSError as error:
                    self.finish(tag, error)
                if reception.message.complete:
                    self.finish(tag, None)
        return _LARGEST_BATCH

    def _answer(self, tag: int, poll: bytes, held: int, answers: socket.socket, source: tuple[str, int]) -> None:
        reception = self._receptions.get(tag)
        if not (reception or tag in self._ended) or (burst := datagrams.parse_poll(self._secret, poll)) is None:
            return
        if reception:
            reception.heard_at = time.monotonic()
            shuffle, ack = reception.shuffle, reception.message.ack(burst)
        else:
            shuffle, member = self._ended[tag]
            ack = datagrams.Ack(tag, member, burst, datagrams.ALL, 0)
        packed = datagrams.pack_ack(self._secret, ack._replace(held=held))
        with suppress(OSError):
            self._meter(shuffle, answers.sendto(packed, source), 0)

    def _leave_groups(self) -> None:
        for sock in self._groups.values():
            self._selector.unregister(sock)
            sock.close()
        self._groups.clear()
        self._ended.clear()
