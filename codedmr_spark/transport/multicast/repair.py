"""Reliable multicast as two state machines that do no I/O: datagrams and the time go in, datagrams come out.

A message is cut into numbered pieces. Its sender multicasts a burst of them, in slices that `congestion` spaces out,
and then a poll, which each receiver answers with an ack of all that it has. Receivers deliver bytes in order and
exactly once, whatever is lost, repeated or reordered. No two polls of a message have the same number, and a receiver
answers only one that is later than all that it has heard, so a replay draws nothing.

    state of a message   moves to     when
    queued               confirming   open messages have few fresh pieces left. An empty burst goes out
    confirming           sending      every receiver has answered that burst, and so has joined the group
    sending              paused       a receiver's first gap has been resent in vain more than once
    paused               sending      the pause, which grows with each such miss, is over
    any                  ended        no receiver is left, its parcels cannot be read, or it is cancelled

    state of a burst     moves to     when
    going out            in flight    it is full, or its message has no more to send now. Its poll goes out
    in flight            in flight    its acks are overdue. Another poll goes out, and no data
    in flight            settled      every receiver has answered its poll or a later one. The pieces of it that any
                                      receiver lacks are then resent, ahead of fresh ones; nothing else causes a resend

    state of a receiver  moves to     when
    listening            done         it acks every piece, or says that it wants no more
    listening            dropped      for the message's timeout it answers no poll, or gains nothing from resends

So a message always ends, and no receiver is blamed for the time that another held it up. `trace` logs each move.
"""

import logging
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from operator import or_
from typing import NamedTuple

from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.transport.multicast import trace
from codedmr_spark.transport.multicast.congestion import CongestionWindow
from codedmr_spark.transport.multicast.datagrams import ALL, MOST_ROOM, SPAN, Ack, Poll, pack_poll, pack_run

_log = logging.getLogger(__name__)

