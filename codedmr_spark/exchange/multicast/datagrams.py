"""The three datagrams of reliable multicast. All are sealed and checked here, and nowhere else.

    data   tag, piece number, bytes, MAC                                multicast
    poll   tag, a marker, burst number, address for acks, MAC           multicast; ends a burst
    ack    tag, member, burst, base, microseconds held, bitmap, MAC     unicast, in answer to a poll

A tag names one message and is random, so strays match nothing. The MAC is HMAC-SHA-256 of all that precedes it, cut
to 96 bits, under a key that is derived from the application's secret for each kind of datagram. Anyone can set a
datagram's source, so a poll itself says where its acks go.
"""

import hashlib
import hmac
import struct
from functools import lru_cache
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
_POLL = struct.Struct(">QII4sH")
_ACK = struct.Struct(">QHIII")
OVERHEAD = HEAD.size + _MAC
"""The bytes of a data datagram that are not its piece."""


class Poll(NamedTuple):
    """Ends burst number `burst` of the message `tag`, and asks for acks at an IPv4 address and port."""

    tag: int
    burst: int
    reply_to: tuple[str, int]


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
    return min(mtu - _IP_AND_UDP, MAX_DATAGRAM) - OVERHEAD


def peek(datagram: bytes) -> tuple[int, int]:
    """The tag and piece number that a datagram claims, unchecked. One too short for them gets a tag that none has."""
    return HEAD.unpack_from(datagram) if len(datagram) >= HEAD.size else (-1, 0)


@lru_cache(maxsize=16)
def _keyed_hashes(key: bytes, kind: bytes) -> tuple["hashlib._Hash", "hashlib._Hash"]:
    """HMAC's inner and outer hash, with the padded key already in them (RFC 2104, section 4)."""
    padded = hmac.digest(key, kind, "sha256").ljust(64, b"\0")
    return hashlib.sha256(bytes(each ^ 0x36 for each in padded)), hashlib.sha256(bytes(each ^ 0x5C for each in padded))


def _mac(key: bytes, kind: bytes, body: bytes) -> bytes:
    # The same value as `hmac.digest` gives, which takes twice as long for a full datagram since it keys each time.
    inner, outer = _keyed_hashes(key, kind)
    inner, outer = inner.copy(), outer.copy()
    inner.update(body)
    outer.update(inner.digest())
    return outer.digest()[:_MAC]


def _seal(key: bytes, kind: bytes, body: bytes) -> bytes:
    return body + _mac(key, kind, body)


def _is_sealed(key: bytes, kind: bytes, datagram: bytes) -> bool:
    return hmac.compare_digest(_mac(key, kind, datagram[:-_MAC]), datagram[-_MAC:])


def pack_data(key: bytes, tag: int, number: int, piece: bytes) -> bytes:
    """Piece number `number` of the message `tag`, as a datagram."""
    return _seal(key, b"data", HEAD.pack(tag, number) + piece)


def parse_data(key: bytes, datagram: bytes) -> bytes | None:
    """The piece in a datagram, or None if it is not a genuine one. If it is, what `peek` says of it is true."""
    if not OVERHEAD < len(datagram) <= MAX_DATAGRAM or not _is_sealed(key, b"data", datagram):
        return None
    return datagram[HEAD.size : -_MAC]


def pack_poll(key: bytes, poll: Poll) -> bytes:
    """A poll as a datagram."""
    host, port = poll.reply_to
    return _seal(key, b"poll", _POLL.pack(poll.tag, POLL, poll.burst, bytes(map(int, host.split("."))), port))


def parse_poll(key: bytes, datagram: bytes) -> Poll | None:
    """The poll in a datagram, or None if it is not a genuine one."""
    if len(datagram) != _POLL.size + _MAC or not _is_sealed(key, b"poll", datagram):
        return None
    tag, _, burst, host, port = _POLL.unpack_from(datagram)
    return Poll(tag, burst, (".".join(map(str, host)), port))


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
