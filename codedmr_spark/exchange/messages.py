"""What tasks, agents and the driver tell each other, and the one parser for all of it.

Everything here travels as JSON arrays. `parse` accepts exactly the declared shape, so a handler never meets a wrong
type, a negative number or a digest that could name another file.
"""

import hashlib
import re
from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, NewType, TypeVar, cast, get_args, get_origin, get_type_hints

from codedmr_spark.scheme.assignment import Design

DIGEST_BYTES = 16
Digest = NewType("Digest", str)
_DIGEST = re.compile(f"[0-9a-f]{{{2 * DIGEST_BYTES}}}")

T = TypeVar("T")


class Malformed(ValueError):
    """Input that is not what its parser expects."""


def digest_of(data: bytes) -> Digest:
    return Digest(hashlib.sha256(data).digest()[:DIGEST_BYTES].hex())


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Fallback(NamedTuple):
    """Something that did not go as planned: a stable code, and a sentence."""

    code: str
    message: str


class Channel(NamedTuple):
    """How one application multicasts."""

    first_address: int
    addresses: int
    port: int
    piece: int
    ttl: int
    loopback: bool


class ShuffleSpec(NamedTuple):
    """One shuffle. Server k is the agent `roster[k]`, and owns the partitions q with q % len(roster) == k."""

    shuffle: int
    roster: list[Address]
    design_name: str
    redundancy: int
    assignment: int
    splits: int
    partitions: int
    transport: str
    channel: Channel

    @property
    def design(self) -> Design:
        return Design(self.design_name, len(self.roster), self.redundancy, self.assignment)


class Manifest(NamedTuple):
    """A replica's account of itself: for each server, the size and digest of a parcel. Abandoned ones have none."""

    split: int
    turn: int
    stage: int
    agent: Address
    sizes: list[int]
    digests: list[Digest]
    started: float
    ended: float

    @property
    def version(self) -> Digest:
        return digest_of("".join(self.digests).encode())


class ParcelRef(NamedTuple):
    """A parcel, as an order names it."""

    digest: Digest
    size: int


class GroupOrder(NamedTuple):
    """Member i of the group sends the message `tag + i`."""

    tag: int
    members: list[int]
    wants: list[list[ParcelRef]]


class FetchOrder(NamedTuple):
    parcel: ParcelRef
    holders: list[Address]


class VersionChoice(NamedTuple):
    """The version of each split that reducers read, the latest stage to read, and the latest that must fail."""

    versions: list[Digest]
    reader: int
    doomed: int | None


class Stream(NamedTuple):
    """A message of zeros, which tests the network."""

    tag: int
    sender: int
    receivers: list[int]
    size: int


class Counters(NamedTuple):
    """What one run of one agent did for one shuffle."""

    run: str
    coded_bytes: int
    wire_bytes: int
    started: float
    ended: float
    restarted: bool


def parse(shape: type[T], value: object) -> T:
    """Decoded JSON as an instance of `shape`."""
    return cast(T, _parse(shape, value))


@cache
def _fields(shape: Any) -> list[Any]:
    return list(get_type_hints(shape).values())


def _parse(shape: Any, value: Any) -> Any:
    if shape is int:
        if type(value) is int and 0 <= value < 1 << 63:
            return value
    elif shape is Digest:
        if type(value) is str and _DIGEST.fullmatch(value):
            return value
    elif shape in (str, bool, float, NoneType):
        if type(value) is shape:
            return value
    elif get_origin(shape) is UnionType:
        return None if value is None else _parse(get_args(shape)[0], value)
    elif type(value) is list:
        if get_origin(shape) is list:
            (item,) = get_args(shape)
            return [_parse(item, each) for each in value]
        if len(value) == len(_fields(shape)):
            return shape(*map(_parse, _fields(shape), value))
    raise Malformed(f"expected {getattr(shape, '__name__', shape)}, got {type(value).__name__}")
