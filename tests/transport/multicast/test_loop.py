"""Multicast loops on loopback, with a stranger in their group who hears all and has no secret."""

import ipaddress
import logging
import os
import queue
import random
import socket
import time
from contextlib import closing, suppress

import pytest

from codedmr_spark.transport.interfaces import bound
from codedmr_spark.transport.messages import Address, AgentConfig, Channel
from codedmr_spark.transport.multicast import batches, loop
from codedmr_spark.transport.multicast.congestion import Pacer
from codedmr_spark.transport.multicast.datagrams import HEAD, POLL, pack_run
from codedmr_spark.transport.multicast.loop import MulticastLoop, Reception
from codedmr_spark.transport.multicast.repair import Outgoing
from codedmr_spark.transport.multicast.sockets import Transmitter, joined

import support

HOST, GROUP = "127.0.0.1", "239.255.201.10"
SENDER, RECEIVER = Address(HOST, 1), Address(HOST, 2)
TAG, PIECE = 77, 100
DATA = random.Random(0).randbytes(10 * PIECE)


class Group:
    def __init__(self):
        with bound(socket.SOCK_DGRAM, HOST, ()) as sock:
            self.channel = Channel(int(ipaddress.IPv4Address(GROUP)), 1, sock.getsockname()[1], PIECE, 0, True)
        self.config, self.acks = AgentConfig(os.urandom(32).hex(), "", [], 0.0, 30.0), []
        self.sender = MulticastLoop(SENDER, self.config, Pacer(0), lambda *_: None)
        self.receiver = MulticastLoop(RECEIVER, self.config, Pacer(0), lambda *sent: self.acks.append(sent))
        self.ear, self.mouth = joined(GROUP, self.channel.port, HOST), Transmitter(HOST, (), 0).sock
        self.delivered, self._ends = bytearray(), queue.Queue()

    def close(self):
        self.receiver.cancel(1, InterruptedError())
        self.ear.close()
        self.mouth.close()

    def expect(self):
        reception = Reception(1, SENDER, TAG, 1, len(DATA), lambda _, data: self.delivered.extend(data), self._ends.put)
        self.receiver.expect(self.channel, GROUP, reception)

    def send(self, timeout=30.0):
        """Return once the message has ended at its sender."""
        ended = queue.Queue()
        message = Outgoing(TAG, len(DATA), PIECE, {1: RECEIVER}, lambda at, n: DATA[at : at + n], timeout)
        message.on_end = lambda: ended.put(None)
        self.sender.send(self.channel, GROUP, message, 1)
        ended.get(timeout=60)

    def received(self):
        assert self._ends.get(timeout=60) is None
        return self.delivered

    def overheard_polls(self):
        return [datagram for datagram in waiting(self.ear) if HEAD.unpack_from(datagram)[1] == POLL]

    def inject(self, datagrams):
        """Multicast as the stranger, and give the receiver time to read."""
        for number, datagram in enumerate(datagrams):
            self.mouth.sendto(datagram, (GROUP, self.channel.port))
            if number % 20 == 19:
                time.sleep(0.005)
        time.sleep(0.2)


def waiting(sock):
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(sock.recv(1 << 16))
    return found


@pytest.fixture(params=["recvmmsg", "one at a time"])
def group(request, monkeypatch):
    if request.param != "recvmmsg":
        monkeypatch.setattr(loop, "batch_reader", batches.SingleReader)
    with closing(Group()) as made:
        yield made


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_forged_pieces_that_come_first_are_not_delivered(group):
    group.expect()
    group.inject(HEAD.pack(TAG, number) + bytes(size) for number in range(10) for size in (PIECE, PIECE + 12))
    group.send()
    assert group.received() == DATA


def test_forgery_amid_a_run_costs_only_itself(group):
    group.expect()
    sent = pack_run(group.config.key, TAG, 0, DATA, PIECE)
    with group.receiver._lock:  # So that they are read as one batch.
        group.inject([sent[0]])
        group.inject([*sent[1:4], sent[4][:-1] + bytes([sent[4][-1] ^ 1]), *sent[5:], sent[4][:50], sent[4]])
    assert group.received() == DATA
    assert group.receiver.drops.counts[loop.FORGED] == 2


def test_replayed_polls_draw_no_ack_once_the_message_has_ended(group):
    group.expect()
    group.send()
    time.sleep(0.2)
    polls, acks = group.overheard_polls(), len(group.acks)
    group.inject(polls * 3)
    assert polls
    assert (waiting(group.mouth), len(group.acks)) == ([], acks)


def test_poll_that_the_receiver_missed_is_answered_once_and_only_to_its_sender(group):
    group.send(timeout=0.01)
    poll = group.overheard_polls()[0]
    group.expect()
    group.inject([poll] * 5)
    support.eventually(lambda: group.acks)
    assert (waiting(group.mouth), len(group.acks)) == ([], 1)


def test_replayed_polls_do_not_keep_a_dead_reception_alive(group):
    group.send(timeout=0.01)
    polls = group.overheard_polls()
    group.expect()
    group.inject(polls)
    support.eventually(lambda: group.receiver.silent(0.5))
    group.inject(polls)
    assert group.receiver.silent(0.5)


def test_flood_of_forged_cut_and_oversized_datagrams_is_counted_and_logged_once(group, caplog):
    group.expect()
    flood = [HEAD.pack(TAG, number) + bytes(size) for number in (0, POLL) for size in (0, 5, 22, PIECE + 12)] * 10
    flood.append(HEAD.pack(TAG, 0) + bytes(20_000))
    group.inject(flood)
    support.eventually(lambda: group.receiver.drops.counts[loop.FORGED] == len(flood))
    assert warnings_in(caplog) == [f"dropped {loop.FORGED.what}: 1 so far, the latest from {HOST}"]


def test_datagrams_of_other_applications_are_no_warning(group, caplog):
    group.expect()
    strays = [b"", b"hello", HEAD.pack(TAG + 1, 0) + bytes(PIECE + 12), HEAD.pack(TAG + 1, POLL) + bytes(22)]
    group.inject(strays)
    support.eventually(lambda: group.receiver.drops.counts == {loop.STRAY: len(strays)})
    group.send()
    assert group.received() == DATA
    assert not warnings_in(caplog)
