"""Datagrams leave and arrive one by one, whatever the kernel knows."""

import ctypes
import errno
import socket
import sys
import time
from contextlib import closing

import pytest

from codedmr_spark.transport.interfaces import bound
from codedmr_spark.transport.multicast import batches, sockets
from codedmr_spark.transport.multicast.datagrams import OVERHEAD

HOST = "127.0.0.1"


class BeforeSegments(socket.socket):
    """A socket of Linux before 4.18, which has no such option but ignores it in a send."""

    def getsockopt(self, level, option, *rest):
        if (level, option) == (socket.IPPROTO_UDP, 103):
            raise OSError(errno.ENOPROTOOPT, "Protocol not available")
        return super().getsockopt(level, option, *rest)

    def sendmsg(self, buffers, _, *rest):
        return super().sendmsg(buffers, [], *rest)


@pytest.mark.parametrize("is_old", [False, True], ids=["this kernel", "Linux 4.17"])
def test_burst_arrives_as_the_datagrams_that_it_was(monkeypatch, is_old):
    if is_old:
        monkeypatch.setattr(sockets, "bound", lambda *arguments: BeforeSegments(fileno=bound(*arguments).detach()))
    burst, transmitter = (
        [b"x", b"y" * 9, *[b"a" * 100] * 64, b"b" * 50, b"c" * 50, b"poll"],
        sockets.Transmitter(HOST, (), 0),
    )
    with closing(transmitter.sock), bound(socket.SOCK_DGRAM, HOST, ()) as receiver:
        receiver.settimeout(10)
        assert transmitter.send(burst, receiver.getsockname(), to_this_host=True) == sum(map(len, burst))
        for datagram in burst:
            assert receiver.recv(1 << 16) == datagram


def refuse_recvmmsg(monkeypatch):
    def refused(*_):
        ctypes.set_errno(errno.ENOSYS)
        return -1

    monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: type("Library", (), {"recvmmsg": staticmethod(refused)}))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has recvmmsg")
@pytest.mark.parametrize("is_refused", [False, True], ids=["this kernel", "a sandbox"])
def test_batches_have_each_datagram_with_its_source_and_wait(monkeypatch, is_refused):
    if is_refused:
        refuse_recvmmsg(monkeypatch)
    reader, sent = batches.batch_reader(), [b"", *(bytes([n % 256]) * (n % 50) for n in range(260))]
    with closing(sockets.Transmitter(HOST, (), 0).sock) as sock, bound(socket.SOCK_DGRAM, "127.0.0.2", ()) as sender:
        time.sleep(0.05)  # The kernel starts its stamps a moment after the first socket asks.
        for datagram in sent:
            sender.sendto(datagram, sock.getsockname())
        time.sleep(0.05)
        for expected in sent[:256], sent[256:]:
            assert [reader.datagram(*each) for each in enumerate(reader.read(sock))] == expected
            assert reader.source(len(expected) - 1) == "127.0.0.2"
            assert (reader.microseconds_held(len(expected) - 1) >= 50_000) != is_refused
        assert reader.read(sock) == []


@pytest.mark.skipif(sys.platform != "linux", reason="the overhead is Linux's")
@pytest.mark.parametrize("piece", [500, 1432])
def test_socket_holds_about_as_many_pieces_as_its_acks_say(piece):
    granted = sockets.granted_buffer(100_000)
    assert granted == 100_000
    assert sockets.granted_buffer(2**30 - 1) < 2**30 - 1
    with closing(sockets.Transmitter(HOST, (), 0, granted).sock) as sock:
        for _ in range(250):
            sock.sendto(bytes(piece + OVERHEAD), sock.getsockname())
        assert len(batches.batch_reader().read(sock)) == pytest.approx(
            sockets.pieces_in_buffer(granted, piece), rel=0.35
        )


@pytest.mark.parametrize(("limits", "raised"), [((1024, 4096), 4096), ((1024, 65536), 8192), ((20000, 65536), 20000)])
def test_limit_of_open_files_is_raised_within_the_hard_one_and_never_lowered(monkeypatch, limits, raised):
    history = [limits]
    monkeypatch.setattr(sockets.resource, "getrlimit", lambda _: history[-1])
    monkeypatch.setattr(sockets.resource, "setrlimit", lambda _, new: history.append(new))
    sockets.allow_many_sockets()
    assert history[-1] == (raised, limits[1])
