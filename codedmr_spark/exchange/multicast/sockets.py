"""Opening sockets and finding addresses. Each Linux-only call has a portable alternative."""

import errno
import fcntl
import ipaddress
import random
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

_LINUX = sys.platform == "linux"
_UDP_SEGMENT, _IP_MTU, _IP_MULTICAST_ALL = 103, 14, 49
_SIOCGIFADDR = 0x8915 if _LINUX else 0xC0206921
_SIOCGSTAMP, _TIME = 0x8906, struct.Struct("ll")
_BUFFER_BYTES = 4 << 20
_MOST_BYTES_A_CALL, _MOST_SEGMENTS = 65_000, 64


def own_address(interface: str, host: str) -> str:
    """This host's IPv4 address: on the named interface, within the given network, or else that of `host`."""
    if not interface:
        return socket.gethostbyname(host)
    found = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            with suppress(OSError):
                found[name] = socket.inet_ntoa(
                    fcntl.ioctl(sock, _SIOCGIFADDR, struct.pack("256s", name.encode()))[20:24]
                )
    if interface in found:
        return found[interface]
    with suppress(ValueError):
        network = ipaddress.ip_network(interface, strict=False)
        for address in found.values():
            if ipaddress.ip_address(address) in network:
                return address
    listed = ", ".join(f"{name} ({address})" for name, address in found.items())
    raise OSError(f"spark.codedmr.interface={interface} matches none of this host's interfaces: {listed}")


def path_mtu(host: str) -> int:
    """The MTU of the route to `host`. Nothing is sent."""
    if _LINUX:
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            sock.connect((host, 9))
            return sock.getsockopt(socket.IPPROTO_IP, _IP_MTU)
    return 1500


def bound(kind: int, host: str, ports: Sequence[int]) -> socket.socket:
    """A socket on a free one of `ports`, or on any free port if there are none."""
    sock = socket.socket(socket.AF_INET, kind)
    if kind == socket.SOCK_STREAM and ports:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    for port in random.sample(ports, len(ports)) or [0]:
        try:
            sock.bind((host, port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                sock.close()
                raise
        else:
            return sock
    sock.close()
    raise OSError(f"no port of spark.codedmr.ports is free on {host}; widen the range")


def _enlarge(sock: socket.socket, option: int) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)


def joined(group: str, port: int, interface: str) -> socket.socket:
    """A socket that hears one group and nothing else."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if _LINUX:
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


def microseconds_held(sock: socket.socket) -> int:
    """How long ago the datagram that was just read had arrived, or 0 where the kernel does not say."""
    if _LINUX:
        with suppress(OSError):
            seconds, micros = _TIME.unpack(fcntl.ioctl(sock, _SIOCGSTAMP, bytes(_TIME.size)))
            return int(min(max(0, time.time_ns() // 1000 - seconds * 10**6 - micros), 10**7))
    return 0


class Transmitter:
    """Multicasts from one interface, many datagrams to a call where the kernel can cut them apart."""

    def __init__(self, interface: str, ports: Sequence[int], ttl: int) -> None:
        self.sock = bound(socket.SOCK_DGRAM, interface, ports)
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface))
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, struct.pack("B", ttl))
        _enlarge(self.sock, socket.SO_SNDBUF)
        _enlarge(self.sock, socket.SO_RCVBUF)
        self.sock.setblocking(False)
        self._segments = _LINUX
        self._looping = True

    def send(self, datagrams: list[bytes], target: tuple[str, int], *, to_this_host: bool) -> int:
        """Return the bytes written. What the kernel refuses counts as lost, and is repaired like any loss."""
        if to_this_host != self._looping:
            self._looping = to_this_host
            self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, struct.pack("B", to_this_host))
        written = 0
        for batch in self._batches(datagrams):
            cut = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(batch[0])))] if len(batch) > 1 else []
            try:
                written += self.sock.sendmsg(batch, cut, 0, target)
            except OSError as error:
                if cut and error.errno in (errno.EINVAL, errno.EIO, errno.ENOPROTOOPT):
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
