"""Everything that tasks, agents and the driver tell each other.

Values come first, and then the requests that an agent serves. Each request declares the type of its answer, and may
safely be sent twice. All of it travels as JSON arrays, which `parsing` checks against these declarations.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import BinaryIO, Generic, NamedTuple, NewType, TypeVar

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.topology import Distance, Topology

DIGEST_BYTES = 16
Digest = NewType("Digest", str)

NETWORK_TEST = 0
"""Stands for a shuffle's number in requests that belong to no shuffle."""
ZEROS = Digest("0" * 2 * DIGEST_BYTES)
"""An endless parcel that every agent has, for measuring the network."""
PARCELS_A_REQUEST = 20_000
"""Manifests and orders that name more than this travel in several requests."""


def digest_of(data: bytes) -> Digest:
    """The start of the data's SHA-256, in hex."""
    return Digest(hashlib.sha256(data).digest()[:DIGEST_BYTES].hex())


class Address(NamedTuple):
    """Where an agent listens for TCP. It also names the agent."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class AgentConfig(NamedTuple):
    """What all of an application's agents share. `ports` is empty, or the first and last of a range."""

    secret: str
    interface: str
    ports: list[int]
    rate: float
    timeout: float
    trace: bool = False

    def __repr__(self) -> str:
        return "AgentConfig(...)"

    @property
    def key(self) -> bytes:
        """The secret, from which all keys are derived."""
        return bytes.fromhex(self.secret)

    @property
    def port_range(self) -> range:
        """The ports that agents may use. If it is empty, any will do."""
        return range(self.ports[0], self.ports[1] + 1) if self.ports else range(0)


class Channel(NamedTuple):
    """How one application multicasts. `piece` is the payload of a full datagram, in bytes."""

    first_address: int
    addresses: int
    port: int
    piece: int
    ttl: int
    loopback: bool


class ShuffleSpec(NamedTuple):
    """All that is decided about one shuffle before it runs. Server k is the agent `roster[k]`."""

    shuffle: int
    roster: list[Address]
    design_name: str
    redundancy: int
    assignment: int
    placement: Placement
    transport: str
    channel: Channel
    topology: Topology

    @property
    def design(self) -> Design:
        """The rule by which groups are formed."""
        return Design(self.design_name, len(self.roster), self.redundancy, self.assignment)

    @property
    def splits(self) -> int:
        """How many splits the input has."""
        return len(self.placement.mappers)

    def distance(self, host: str, other: str) -> Distance | None:
        """How far apart two addresses are, or None if one has no server. On one machine all are a host apart."""
        if self.channel.loopback:
            return Distance.SAME_ZONE
        if host == other:
            return Distance.SAME_HOST
        hosts = [agent.host for agent in self.roster]
        if host not in hosts or other not in hosts:
            return None
        return self.topology.distance(hosts.index(host), hosts.index(other))


class Manifest(NamedTuple):
    """A replica's account of itself: for each server, the size and digest of a parcel. Abandoned ones have none."""

    split: int
    turn: int
    task: int
    """Spark's id of the attempt that made it."""
    agent: Address
    sizes: list[int]
    digests: list[Digest]
    started: float
    ended: float


class TaskIds(NamedTuple):
    """A range of Spark's ids of task attempts."""

    first: int
    end: int


class ParcelRef(NamedTuple):
    """A parcel's name and size."""

    digest: Digest
    size: int


class GroupOrder(NamedTuple):
    """Tells a group's members what each lacks. Member i sends the message `tag + i`."""

    tag: int
    members: list[int]
    wants: list[list[ParcelRef]]


class FetchOrder(NamedTuple):
    """Tells a server to fetch a parcel uncoded, from the first of its holders that can give it."""

    parcel: ParcelRef
    holders: list[Address]


class MapSummary(NamedTuple):
    """What the manifests say of a shuffle. `differing` counts the splits whose replicas differ."""

    total_bytes: int
    conventional_bytes: int
    uncoded_bytes: int
    conventional_crossing_bytes: int
    abandoned: int
    short_of_holders: int
    differing: int
    started: float
    ended: float
    agents: list[Address]
    largest_split: int


class Listing(NamedTuple):
    """The answer to the readers of one server's partitions. `coordinator/selection.py` packs and unpacks its `rows`."""

    absent: list[int]
    """The servers that did not answer."""
    summary: MapSummary
    holders: int
    rows: str


class TransferFailure(NamedTuple):
    """Why an ordered parcel will not arrive."""

    by_multicast: bool
    disk_full: bool
    error: str
    damaged: bool = False


class ParcelStatus(NamedTuple):
    """Whether a parcel is still on its way, and why it failed if it did."""

    coming: bool
    failure: TransferFailure | None


class Stream(NamedTuple):
    """A message of zeros, which tests the network."""

    tag: int
    sender: int
    receivers: list[int]
    size: int


