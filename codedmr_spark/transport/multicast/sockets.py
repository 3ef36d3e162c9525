"""Open and write multicast sockets. Each Linux-only call has a portable alternative."""

import errno
import logging
import resource
import socket
import struct
from collections.abc import Iterator, Sequence
from itertools import groupby

from codedmr_spark.transport.interfaces import LINUX, bound
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import SOCKET_BUFFER
from codedmr_spark.transport.multicast.datagrams import MOST_ROOM, OVERHEAD

_log = logging.getLogger(__name__)

_UDP_SEGMENT, _IP_MULTICAST_ALL, _SO_TIMESTAMP = 103, 49, 29
_KERNELS_OVERHEAD = 832
"""What Linux charges a socket's buffer for a datagram, beyond its bytes."""
_MOST_BYTES_A_CALL, _MOST_SEGMENTS = 65_000, 64
_OPEN_FILES = 8192


def allow_many_sockets() -> None:
    """Raise this process's limit of open files, as far as it may, since each address that it joins takes a socket."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with tolerating((OSError, ValueError), _log, f"only {soft} files may be open at once"):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _ask_for_buffer(sock: socket.socket, option: int, size: int) -> None:
    with tolerating(OSError, _log, "a socket keeps its default buffer", logging.INFO):
        sock.setsockopt(socket.SOL_SOCKET, option, size)


def _prepare_to_receive(sock: socket.socket, buffer_bytes: int) -> None:
    _ask_for_buffer(sock, socket.SO_RCVBUF, buffer_bytes)
    if LINUX:
        with tolerating(OSError, _log, "datagrams will have no time of arrival", logging.INFO):
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)


def granted_buffer(wanted: int) -> int:
    """The bytes of buffer that this host gives a socket that asks for so many, to receive and to send."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        options = socket.SO_RCVBUF, socket.SO_SNDBUF
        for option in options:
            _ask_for_buffer(sock, option, wanted)
        return min(sock.getsockopt(socket.SOL_SOCKET, option) for option in options) // (2 if LINUX else 1)


def pieces_in_buffer(granted: int, piece: int) -> int:
    """How many full datagrams a socket holds. Linux doubles the buffer that it grants, to allow for its overhead."""
    return min(granted * (2 if LINUX else 1) // (piece + OVERHEAD + _KERNELS_OVERHEAD), MOST_ROOM)


def joined(group: str, port: int, interface: str, buffer_bytes: int = SOCKET_BUFFER) -> socket.socket:
    """A socket that hears one group and nothing else."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if LINUX:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        _prepare_to_receive(sock, buffer_bytes)
        sock.bind((group, port))
        membership = socket.inet_aton(group) + socket.inet_aton(interface)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError:
        sock.close()
        raise
    sock.setblocking(False)
    return sock


def _can_segment(sock: socket.socket) -> bool:
    """Whether the kernel knows `UDP_SEGMENT`. Linux before 4.18 ignores it in a send, and makes one huge datagram."""
    if LINUX:
        with tolerating(OSError, _log, "the kernel has no UDP_SEGMENT, so datagrams are sent singly", logging.INFO):
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            return True
    return False


class Transmitter:
    """Multicasts from one interface, many datagrams to a call where the kernel can cut them apart."""

    def __init__(self, interface: str, ports: Sequence[int], ttl: int, buffer_bytes: int = SOCKET_BUFFER) -> None:
        self.sock = bound(socket.SOCK_DGRAM, interface, ports)
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface))
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, struct.pack("B", ttl))
        _ask_for_buffer(self.sock, socket.SO_SNDBUF, buffer_bytes)
        _prepare_to_receive(self.sock, buffer_bytes)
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
        start = end = 0
        for size, alike in groupby(map(len, datagrams)):
            end += len(list(alike))
            most = min(_MOST_BYTES_A_CALL // size, _MOST_SEGMENTS) if self._segments else 1
            while start < end:
                takes_a_shorter = end < len(datagrams) and len(datagrams[end]) < size
                stop = min(start + most, end + takes_a_shorter)
                yield datagrams[start:stop]
                start = stop
