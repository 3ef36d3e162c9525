"""Open, read and write multicast sockets. Each Linux-only call has a portable alternative."""

import errno
import fcntl
import logging
import resource
import socket
import struct
import time
from collections.abc import Iterator, Sequence

from codedmr_spark.transport.interfaces import LINUX, bound
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.multicast.datagrams import MAX_DATAGRAM

_log = logging.getLogger(__name__)

_UDP_SEGMENT, _IP_MULTICAST_ALL = 103, 49
_LARGEST_BATCH = 256
_SIOCGSTAMP, _TIME = 0x8906, struct.Struct("ll")
_BUFFER_BYTES = 4 << 20
_MOST_BYTES_A_CALL, _MOST_SEGMENTS = 65_000, 64
_OPEN_FILES = 8192


def allow_many_sockets() -> None:
    """Raise this process's limit of open files, as far as it may, since each address that it joins takes a socket."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with tolerating((OSError, ValueError), _log, f"only {soft} files may be open at once"):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _enlarge(sock: socket.socket, option: int) -> None:
    with tolerating(OSError, _log, "a socket keeps its default buffer", logging.INFO):
        sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)


def joined(group: str, port: int, interface: str) -> socket.socket:
    """A socket that hears one group and nothing else."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if LINUX:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        _enlarge(sock, socket.SO_RCVBUF)
        sock.bind((group, port))
        membership = socket.inet_aton(group) + socket.inet_aton(interface)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError:
        sock.close()
        raise
    sock.setblocking(False)
    return sock


def waiting_datagrams(sock: socket.socket) -> Iterator[tuple[bytes, tuple[str, int]]]:
    """The datagrams that have arrived, each with its source, up to a batch of them.

    One that is too long is cut a byte beyond the limit, so it stays too long.
    """
    try:
        for _ in range(_LARGEST_BATCH):
            yield sock.recvfrom(MAX_DATAGRAM + 1)
    except BlockingIOError:
        return
    except OSError as error:
        _log.debug("a multicast socket could not be read: %r", error)


def microseconds_held(sock: socket.socket) -> int:
    """How long ago the datagram that was just read had arrived, or 0 where the kernel does not say."""
    if LINUX:
        with tolerating(OSError, _log, "a datagram has no time of arrival", logging.DEBUG):
            seconds, micros = _TIME.unpack(fcntl.ioctl(sock, _SIOCGSTAMP, bytes(_TIME.size)))
            return int(min(max(0, time.time_ns() // 1000 - seconds * 10**6 - micros), 10**7))
    return 0


def _can_segment(sock: socket.socket) -> bool:
    """Whether the kernel knows `UDP_SEGMENT`. Linux before 4.18 ignores it in a send, and makes one huge datagram."""
    if LINUX:
        with tolerating(OSError, _log, "the kernel has no UDP_SEGMENT, so datagrams are sent singly", logging.INFO):
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            return True
    return False


class Transmitter:
    """Multicasts from one interface, many datagrams to a call where the kernel can cut them apart."""

    def __init__(self, interface: str, ports: Sequence[int], ttl: int) -> None:
        self.sock = bound(socket.SOCK_DGRAM, interface, ports)
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface))
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, struct.pack("B", ttl))
        _enlarge(self.sock, socket.SO_SNDBUF)
        _enlarge(self.sock, socket.SO_RCVBUF)
        self.sock.setblocking(False)
        self._segments = _can_segment(self.sock)
        self._looping = True

    def send(self, datagrams: list[bytes], target: tuple[str, int], *, to_this_host: bool) -> int:
        """Multicast datagrams, and return the bytes written. What the kernel refuses is repaired like any loss."""
        if to_this_host != self._looping:
            self._looping = to_this_host
            self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, struct.pack("B", to_this_host))
        written = 0
        for batch in self._batches(datagrams):
            cut = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(batch[0])))] if len(batch) > 1 else []
            try:
                written += self.sock.sendmsg(batch, cut, 0, target)
            except OSError as error:
                _log.debug("the kernel refused %d datagrams for %s: %r", len(batch), target[0], error)
                if cut and error.errno in (errno.EINVAL, errno.EIO, errno.EMSGSIZE, errno.ENOPROTOOPT):
                    _log.info("the kernel cannot cut datagrams apart, so each is sent by itself: %r", error)
                    self._segments = False
        return written

    def _batches(self, datagrams: list[bytes]) -> Iterator[list[bytes]]:
        """Runs of one size, of which the last datagram may be shorter."""
        start = 0
        while start < len(datagrams):
            size = len(datagrams[start])
            most = min(_MOST_BYTES_A_CALL // size, _MOST_SEGMENTS) if self._segments else 1
            end, limit = start + 1, min(len(datagrams), start + most)
            while end < limit and len(datagrams[end - 1]) == size >= len(datagrams[end]):
                end += 1
            yield datagrams[start:end]
            start = end
