"""The three datagrams of reliable multicast. All are sealed and opened here, and nowhere else.

    kind   in the clear          encrypted
    data   tag, piece number     bytes                                  multicast
    poll   tag, a marker         burst number, address for acks         multicast; ends a burst
    ack    tag, burst number     member, base, delay, room, bitmap      unicast, in answer to a poll

A tag names one message and is random, so strays match nothing. Each datagram is sealed by AES-256-GCM, under a key
that is derived from the application's secret for its kind. Its nonce travels with it, and is the next value of a
counter that each process starts at random. So a resend has a new nonce, and may safely carry other bytes, as after a
disk has damaged a parcel. Anyone can set a datagram's source, so a poll itself says where its acks go.

Data is sealed and opened by the run, with iterators that are written in C, so no Python runs for each piece.
"""

import hmac
import os
import secrets
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count, groupby, islice, repeat
from operator import sub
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
SLOT = MAX_DATAGRAM + 4
"""The room for each datagram of a batch. One that is too long fills it."""
MOST_ROOM = 0xFFFF
_IP_AND_UDP = 28

_NONCE, _SEAL = 12, 16
_POLL = struct.Struct(">I4sH")
_ACK = struct.Struct(">HIIH")
_HEAD_COLUMN = struct.Struct(f">QI{SLOT - HEAD.size}x")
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
    room: int = MOST_ROOM
    """How many pieces the receiver's socket can hold."""


class DatagramRun(NamedTuple):
    """Neighbours in a batch, from `start` on, that have one `size` and claim one tag and rising numbers from `first`.

    Nothing in it is checked. Datagrams too short for a tag get one that no message has.
    """

    tag: int
    first: int
    size: int
    start: int
    length: int


def piece_size(mtu: int) -> int:
    """The bytes of a message that one datagram carries on a path with this MTU."""
    return min(mtu - _IP_AND_UDP, MAX_DATAGRAM) - OVERHEAD


def peek(datagram: bytes) -> tuple[int, int]:
    """The tag and piece number that a datagram claims, unchecked. One too short for them gets a tag that none has."""
    return HEAD.unpack_from(datagram) if len(datagram) >= HEAD.size else (-1, 0)


def runs(slots: memoryview, sizes: Sequence[int]) -> Iterator[DatagramRun]:
    """Cut a batch of at least one datagram into runs."""
    tags, numbers = zip(*_HEAD_COLUMN.iter_unpack(slots[: len(sizes) * SLOT]))
    start = 0
    for (tag, size, _), alike in groupby(zip(tags, sizes, map(sub, numbers, count()))):
        length = len(list(alike))
        yield DatagramRun(tag if size >= HEAD.size else -1, numbers[start], size, start, length)
        start += length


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


def pack_run(key: bytes, tag: int, first: int, data: bytes | bytearray, piece: int) -> list[bytes]:
    """Cut a part of the message `tag` into pieces, numbered from `first`, and make a datagram of each."""
    whole, rest = divmod(len(data), piece)
    pieces = struct.unpack(f"{piece}s" * whole + f"{rest}s" * bool(rest), data)
    heads = list(map(HEAD.pack, repeat(tag), range(first, first + len(pieces))))
    nonces = list(map(int.to_bytes, islice(_nonces, len(pieces)), repeat(_NONCE), repeat("big")))  # type: ignore[arg-type]
    return list(map(b"".join, zip(heads, nonces, map(_cipher(key, b"data").encrypt, nonces, pieces, heads))))


def parse_run(key: bytes, slots: memoryview, run: DatagramRun) -> list[bytes] | None:
    """The pieces in a run, or None unless all its datagrams are genuine. If they are, what it claims is true."""
    if not OVERHEAD < run.size <= MAX_DATAGRAM:
        return None
    layout = f"{HEAD.size}s{_NONCE}s{run.size - HEAD.size - _NONCE}s{SLOT - run.size}x"
    heads, nonces, bodies = zip(*struct.iter_unpack(layout, slots[run.start * SLOT : (run.start + run.length) * SLOT]))
    try:
        return list(map(_cipher(key, b"data").decrypt, nonces, bodies, heads))
    except InvalidTag:
        return None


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
    body = _ACK.pack(ack.member, ack.base, ack.held, ack.room) + bitmap
    return _seal(key, b"ack", HEAD.pack(ack.tag, ack.burst), body)


def parse_ack(key: bytes, datagram: bytes) -> Ack | None:
    """The ack in a datagram, or None if it is not a genuine one."""
    if not 0 <= len(datagram) - OVERHEAD - _ACK.size <= SPAN // 8 or not (body := _open(key, b"ack", datagram)):
        return None
    (tag, burst), (member, base, held, room) = peek(datagram), _ACK.unpack_from(body)
    return Ack(tag, member, burst, base, int.from_bytes(body[_ACK.size :], "little"), held, room)
