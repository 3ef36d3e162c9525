"""The repair protocol, with a fake clock and a fake link."""

import heapq
import random
from collections import Counter
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.transport.multicast.datagrams import HEAD, POLL, SPAN, pack_ack, parse_ack, parse_poll
from codedmr_spark.transport.multicast.repair import Incoming, Outgoing, PollFilter, Sender

from strategies import opened_pieces

KEY = b"k" * 32
PIECE = 100
TIMEOUT = 10.0
SEEDS = st.integers(0, 2**32)
"""For the fate of each datagram, which takes too many draws to come from Hypothesis itself."""


class Network:
    """One sender and its receivers. `deaf(member, piece)` drops chosen datagrams, where a poll's piece is `POLL`."""

    def __init__(self, seed, sizes, receivers=3, loss=0.0, jitter=0.0, duplicates=0.0, deaf=lambda *_: False):
        self.chance = random.Random(seed)
        self.loss, self.jitter, self.duplicates, self.deaf = loss, jitter, duplicates, deaf
        self.now, self.sent = 0.0, Counter()
        self.members = range(receivers)
        self.sender = Sender()
        self.data = {tag: self.chance.randbytes(size) for tag, size in enumerate(sizes)}
        self.delivered = {(tag, member): bytearray() for tag in self.data for member in self.members}
        self.incoming = {key: self._incoming(*key) for key in self.delivered}
        self.polls = {key: PollFilter() for key in self.delivered}
        self.ended = []
        self.messages = [self._outgoing(tag) for tag in self.data]
        self._events, self._order = [], count()

    def _incoming(self, tag, member):
        def deliver(offset, data):
            assert offset == len(self.delivered[tag, member])
            self.delivered[tag, member] += data

        return Incoming(tag, member, len(self.data[tag]), PIECE, deliver)

    def _outgoing(self, tag):
        data, receivers = self.data[tag], {member: f"peer {member}" for member in self.members}
        return Outgoing(
            tag, len(data), PIECE, receivers, lambda at, n: data[at : at + n], TIMEOUT, lambda: self.ended.append(tag)
        )

    def run(self):
        for message in self.messages:
            self.sender.add(message)
        for _ in range(1_000_000):
            while burst := self.sender.next_burst(self.now):
                for datagram in burst.datagrams(KEY):
                    self.sent[HEAD.unpack_from(datagram)[1] == POLL] += 1
                    for member in self.members:
                        self._carry(member, datagram)
            if not self.sender.messages:
                assert sorted(self.ended) == list(self.data)
                return self
            self.now = max(self.now, min(self.sender.wake_at(), self._events[0][0] if self._events else float("inf")))
            assert self.now < 100 * TIMEOUT, "the sender hangs"
            while self._events and self._events[0][0] <= self.now:
                self._arrive(*heapq.heappop(self._events)[2:])
        raise AssertionError("the sender spins")

    def _carry(self, target, datagram):
        for _ in range(1 + (self.chance.random() < self.duplicates)):
            if self.chance.random() >= self.loss:
                at = self.now + 0.02 + self.chance.random() * self.jitter
                heapq.heappush(self._events, (at, next(self._order), target, datagram))

    def _arrive(self, target, datagram):
        if target is None:
            self.sender.on_ack(parse_ack(KEY, datagram), self.now)
            return
        tag, number = HEAD.unpack_from(datagram)
        if self.deaf(target, number):
            return
        if number != POLL:
            self.incoming[tag, target].add(number, opened_pieces(KEY, [datagram]))
        elif self.polls[tag, target].admit(poll := parse_poll(KEY, datagram)):
            self._carry(None, pack_ack(KEY, self.incoming[tag, target].ack(poll.burst)))

    def has_all(self, member):
        return all(self.delivered[tag, member] == data for tag, data in self.data.items())

    @property
    def pieces_sent(self):
        return self.sent[False]

    @property
    def dropped(self):
        return {peer for message in self.messages for peer in message.dropped}