class Counters(NamedTuple):
    """What one run of one agent sent to other hosts for one shuffle. `crossing_bytes` are wire bytes between zones."""

    run: str
    coded_bytes: int
    wire_bytes: int
    started: float
    ended: float
    restarted: bool
    crossing_bytes: int = 0


class FileRange(NamedTuple):
    """A range of an open file. As an agent's answer it arrives as bytes, which the kernel sends with no copy."""

    file: BinaryIO
    offset: int
    size: int


Meter = Callable[[int, Iterable[str], int, int], None]
"""`meter(shuffle, hosts, wire_bytes, payload_bytes)` counts what is sent to some hosts at once."""


class UnknownShuffle(LookupError):
    """An agent needs a shuffle's spec, and has not been given it. The caller then sends `Register`, and asks again."""


Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Request(Generic[Answer]):
    """A call to an agent, about the shuffle with this number."""

    shuffle: int


@dataclass(frozen=True)
class Register(Request[None]):
    """Give an agent the shuffle's spec, which it keeps."""

    spec: ShuffleSpec


# From a task, to its own server's agent


@dataclass(frozen=True)
class AnnounceReplica(Request[None]):
    """Tell the coordinator, in the background, that a replica has ended."""

    manifest: Manifest


@dataclass(frozen=True)
class IsReplicaNeedless(Request[bool]):
    """Ask whether enough other replicas of a split have finished, on distinct servers that answer now."""

    split: int
    turn: int


@dataclass(frozen=True)
class TimeFirstReplica(Request[float | None]):
    """Ask how many seconds a split's first replica took, if it has ended."""

    split: int


@dataclass(frozen=True)
class PrepareReduce(Request[Listing | None]):
    """Pass a `ListParcels` to the coordinator. Reducers that ask alike, and bring no manifests, share one answer."""

    tasks: list[TaskIds]
    stage: int
    server: int
    manifests: list[Manifest]


@dataclass(frozen=True)
class AwaitParcel(Request[ParcelStatus]):
    """Wait up to a second for a parcel that was ordered."""

    digest: Digest


# From a task, to another server's agent


@dataclass(frozen=True)
class StoreParcel(Request[None]):
    """Store a range of a first replica's parcel, for a task whose own disk is full. The ranges come in order."""

    task: int
    parcel: ParcelRef
    offset: int
    base64: str


# From an agent, to the coordinator


@dataclass(frozen=True)
class RecordReplicas(Request[None]):
    """Note replicas that have ended, and order the exchange of any group that they complete."""

    manifests: list[Manifest]


@dataclass(frozen=True)
class ListReplicas(Request[list[Manifest]]):
    """List the replicas of a split that have been recorded."""

    split: int


@dataclass(frozen=True)
class ListParcels(Request[Listing | None]):
    """List the parcels of the map's `tasks` for reducers of `stage`, and order all that is lacking.

    The answer is for the readers of `server`'s partitions. None asks the caller for the tasks' `manifests`.
    """

    tasks: list[TaskIds]
    stage: int
    server: int
    manifests: list[Manifest]


# From the coordinator and other agents


@dataclass(frozen=True)
class TakeInventory(Request[list[str]]):
    """Ask for the names of the parcels that the agent has or awaits."""


@dataclass(frozen=True)
class StartTransfers(Request[None]):
    """Order a server's share of the exchange."""

    groups: list[GroupOrder]
    fetches: list[FetchOrder]


@dataclass(frozen=True)
class StillSending(Request[list[int]]):
    """Ask which of these messages the agent still means to bring to `receiver`."""

    tags: list[int]
    receiver: Address


@dataclass(frozen=True)
class ReadParcel(Request[bytes]):
    """Read a range of a parcel: all of it, or only its start if more would take long under the rate cap."""

    digest: Digest
    offset: int
    size: int


# From the driver. Tasks and agents ask for counters too


@dataclass(frozen=True)
class GetCounters(Request[Counters]):
    """Ask what the agent has sent for the shuffle."""


@dataclass(frozen=True)
class Halt(Request[Counters]):
    """Stop the shuffle's transfers, and keep its parcels for a later job."""


@dataclass(frozen=True)
class Clear(Request[Counters]):
    """Stop the shuffle's transfers and delete its parcels. A later job may map it again."""


@dataclass(frozen=True)
class Drop(Request[Counters]):
    """Stop the shuffle's transfers, delete its parcels and forget it."""


@dataclass(frozen=True)
class GetMtu(Request[int]):
    """Ask for the smallest MTU of the agent's routes to the roster."""

    roster: list[Address]


@dataclass(frozen=True)
class TryMulticast(Request[bool]):
    """Take part in messages of zeros. The answer is whether the agent's own reached all their receivers."""

    roster: list[Address]
    channel: Channel
    streams: list[Stream]
    timeout: float


@dataclass(frozen=True)
class TimeFetching(Request[int]):
    """Fetch zeros from `holder` for so many seconds. The answer is how many came."""

    holder: Address
    seconds: float