_FEWEST_OPEN, _MOST_OPEN = 4, 32
"""Messages with fresh pieces. A few give a choice of receivers. On a long path, short ones confirm together."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.004, 0.25
_LONGEST_ROUND_TRIP = 1.0
"""Seconds. A longer one tells of a process that was frozen, and not of the path."""
_POLLS_A_TIMEOUT = 16
"""At least, once acks are overdue, so that a few lost polls cannot make a live receiver seem dead."""
_MOST_MISSES = 16
_CODING_BYTES = 256 << 10
"""So much is read and sealed at once, and delivered at once, which makes the cost of each call small."""


@dataclass
class _SentBurst:
    number: int
    sent_at: float
    """When its poll left."""
    pieces: Sequence[int]


@dataclass
class _Receiver:
    peer: object
    gained_at: float = 0.0
    misses: int = 0
    """How often its first gap has been sent in vain since it last gained a piece."""
    burst: int = 0
    base: int = 0
    bits: int = 0

    def lacks(self, piece: int) -> bool:
        return piece >= self.base and not self.bits >> (piece - self.base) & 1


@dataclass(eq=False)
class Outgoing:
    """A message to send. `receivers` maps each member's number to the peer that it stands for."""

    tag: int
    size: int
    piece: int
    receivers: dict[int, object]
    read: Callable[[int, int], bytes | bytearray]
    timeout: float
    on_end: Callable[[], None] = lambda: None
    dropped: list[object] = field(default_factory=list)
    payload_sent: int = 0
    shuffle: int = 0
    reply_to: tuple[str, int] = ("0.0.0.0", 0)
    """Where receivers send their acks. Whoever owns the socket sets it."""

    def __post_init__(self) -> None:
        self.pieces = ceil_div(self.size, self.piece)
        self.listeners = {member: _Receiver(peer) for member, peer in self.receivers.items()}
        self.bursts: deque[_SentBurst] = deque()
        self.repairs: list[int] = []
        self.unpolled: list[int] = []
        """The pieces so far of the burst that is going out."""
        self.next_piece = self.last_burst = self.unanswered = 0
        self.confirmed = False
        self.paused_until = 0.0
        self.unreadable = False
        self._sealed: list[bytes] = []
        """The next fresh pieces, from `_sealed_from` on."""
        self._sealed_from = 0

    def repair(self, lost: Sequence[int], now: float) -> None:
        """Queue lost pieces to be resent.

        Resends that bring nothing may be stuck in a queue, so they get ever rarer.
        """
        self.repairs += lost
        for listener in self.listeners.values():
            if listener.base in lost:
                listener.misses += 1
                if listener.misses > 1:
                    pause = min(_FIRST_PAUSE * 4 ** min(listener.misses - 2, 8), _LONGEST_PAUSE)
                    self.paused_until = max(self.paused_until, now + pause)
                    trace.event(self.shuffle, self.tag, "paused %.3f s: %s gained nothing", pause, listener.peer)

    def is_stalled(self, listener: _Receiver, now: float) -> bool:
        """Whether a receiver has answered no poll, or gained nothing from resends, for the whole timeout."""
        asked_at = next((burst.sent_at for burst in self.bursts if burst.number > listener.burst), now)
        return now - (listener.gained_at if listener.misses > _MOST_MISSES else asked_at) > self.timeout

    def is_ready(self) -> bool:
        """Whether the message has pieces that it may send now."""
        return self.confirmed and not self.paused_until and bool(self.repairs or self.next_piece < self._limit())

    def _limit(self) -> int:
        return min(self.pieces, SPAN + min([listener.base for listener in self.listeners.values()]))

    def take(self, count: int) -> Sequence[int]:
        """Up to `count` pieces to send: repairs first."""
        repairs, self.repairs = self.repairs[:count], self.repairs[count:]
        fresh = range(self.next_piece, min(self._limit(), self.next_piece + count - len(repairs)))
        self.next_piece += len(fresh)
        self.payload_sent = min(self.size, self.next_piece * self.piece)
        return [*sorted(repairs), *fresh] if repairs else fresh

    def datagrams(self, key: bytes, pieces: Sequence[int]) -> list[bytes]:
        """What `take` gave, as datagrams. Fresh pieces are sealed ahead, and repairs are read again."""
        made, repairs = [], bisect_left(pieces, self._sealed_from)
        for _, run in groupby(enumerate(pieces[:repairs]), lambda pair: pair[1] - pair[0]):
            numbers = [number for _, number in run]
            made += self._seal(key, numbers[0], len(numbers))
        if (fresh := len(pieces) - repairs) > (ready := len(self._sealed)):
            self._sealed += self._seal(key, self._sealed_from + ready, max(fresh - ready, _CODING_BYTES // self.piece))
        made += self._sealed[:fresh]
        del self._sealed[:fresh]
        self._sealed_from += fresh
        return made

    def _seal(self, key: bytes, first: int, count: int) -> list[bytes]:
        start = first * self.piece
        return pack_run(key, self.tag, first, self.read(start, min(count * self.piece, self.size - start)), self.piece)


class Burst(NamedTuple):
    """Pieces of a message that are due to be sent. The last slice of a burst has the poll that follows it."""

    message: Outgoing
    pieces: Sequence[int]
    poll: Poll | None

    def datagrams(self, key: bytes) -> list[bytes]:
        """Read and seal the pieces: the dear part of sending, which needs no lock. If it fails, the message ends."""
        try:
            return self.message.datagrams(key, self.pieces) + ([pack_poll(key, self.poll)] if self.poll else [])
        except OSError as error:
            _log.warning("shuffle %d: message %x cannot be read: %r", self.message.shuffle, self.message.tag, error)
            self.message.unreadable = True
            return []


def _trace_resend(message: Outgoing, burst: int, lost: Sequence[int]) -> None:
    for listener in message.listeners.values() if trace.is_on() else ():
        if lacked := [piece for piece in lost if listener.lacks(piece)]:
            text = "will resend pieces %s: %s lacked them after burst %d"
            trace.event(message.shuffle, message.tag, text, lacked, listener.peer, burst)


class Sender:
    """Sends messages roughly in the order given, under one congestion window."""

    def __init__(self) -> None:
        self.window = CongestionWindow()
        self.messages: dict[int, Outgoing] = {}
        self._queued: deque[Outgoing] = deque()
        self._open: list[Outgoing] = []
        self._in_flight = 0
        self._is_waiting = False
        """Whether pacing holds pieces back."""
        self._served: Counter[object] = Counter()

    def add(self, message: Outgoing) -> None:
        """Queue a message."""
        if not self.messages:
            self._served.clear()
        self.messages[message.tag] = message
        self._queued.append(message)

    def cancel(self, tag: int) -> None:
        """End a message, whatever is left of it."""
        if message := self.messages.pop(tag, None):
            is_whole = not message.listeners and not message.dropped
            trace.event(message.shuffle, tag, "delivered" if is_whole else "ended before all its receivers had it")
            self._in_flight -= len(message.unpolled) + sum(len(burst.pieces) for burst in message.bursts)
            if message in self._open:
                self._open.remove(message)
            message.on_end()

    def wake_at(self) -> float:
        """When `next_burst` will have something even if no ack comes."""
        polls = [self._poll_at(message) for message in self._open if message.bursts]
        pauses = [each.paused_until for each in self._open if each.paused_until]
        return min([*polls, *pauses, self.window.free_at if self._is_waiting else float("inf")])

    def next_burst(self, now: float) -> Burst | None:
        """The next slice of a burst that is due, which then counts as sent. Call it until it gives None."""
        self._is_waiting = False
        for message in list(self._open):
            if message.unreadable:  # Its receivers must fetch its parcels from someone else.
                self.cancel(message.tag)
            elif message.paused_until <= now:
                message.paused_until = 0.0
        for overdue in [each for each in self._open if each.bursts and now >= self._poll_at(each)]:
            self._drop_stalled(overdue, now)
            if overdue.tag in self.messages and overdue.bursts:
                overdue.unanswered += 1
                trace.event(overdue.shuffle, overdue.tag, "acks of burst %d are overdue", overdue.last_burst)
                return self._burst(overdue, (), now)
        while self._queued and self._runs_short():
            opened = self._queued.popleft()
            if opened.tag in self.messages:
                if not self._open:
                    self.window.resume(now)
                self.window.receivers = len(opened.listeners)
                self._open.append(opened)
                trace.event(opened.shuffle, opened.tag, "opened, with %d pieces", opened.pieces)
                return self._burst(opened, (), now)
        return self._next_slice(now)

    def leaving(self, burst: Burst, now: float) -> None:
        """Note that a slice is sealed and leaves now, so that the time that took is not mistaken for a queue."""
        if burst.poll and burst.message.bursts and burst.message.bursts[-1].number == burst.poll.burst:
            burst.message.bursts[-1].sent_at = now

    def on_ack(self, ack: Ack, now: float) -> bool:
        """Take a receiver's ack, and settle the bursts that all have now answered. False if it is stale."""
        message = self.messages.get(ack.tag)
        listener = message.listeners.get(ack.member) if message else None
        if not message or not listener or not listener.burst < ack.burst <= message.last_burst:
            return False
        if not listener.burst or (ack.base, ack.bits) != (listener.base, listener.bits):
            listener.gained_at, listener.misses = now, 0
        listener.burst, listener.base, listener.bits = ack.burst, ack.base, ack.bits
        text = "%s acks burst %d, and has the first %d pieces"
        trace.event(message.shuffle, ack.tag, text, listener.peer, ack.burst, min(ack.base, message.pieces))
        if ack.base >= message.pieces:
            del message.listeners[ack.member]
        else:
            self.window.note_room(listener.peer, ack.room)
        if burst := next((each for each in message.bursts if each.number == ack.burst), None):
            round_trip = min(now - burst.sent_at, _LONGEST_ROUND_TRIP)
            self.window.delays.answered(listener.peer, round_trip, ack.held / 1e6)
            if all(each.burst >= ack.burst for each in message.listeners.values()):
                self.window.delays.answered_last(listener.peer, round_trip, ack.held / 1e6, now)
        self._settle(message, now)
        if any(each.misses > _MOST_MISSES for each in message.listeners.values()):
            self._drop_stalled(message, now)
        return True

    def _runs_short(self) -> bool:
        """Whether the open messages could run out within the round trip that another takes to confirm."""
        left = [each.pieces - each.next_piece for each in self._open if each.next_piece < each.pieces]
        return len(left) < _FEWEST_OPEN or (len(left) < _MOST_OPEN and sum(left) < 2 * self.window.size)

    def _next_slice(self, now: float) -> Burst | None:
        window = self.window
        if not (message := next((each for each in self._open if each.unpolled), None)):
            if window.most_in_flight - self._in_flight < window.burst or not (message := self._next_to_send()):
                return None
        elif not message.is_ready():
            return self._burst(message, (), now)
        if not (allowed := window.allowance(now)):
            self._is_waiting = True
            return None
        pieces = message.take(min(allowed, max(1, window.burst - len(message.unpolled))))
        window.spend(len(pieces), now)
        self._in_flight += len(pieces)
        message.unpolled += pieces
        for listener in message.listeners.values():
            self._served[listener.peer] += len(pieces)
        if len(message.unpolled) < window.burst and message.is_ready():
            return Burst(message, pieces, None)
        return self._burst(message, pieces, now)

    def _next_to_send(self) -> Outgoing | None:
        """Repairs first. Then the receivers that have had least, since on a switch each one's own link is the limit."""

        def served(message: Outgoing) -> float:
            listeners = message.listeners.values()
            return -1 if message.repairs else sum([self._served[each.peer] for each in listeners]) / len(listeners)

        return min([message for message in self._open if message.is_ready()], key=served, default=None)

    def _poll_at(self, message: Outgoing) -> float:
        patience = self.window.delays.patience
        if message.unanswered:
            backed_off = min(patience * 1.5 ** min(message.unanswered, 16), patience + _LONGEST_PAUSE)
            patience = min(backed_off, message.timeout / _POLLS_A_TIMEOUT)
        return message.bursts[-1].sent_at + patience

    def _burst(self, message: Outgoing, last_slice: Sequence[int], now: float) -> Burst:
        """End the burst that is going out, which may be empty."""
        message.last_burst += 1
        pieces, message.unpolled = message.unpolled, []
        message.bursts.append(_SentBurst(message.last_burst, now, pieces))
        text = "burst %d has pieces %s; the window is %.1f"
        trace.event(message.shuffle, message.tag, text, message.last_burst, pieces, self.window.size)
        return Burst(message, last_slice, Poll(message.tag, message.last_burst, message.reply_to))

    def _settle(self, message: Outgoing, now: float) -> None:
        listeners = message.listeners.values()
        horizon = min((listener.burst for listener in listeners), default=message.last_burst)
        base = min((listener.base for listener in listeners), default=ALL)
        # Bit i is set if any receiver lacks piece `base + i`.
        lacked = reduce(or_, [~listener.bits << (listener.base - base) for listener in listeners], 0)
        while message.bursts and message.bursts[0].number <= horizon:
            burst = message.bursts.popleft()
            message.confirmed, message.unanswered = True, 0
            if burst.pieces:
                doubted = burst.pieces if max(burst.pieces) >= base else ()
                lost = [n for n in doubted if n >= base and lacked >> (n - base) & 1]
                if lost:
                    _trace_resend(message, burst.number, lost)
                    message.repair(lost, now)
                self._in_flight -= len(burst.pieces)
                # Receivers' random losses add up to no more congestion than the worst one's.
                worst = max(sum(map(listener.lacks, lost)) for listener in listeners) if lost else 0
                self.window.settled(len(burst.pieces), worst, burst.sent_at, now)
        if not listeners:
            self.cancel(message.tag)

    def _drop_stalled(self, message: Outgoing, now: float) -> None:
        stalled = [listener.peer for listener in message.listeners.values() if message.is_stalled(listener, now)]
        if stalled:
            _log.warning("shuffle %d: gave up on %s, for no progress", message.shuffle, ", ".join(map(str, stalled)))
            for other in list(self.messages.values()):
                other.dropped += [each.peer for each in other.listeners.values() if each.peer in stalled]
                other.listeners = {n: each for n, each in other.listeners.items() if each.peer not in stalled}
                self._settle(other, now)


class PollFilter:
    """Tells one message's fresh polls from those that are replayed, repeated or overtaken.

    An overtaken poll needs no answer, since the ack of a later one settles its burst too.
    """

    def __init__(self) -> None:
        self._latest = 0

    def admit(self, poll: Poll) -> bool:
        """Whether the poll is later than all before it, and so is to be answered."""
        if poll.burst <= self._latest:
            return False
        self._latest = poll.burst
        return True


class Incoming:
    """A message being received. `deliver(offset, data)` gets all of it, in order."""

    def __init__(self, tag: int, member: int, size: int, piece: int, deliver: Callable[[int, bytearray], None]) -> None:
        self.tag = tag
        self.member = member
        self._size = size
        self._piece = piece
        self._deliver = deliver
        self._pieces = ceil_div(size, piece)
        self._base = self._bits = 0
        self._ahead: dict[int, bytes] = {}
        self._run: list[bytes] = []

    @property
    def complete(self) -> bool:
        """Whether every piece has arrived."""
        return self._base == self._pieces

    def add(self, first: int, pieces: Sequence[bytes]) -> None:
        """Take pieces of one size, numbered from `first`. Those that are old, too far ahead or misfits are ignored."""
        numbers = range(max(first, self._base), min(first + len(pieces), self._base + SPAN, self._pieces))
        if not numbers or {self._size_of(numbers[0]), self._size_of(numbers[-1])} != {len(pieces[0])}:
            return
        self._ahead.update(zip(numbers, pieces[numbers.start - first :]))
        self._bits |= (1 << len(numbers)) - 1 << (numbers.start - self._base)
        in_order = (self._bits ^ (self._bits + 1)).bit_length() - 1
        self._run += map(self._ahead.pop, range(self._base, self._base + in_order))
        self._base += in_order
        self._bits >>= in_order
        if len(self._run) * self._piece >= _CODING_BYTES or self.complete:
            run, self._run = self._run, []
            self._deliver((self._base - len(run)) * self._piece, bytearray().join(run))

    def ack(self, burst: int, room: int = MOST_ROOM) -> Ack:
        """The answer to the poll of burst number `burst`, from a socket that holds `room` pieces."""
        return Ack(self.tag, self.member, burst, self._base, self._bits, room=room)

    def _size_of(self, number: int) -> int:
        return min(self._piece, self._size - number * self._piece)