SIZES = [1, PIECE, PIECE + 1, 30_000, 7, 50_050]
PIECES = sum(-(-size // PIECE) for size in SIZES)


def test_perfect_link_carries_each_piece_once():
    network = Network(0, SIZES).run()
    assert all(map(network.has_all, network.members))
    assert network.pieces_sent == PIECES


@settings(max_examples=4)
@given(seed=SEEDS)
@pytest.mark.parametrize(("loss", "most_copies"), [(0.01, 1.1), (0.05, 1.3), (0.2, 1.9)])
def test_loss_costs_little_more_than_its_repairs(seed, loss, most_copies):
    network = Network(seed, SIZES, loss=loss).run()
    assert all(map(network.has_all, network.members))
    assert PIECES < network.pieces_sent < most_copies * PIECES
    assert not network.dropped


@settings(max_examples=4)
@given(seed=SEEDS)
@pytest.mark.parametrize(
    "faults", [{"jitter": 0.02}, {"duplicates": 0.5}, {"loss": 0.2, "jitter": 0.1, "duplicates": 0.3}], ids=str
)
def test_bytes_arrive_in_order_and_once_whatever_is_reordered_or_repeated(seed, faults):
    network = Network(seed, SIZES, **faults).run()
    assert all(map(network.has_all, network.members))
    assert not network.dropped


@pytest.mark.parametrize("loss", [0.0, 0.05])
@pytest.mark.parametrize(
    "is_lost",
    [lambda number: True, lambda number: number != POLL, lambda number: number == 40],
    ids=["dead", "hears only polls", "never hears one piece"],
)
def test_receiver_that_makes_no_progress_is_dropped_and_the_others_get_everything(is_lost, loss):
    network = Network(1, SIZES, loss=loss, deaf=lambda member, number: member == 1 and is_lost(number)).run()
    assert network.dropped == {"peer 1"}
    assert network.has_all(0) and network.has_all(2)
    assert network.now < 2 * TIMEOUT, "one wait serves for all messages"


@settings(max_examples=15)
@given(seed=SEEDS, last_heard=st.integers(0, PIECES // 2))
def test_receiver_that_dies_midway_holds_up_the_others_only_once(seed, last_heard):
    heard = count(last_heard, -1)
    network = Network(seed, SIZES, loss=0.01, deaf=lambda member, _: member == 2 and next(heard) <= 0).run()
    assert network.dropped == {"peer 2"}
    assert network.has_all(0) and network.has_all(1)
    assert network.now < 2 * TIMEOUT


def test_trace_says_which_receiver_lacked_a_piece_that_is_resent(caplog):
    caplog.set_level("DEBUG", "codedmr_spark")
    losses = [(1, 7)]
    network = Network(0, [10 * PIECE], deaf=lambda *heard: heard in losses and losses.pop()).run()
    assert network.pieces_sent == 11
    resends = [line for line in caplog.messages if "resend" in line]
    assert resends == ["shuffle 0: message 0: will resend pieces [7]: peer 1 lacked them after burst 2"]


def test_messages_end_when_every_receiver_is_dead():
    network = Network(0, SIZES, loss=1.0).run()
    assert len(network.dropped) == 3
    assert network.pieces_sent == 0


def test_sender_stays_within_the_span_of_a_gap():
    highest = 0

    def deaf(_, number):
        nonlocal highest
        highest = max(highest, 0 if number == POLL else number)
        return number == 5

    Network(0, [2 * SPAN * PIECE], receivers=1, deaf=deaf).run()
    assert highest < 5 + SPAN


def test_message_that_cannot_be_read_ends_and_spares_the_others():
    def unreadable(*_):
        raise OSError("gone")

    network = Network(0, [5000, 5000], receivers=1)
    network.messages[0].read = unreadable
    network.run()
    assert [network.delivered[tag, 0] for tag in (0, 1)] == [b"", network.data[1]]


def test_receiver_ignores_pieces_of_a_wrong_size_or_number():
    delivered = []
    incoming = Incoming(0, 0, 150, PIECE, lambda _, data: delivered.append(data))
    for number, size in (0, 0), (0, 99), (0, 101), (1, 100), (2, 50), (2, 0), (SPAN, 100), (POLL - 1, 100):
        incoming.add(number, [bytes(size)])
    assert (incoming.ack(1).base, incoming.ack(1).bits) == (0, 0)
    for number, data in (1, b"b" * 50), (0, b"a" * 100), (0, b"c" * 100):
        incoming.add(number, [data])
    assert delivered == [b"a" * 100 + b"b" * 50]


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 12))))
def test_runs_that_overlap_in_any_order_are_acked_and_delivered_as_their_pieces_would_be(runs):
    delivered, had, pieces = [], set(), [bytes([n]) * PIECE for n in range(52)]
    incoming = Incoming(0, 0, 45 * PIECE, PIECE, lambda _, data: delivered.append(data))
    for first, length in [*runs, (0, 45)]:
        incoming.add(first, pieces[first : first + length])
        had.update(range(first, min(first + length, 45)))
        ack = incoming.ack(1)
        assert ack.base not in had
        assert had == {*range(ack.base), *(ack.base + n for n in range(52) if ack.bits >> n & 1)}
    assert delivered == [b"".join(pieces[:45])]


@settings(max_examples=20)
@given(seed=SEEDS, last_heard=st.integers(0, 120))
def test_message_ends_whenever_a_receiver_dies_on_a_link_that_has_shrunk_the_window(seed, last_heard):
    heard, chance = count(), random.Random(seed)

    def deaf(member, number):
        return next(heard) > last_heard if member else number != POLL and chance.random() < 0.4

    network = Network(0, [200 * PIECE], receivers=2, deaf=deaf).run()
    assert network.dropped == {"peer 1"}
    assert network.has_all(0)


def test_pieces_that_lag_far_behind_the_polls_cause_no_storm_of_repairs():
    class TwoLanes(Network):
        """Every fourth piece takes a slow lane, whose queue grows with each needless repair."""

        free_at = 0.0

        def _carry(self, target, datagram):
            at = self.now + 0.0002
            if target is not None and HEAD.unpack_from(datagram)[1] % 4 == 0:
                at = self.free_at = max(at, self.free_at) + 0.003
            heapq.heappush(self._events, (at, next(self._order), target, datagram))

    network = TwoLanes(0, [200 * PIECE], receivers=1).run()
    assert network.has_all(0)
    assert network.pieces_sent < 10 * 200


def test_sender_that_was_frozen_soon_asks_again_for_a_lost_ack():
    sender, thawed = Sender(), 60.0
    sender.add(Outgoing(0, PIECE, PIECE, {0: "peer"}, lambda at, n: bytes(n), TIMEOUT))
    first = sender.next_burst(0.0).poll
    sender.on_ack(Incoming(0, 0, PIECE, PIECE, print).ack(first.burst), thawed)
    assert list(sender.next_burst(thawed).pieces) == [0]
    assert sender.wake_at() - thawed < TIMEOUT / 2


def test_receiver_on_a_slow_path_is_asked_many_times_before_it_is_dropped():
    sender, now, polls = Sender(), 1.0, 0
    sender.add(Outgoing(0, PIECE, PIECE, {0: "peer"}, lambda at, n: bytes(n), TIMEOUT))
    first = sender.next_burst(0.0).poll
    sender.on_ack(Incoming(0, 0, PIECE, PIECE, print).ack(first.burst), now)
    while sender.next_burst(now):
        now, polls = sender.wake_at(), polls + 1
    assert not sender.messages
    assert polls >= 12
