"""The three datagrams of reliable multicast.

    data   tag, piece number, bytes              multicast
    poll   tag, a marker, burst number, MAC      multicast; ends a burst
    ack    tag, member, burst, base, microseconds held, bitmap, MAC
                                                 unicast, in answer to a poll

A tag names one message and is random, so strays match nothing. Polls and acks steer the protocol and carry a MAC.
Data does not: what it becomes is checked by digest before use.
"""

import hmac
import struct
from typing import NamedTuple

HEAD = struct.Struct(">QI")
POLL = 0xFFFFFFFF
"""In place of a piece number."""
ALL = 0xFFFFFFFF
"""As an ack's base: the receiver wants no more of this message."""
SPAN = 2048
"""A sender stays within this many pieces of the slowest receiver's first gap."""
MAX_DATAGRAM = 8972
_IP_AND_UDP = 28

_MAC = 12
_POLL = struct.Struct(">QII")
_ACK = struct.Struct(">QHIII")


class Ack(NamedTuple):
    """A receiver's answer to a poll.

    It has every piece below `base`, and piece `base + i` if bit i of `bits` is set.
    """

    tag: int
    member: int
    burst: int
    base: int
    bits: int
    held: int = 0
    """Microseconds that the poll and the ack spent waiting for a processor, and not in the network."""


def piece_size(mtu: int) -> int:
    """The bytes of a message that one datagram carries on a path with this MTU."""
    return min(mtu - _IP_AND_UDP, MAX_DATAGRAM) - HEAD.size


def _seal(key: bytes, kind: bytes, body: bytes) -> bytes:
    return body + hmac.digest(key, kind + body, "sha256")[:_MAC]


def _is_sealed(key: bytes, kind: bytes, datagram: bytes) -> bool:
    return hmac.compare_digest(_seal(key, kind, datagram[:-_MAC]), datagram)


def pack_poll(key: bytes, tag: int, burst: int) -> bytes:
    """The poll that ends burst number `burst` of the message `tag`."""
    return _seal(key, b"poll", _POLL.pack(tag, POLL, burst))


def parse_poll(key: bytes, datagram: bytes) -> int | None:
    """The burst number of a poll, or None if the datagram is not a genuine one."""
    if len(datagram) != _POLL.size + _MAC or not _is_sealed(key, b"poll", datagram):
        return None
    return int(_POLL.unpack_from(datagram)[2])


def pack_ack(key: bytes, ack: Ack) -> bytes:
    """An ack as a datagram."""
    bitmap = ack.bits.to_bytes((ack.bits.bit_length() + 7) // 8, "little")
    return _seal(key, b"ack", _ACK.pack(*ack[:4], ack.held) + bitmap)


def parse_ack(key: bytes, datagram: bytes) -> Ack | None:
    """The ack in a datagram, or None if it is not a genuine one."""
    if not 0 <= len(datagram) - _ACK.size - _MAC <= SPAN // 8 or not _is_sealed(key, b"ack", datagram):
        return None
    tag, member, burst, base, held = _ACK.unpack_from(datagram)
    return Ack(tag, member, burst, base, int.from_bytes(datagram[_ACK.size : -_MAC], "little"), held)
