"""Real senders and receivers on a fake clock, joined by links that have a rate and a drop-tail queue."""

import heapq
import random
from collections import Counter
from itertools import combinations, count

from codedmr_spark.transport.multicast.repair import Incoming, Outgoing, PollFilter, Sender

PIECE, FRAME, SMALL_FRAME = 1448, 1514, 76


class Link:
    """It passes `mbit` Mbit/s, and queues `depth` seconds of that and two frames."""

    def __init__(self, mbit, depth):
        self.rate = mbit * 1e6 / 8
        self._limit, self._free_at = depth + 2 * FRAME / self.rate, 0.0

    def leaves_at(self, size, now):
        """When a frame that comes now has passed, or None if it is dropped."""
        done = max(self._free_at, now) + size / self.rate
        if done - now > self._limit:
            return None
        self._free_at = done
        return done


class Network:
    """Every host multicasts to each set of `fanout` others, and all send about `pieces` together.

    A frame passes the `shared` link once, and then each receiver's own link in `inbound`. `delays` has each host's
    distance from the switch, in seconds. A host takes about 2 ms to wake.
    """

    def __init__(self, seed, hosts, fanout, pieces, shared=None, inbound=None, delays=None, loss=0.0, window=None):
        self.chance, self.now, self.sent = random.Random(seed), 0.0, 0
        self._shared, self._inbound, self._delays, self._loss = shared, inbound or {}, delays or {}, loss
        self._events, self._order, self._alarms = [], count(), {}
        self._senders, self._receivers, self._messages = [Sender() for _ in range(hosts)], {}, []
        for sender in self._senders if window else ():
            sender.window = window()
        self.payload, self.received = 0, Counter()
        groups = list(combinations(range(hosts), fanout + 1))
        size = pieces * PIECE // (len(groups) * (fanout + 1))
        for members in groups:
            for host in members:
                self._add(host, [other for other in members if other != host], size)

    def _add(self, host, receivers, size):
        def deliver(receiver):
            return lambda _, data: self.received.update({receiver: len(data)})

        tag = len(self._messages)
        self._messages.append(Outgoing(tag, size, PIECE, {each: each for each in receivers}, None, 10.0))
        self._senders[host].window.senders = len(self._senders)
        self._senders[host].add(self._messages[-1])
        self.payload += size
        for each in receivers:
            self._receivers[tag, each] = Incoming(tag, each, size, PIECE, deliver(each)), PollFilter()

    def run(self):
        for host in range(len(self._senders)):
            self.at(self.chance.random() * 0.01, self._send, host)
        while any(sender.messages for sender in self._senders):
            self.now, _, action, arguments = heapq.heappop(self._events)
            assert self.now < 600, "the senders hang"
            action(*arguments)
        assert all(incoming.complete for incoming, _ in self._receivers.values())
        return self

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def carry(self, source, targets, size, arrive, *arguments):
        """Send a frame, and call `arrive(target, *arguments)` for each copy that gets through."""
        if (passed := self._shared.leaves_at(size, self.now) if self._shared else self.now) is not None:
            for target in targets:
                if self.chance.random() >= self._loss:
                    at = passed + 0.0001 + self._delays.get(source, 0.0) + self._delays.get(target, 0.0)
                    if target in self._inbound:
                        self.at(at, self._enter, target, size, arrive, arguments)
                    else:
                        self.at(at, arrive, target, *arguments)

    def _enter(self, target, size, arrive, arguments):
        if (passed := self._inbound[target].leaves_at(size, self.now)) is not None:
            self.at(passed, arrive, target, *arguments)

    def _send(self, host):
        sender = self._senders[host]
        while burst := sender.next_burst(self.now):
            message = burst.message
            for number in burst.pieces:
                size = min(PIECE, message.size - number * PIECE)
                self.sent += size + FRAME - PIECE
                self.carry(host, message.receivers, size + FRAME - PIECE, self._take, message.tag, number, size)
            if burst.poll:
                self.sent += SMALL_FRAME
                self.carry(host, message.receivers, SMALL_FRAME, self._answer, host, burst.poll)
        if (due := sender.wake_at()) < self._alarms.get(host, float("inf")):
            self._alarms[host] = due
            self.at(max(due, self.now) + self.chance.expovariate(1 / 0.002), self._wake, host, due)

    def _wake(self, host, due):
        if self._alarms.get(host) == due:
            del self._alarms[host]
            self._send(host)

    def _take(self, host, tag, number, size):
        self._receivers[tag, host][0].add(number, [bytes(size)])

    def _answer(self, host, sender, poll):
        incoming, polls = self._receivers[poll.tag, host]
        if polls.admit(poll):
            self.sent += SMALL_FRAME
            self.carry(host, [sender], SMALL_FRAME, self._acked, incoming.ack(poll.burst))

    def _acked(self, host, ack):
        self._senders[host].on_ack(ack, self.now)
        self._send(host)


class RenoFlow:
    """An endless TCP flow from host 0 to host 1. It learns of a loss from the next ack, or else by a timeout."""

    def __init__(self, network):
        self._network, self.received = network, 0
        self._window, self._threshold = 10.0, float("inf")
        self._next = self._settled = self._recovered = 0
        network.at(0.0, self._send)

    def _send(self):
        while self._next - self._settled < int(self._window):
            self._network.carry(0, [1], FRAME, self._arrive, self._next)
            self._next += 1
        self._network.at(self._network.now + 0.4, self._time_out, self._next, self._settled)

    def _arrive(self, _host, number):
        self.received += PIECE
        self._network.carry(1, [0], SMALL_FRAME, self._acked, number)

    def _acked(self, _host, number):
        if number > self._settled >= self._recovered:
            self._window = self._threshold = max(2.0, self._window / 2)
            self._recovered = self._next
        self._window += 1 if self._window < self._threshold else 1 / self._window
        self._settled = max(self._settled, number + 1)
        self._network.at(self._network.now + self._network.chance.random() * 0.001, self._send)

    def _time_out(self, *state):
        if state == (self._next, self._settled):
            self._window, self._threshold, self._settled = 1.0, max(2.0, self._window / 2), self._next
            self._send()
