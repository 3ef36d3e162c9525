"""What a peer without the secret can hold of a server, and of a client. All of it is on loopback."""

import errno
import logging
import os
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from codedmr_spark.transport.encoding import encode
from codedmr_spark.transport.messages import Address, AgentConfig, GetMtu
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.rpc.connection import Connection
from codedmr_spark.transport.rpc.server import serve

import support

HOST, SECRET = "127.0.0.1", os.urandom(32)
MOST_STRANGERS = 256
many_addresses = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


class Service:
    def handle(self, _):
        return 1500

    def count(self, *_):
        pass


def server(timeout=60.0, kind=socket.socket):
    listener = kind()
    listener.bind((HOST, 0))
    listener.listen(1024)
    config = AgentConfig(SECRET.hex(), "", [], 0.0, timeout)
    threading.Thread(target=serve, args=(listener, Service(), config), daemon=True).start()
    return Address(*listener.getsockname())


def is_served(address):
    with closing(Client(SECRET, 5.0)) as client:
        return client.call(address, GetMtu(0, [])) == 1500


def is_closed(sock):
    """Whether the other end has hung up. What it had sent is thrown away."""
    sock.setblocking(False)
    with suppress(BlockingIOError):
        with suppress(ConnectionError):
            while sock.recv(100):
                pass
        return True
    return False


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda address, source=HOST: stack.enter_context(socket.create_connection(address, 10, (source, 0)))


@pytest.mark.parametrize("hosts", [1, pytest.param(200, marks=many_addresses)])
def test_idle_strangers_hold_no_thread_and_few_connections_and_lock_nobody_out(connect, hosts):
    address, threads = server(), threading.active_count()
    idle = [connect(address, f"127.0.0.{1 + number % hosts}") for number in range(400)]
    assert is_served(address)
    assert threading.active_count() <= threads + 1
    assert sum(not is_closed(sock) for sock in idle) <= MOST_STRANGERS


@many_addresses
def test_slow_peer_is_not_pushed_out_by_a_flood_from_another_host(connect):
    slow = connect(address := server())
    for _ in range(400):
        connect(address, "127.0.0.2")
    assert is_served(address)
    (connection := Connection(slow, SECRET, client=True)).send(encode(["GetMtu", 0, []]))
    assert connection.receive() == (encode([None, 1500]), b"")


@many_addresses
def test_peers_that_all_call_at_once_wait_their_turn(connect, monkeypatch):
    monkeypatch.setattr("codedmr_spark.transport.rpc.admission._GRACE_SECONDS", 60.0)
    address = server()
    peers = [connect(address, f"127.0.0.{1 + number % 10}") for number in range(300)]
    time.sleep(0.2)
    for sock in peers:
        (connection := Connection(sock, SECRET, client=True)).send(encode(["GetMtu", 0, []]))
        assert connection.receive() == (encode([None, 1500]), b"")
        sock.close()


def test_stranger_that_trickles_is_dropped_after_one_timeout_in_all(connect):
    sock, sent = connect(server(timeout=0.3)), 0
    with suppress(ConnectionError):
        while not is_closed(sock):
            sent += sock.send(b"x")
            time.sleep(0.1)
    assert sent < 20


def test_flood_of_wrong_proofs_and_forged_frames_is_logged_once_each(connect, caplog):
    address = server()
    for number in range(40):
        sock = connect(address)
        if number % 2:
            Connection(sock, SECRET, client=True)
        sock.sendall(bytes(32))
        support.eventually(lambda sock=sock: is_closed(sock))
    lines = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert [sum(words in line for line in lines) for words in ("know the secret", "wrong MAC")] == [1, 1]
    assert is_served(address)


def test_server_outlives_a_lack_of_descriptors():
    failures = [OSError(errno.EMFILE, "Too many open files")] * 2

    class Starved(socket.socket):
        def accept(self):
            if failures:
                raise failures.pop()
            return super().accept()

    assert is_served(server(kind=Starved))


@pytest.mark.parametrize("at_once", [b"", bytes(16), bytes(16) + b"\x03" + bytes(23)], ids=["nonce", "head", "body"])
def test_stranger_at_an_agents_address_cannot_hold_a_client_by_trickling(at_once):
    def trickle(listener):
        with listener.accept()[0] as sock, suppress(ConnectionError):
            sock.sendall(at_once)
            for sent in range(14):  # noqa: B007
                sock.send(b"\0")
                time.sleep(0.1)
        return sent

    with socket.create_server((HOST, 0)) as listener, ThreadPoolExecutor(1) as pool:
        sent = pool.submit(trickle, listener)
        with pytest.raises(OSError):
            Client(SECRET, 0.3).call(Address(*listener.getsockname()), GetMtu(0, []))
        assert sent.result() < 13
