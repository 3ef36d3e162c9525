"""The three datagrams of reliable multicast. All are sealed and opened here, and nowhere else.

    kind   in the clear          encrypted
    data   tag, piece number     bytes                                  multicast
    poll   tag, a marker         burst number, address for acks         multicast; ends a burst
    ack    tag, burst number     member, base, microseconds, bitmap     unicast, in answer to a poll

A tag names one message and is random, so strays match nothing. Each datagram is sealed by AES-256-GCM, under a key
that is derived from the application's secret for its kind. Its nonce travels with it, and is the next value of a
counter that each process starts at random. So a resend has a new nonce, and may safely carry other bytes, as after a
disk has damaged a parcel. Anyone can set a datagram's source, so a poll itself says where its acks go.
"""

import hmac
import os
import secrets
import struct
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HEAD = struct.Struct(">QI")
POLL = 0xFFFFFFFF
"""In place of a piece number."""
ALL = 0xFFFFFFFF
"""As an ack's base: the receiver wants no more of this message."""
SPAN = 2048
"""A sender stays within this many pieces of the slowest receiver's first gap."""
MAX_DATAGRAM = 8972
_IP_AND_UDP = 28

_NONCE, _SEAL = 12, 16
_POLL = struct.Struct(">I4sH")
_ACK = struct.Struct(">HII")
OVERHEAD = HEAD.size + _NONCE + _SEAL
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


def _restart_nonces() -> None:
    global _nonces
    _nonces = count(secrets.randbits(8 * _NONCE - 1))


_nonces: "count[int]"
_restart_nonces()
os.register_at_fork(after_in_child=_restart_nonces)  # A supervisor forks each of its agents.


@lru_cache(maxsize=16)
def _cipher(key: bytes, kind: bytes) -> AESGCM:
    return AESGCM(hmac.digest(key, kind, "sha256"))


def _seal(key: bytes, kind: bytes, head: bytes, body: bytes) -> bytes:
    nonce = next(_nonces).to_bytes(_NONCE, "big")
    return head + nonce + _cipher(key, kind).encrypt(nonce, body, head)


def _open(key: bytes, kind: bytes, datagram: bytes) -> bytes | None:
    start = HEAD.size + _NONCE
    try:
        return _cipher(key, kind).decrypt(datagram[HEAD.size : start], datagram[start:], datagram[: HEAD.size])
    except InvalidTag:
        return None


def pack_data(key: bytes, tag: int, number: int, piece: bytes) -> bytes:
    """Piece number `number` of the message `tag`, as a datagram."""
    return _seal(key, b"data", HEAD.pack(tag, number), piece)


def parse_data(key: bytes, datagram: bytes) -> bytes | None:
    """The piece in a datagram, or None if it is not a genuine one. If it is, what `peek` says of it is true."""
    return _open(key, b"data", datagram) if OVERHEAD < len(datagram) <= MAX_DATAGRAM else None


def pack_poll(key: bytes, poll: Poll) -> bytes:
    """A poll as a datagram."""
    host, port = poll.reply_to
    body = _POLL.pack(poll.burst, bytes(map(int, host.split("."))), port)
    return _seal(key, b"poll", HEAD.pack(poll.tag, POLL), body)


def parse_poll(key: bytes, datagram: bytes) -> Poll | None:
    """The poll in a datagram, or None if it is not a genuine one."""
    if len(datagram) != OVERHEAD + _POLL.size or not (body := _open(key, b"poll", datagram)):
        return None
    burst, host, port = _POLL.unpack(body)
    return Poll(peek(datagram)[0], burst, (".".join(map(str, host)), port))


def pack_ack(key: bytes, ack: Ack) -> bytes:
    """An ack as a datagram."""
    bitmap = ack.bits.to_bytes((ack.bits.bit_length() + 7) // 8, "little")
    return _seal(key, b"ack", HEAD.pack(ack.tag, ack.burst), _ACK.pack(ack.member, ack.base, ack.held) + bitmap)


def parse_ack(key: bytes, datagram: bytes) -> Ack | None:
    """The ack in a datagram, or None if it is not a genuine one."""
    if not 0 <= len(datagram) - OVERHEAD - _ACK.size <= SPAN // 8 or not (body := _open(key, b"ack", datagram)):
        return None
    (tag, burst), (member, base, held) = peek(datagram), _ACK.unpack_from(body)
    return Ack(tag, member, burst, base, int.from_bytes(body[_ACK.size :], "little"), held)
