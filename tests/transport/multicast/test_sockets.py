"""Datagrams leave one by one, whatever the kernel knows."""

import errno
import socket
from contextlib import closing

import pytest

from codedmr_spark.transport.interfaces import bound
from codedmr_spark.transport.multicast import sockets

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
    burst, transmitter = [b"a" * 100, b"b" * 100, b"c" * 100, b"poll"], sockets.Transmitter(HOST, (), 0)
    with closing(transmitter.sock), bound(socket.SOCK_DGRAM, HOST, ()) as receiver:
        receiver.settimeout(10)
        assert transmitter.send(burst, receiver.getsockname(), to_this_host=True) == 304
        for datagram in burst:
            assert receiver.recv(1 << 16) == datagram


@pytest.mark.parametrize(("limits", "raised"), [((1024, 4096), 4096), ((1024, 65536), 8192), ((20000, 65536), 20000)])
def test_limit_of_open_files_is_raised_within_the_hard_one_and_never_lowered(monkeypatch, limits, raised):
    history = [limits]
    monkeypatch.setattr(sockets.resource, "getrlimit", lambda _: history[-1])
    monkeypatch.setattr(sockets.resource, "setrlimit", lambda _, new: history.append(new))
    sockets.allow_many_sockets()
    assert history[-1] == (raised, limits[1])
