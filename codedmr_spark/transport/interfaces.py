"""This host's addresses, routes and ports. Each Linux-only call has a portable alternative."""

import errno
import fcntl
import ipaddress
import logging
import random
import socket
import struct
import sys
from collections.abc import Sequence

from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

LINUX = sys.platform == "linux"
_IP_MTU = 14
_SIOCGIFADDR = 0x8915 if LINUX else 0xC0206921


def own_address(interface: str, host: str) -> str:
    """This host's IPv4 address: on the named interface, within the given network, or else that of `host`."""
    if not interface:
        return socket.gethostbyname(host)
    found = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            with tolerating(OSError, _log, f"{name} has no IPv4 address", logging.DEBUG):
                found[name] = socket.inet_ntoa(
                    fcntl.ioctl(sock, _SIOCGIFADDR, struct.pack("256s", name.encode()))[20:24]
                )
    if interface in found:
        return found[interface]
    with tolerating(ValueError, _log, f"{interface} is no network", logging.DEBUG):
        network = ipaddress.ip_network(interface, strict=False)
        for address in found.values():
            if ipaddress.ip_address(address) in network:
                return address
    listed = ", ".join(f"{name} ({address})" for name, address in found.items())
    raise OSError(f"spark.codedmr.interface={interface} matches none of this host's interfaces: {listed}")


def path_mtu(host: str) -> int:
    """The MTU of the route to `host`. Nothing is sent."""
    if LINUX:
        with (
            tolerating(OSError, _log, f"no MTU for {host}"),
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock,
        ):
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
            _log.debug("port %d is in use", port)
        else:
            return sock
    sock.close()
    raise OSError(f"no port of spark.codedmr.ports is free on {host}; widen the range")
