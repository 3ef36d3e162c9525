"""Everything that tasks, agents and the driver tell each other.

Values come first, and then the requests that an agent serves. Each request declares the type of its answer, and may
safely be sent twice. `encoding` checks what arrives against these declarations.
"""

import hashlib
from collections.abc import Callable, Iterable
from typing import Annotated, BinaryIO, Generic, NamedTuple, NewType, TypeVar

from msgspec import Meta, Struct, field

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.topology import Distance, Topology

DIGEST_BYTES = 16
Digest = NewType("Digest", Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")])
"""It names a file, so nothing else may pass for one."""
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Amount = Annotated[float, Meta(ge=0, le=1e18)]

NETWORK_TEST = 0
"""Stands for a shuffle's number in requests that belong to no shuffle."""
ZEROS = Digest("0" * 2 * DIGEST_BYTES)
"""An endless parcel that every agent has, for measuring the network."""
SOCKET_BUFFER = 4 << 20
"""The bytes of buffer that a multicast socket asks for by default."""
PARCELS_A_REQUEST = 20_000
"""Manifests and orders that name more than this travel in several requests."""


def digest_of(data: bytes) -> Digest:
    """The start of the data's SHA-256, in hex."""
    return Digest(hashlib.sha256(data).digest()[:DIGEST_BYTES].hex())


class Address(NamedTuple):
    """Where an agent listens for TCP. It also names the agent."""

    host: str
    port: Count

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class AgentConfig(NamedTuple):
    """What all of an application's agents share. `ports` is empty, or the first and last of a range."""

    secret: str
    interface: str
    ports: list[Count]
    rate: Amount
    timeout: Amount
    trace: bool = False
    socket_buffer: Count = SOCKET_BUFFER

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

    first_address: Count
    addresses: Count
    port: Count
    piece: Count
    ttl: Count
    loopback: bool


class ShuffleSpec(NamedTuple):
    """All that is decided about one shuffle before it runs. Server k is the agent `roster[k]`."""

    shuffle: Count
    roster: list[Address]
    design_name: str
    redundancy: Count
    assignment: Count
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

    split: Count
    turn: Count
    task: Count
    """Spark's id of the attempt that made it."""
    agent: Address
    sizes: list[Count]
    digests: list[Digest]
    started: Amount
    ended: Amount


class TaskIds(NamedTuple):
    """A range of Spark's ids of task attempts."""

    first: Count
    end: Count


class ParcelRef(NamedTuple):
    """A parcel's name and size."""

    digest: Digest
    size: Count


class GroupOrder(NamedTuple):
    """Tells a group's members what each lacks. Member i sends the message `tag + i`."""

    tag: Count
    members: list[Count]
    wants: list[list[ParcelRef]]


class FetchOrder(NamedTuple):
    """Tells a server to fetch a parcel uncoded, from the first of its holders that can give it."""

    parcel: ParcelRef
    holders: list[Address]


class MapSummary(NamedTuple):
    """What the manifests say of a shuffle. `differing` counts the splits whose replicas differ."""

    total_bytes: Count
    conventional_bytes: Count
    uncoded_bytes: Count
    conventional_crossing_bytes: Count
    abandoned: Count
    short_of_holders: Count
    differing: Count
    started: Amount
    ended: Amount
    agents: list[Address]
    largest_split: Count

    def unsent(self) -> "MapSummary":
        """The same, for blocks that Spark too would have read where they were mapped."""
        return self._replace(conventional_bytes=0, uncoded_bytes=0, conventional_crossing_bytes=0)


class Listing(NamedTuple):
    """The answer to the readers of one server's partitions. `coordinator/selection.py` packs and unpacks its `rows`."""

    absent: list[Count]
    """The servers that did not answer."""
    summary: MapSummary
    holders: Count
    rows: bytes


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

    tag: Count
    sender: Count
    receivers: list[Count]
    size: Count


class Counters(NamedTuple):
    """What one run of one agent sent to other hosts for one shuffle. `crossing_bytes` are wire bytes between zones."""

    run: str
    coded_bytes: Count
    wire_bytes: Count
    started: Amount
    ended: Amount
    restarted: bool
    crossing_bytes: Count = 0


class InboxAddress(NamedTuple):
    """The port on loopback at which an executor's JVM takes broadcasts, and the token that it asks for."""

    port: Count
    token: str


class FileRange(NamedTuple):
    """A range of an open file. As an agent's answer it arrives as bytes, which the kernel sends with no copy."""

    file: BinaryIO
    offset: Count
    size: Count


Meter = Callable[[int, Iterable[str], int, int], None]
"""`meter(shuffle, hosts, wire_bytes, payload_bytes)` counts what is sent to some hosts at once."""


class UnknownShuffle(LookupError):
    """An agent needs a shuffle's spec, and has not been given it. The caller then sends `Register`, and asks again."""


Answer = TypeVar("Answer")


class Request(Struct, Generic[Answer], tag=True, array_like=True, forbid_unknown_fields=True):
    """A call to an agent, about the shuffle with this number."""

    shuffle: Count


class Register(Request[None]):
    """Give an agent the shuffle's spec, which it keeps."""

    spec: ShuffleSpec


# From a task, to its own server's agent


class AnnounceReplica(Request[None]):
    """Tell the coordinator, in the background, that a replica has ended."""

    manifest: Manifest


class IsReplicaNeedless(Request[bool]):
    """Ask whether enough other replicas of a split have finished, on distinct servers that answer now."""

    split: Count
    turn: Count


class TimeFirstReplica(Request[float | None]):
    """Ask how many seconds a split's first replica took, if it has ended."""

    split: Count


class PrepareReduce(Request[Listing | None]):
    """Pass a `ListParcels` to the coordinator. Reducers that ask alike, and bring no manifests, share one answer."""

    tasks: list[TaskIds]
    stage: Count
    server: Count
    manifests: list[Manifest]


class AwaitParcel(Request[ParcelStatus]):
    """Wait up to a second for a parcel that was ordered."""

    digest: Digest


# From a task, to another server's agent


class StoreParcel(Request[None]):
    """Store the next range of a parcel, for a task whose own disk is full. A `spare` one is a broadcast."""

    task: Count
    parcel: ParcelRef
    offset: Count
    data: bytes
    spare: bool = False


# From an agent, to the coordinator


class RecordReplicas(Request[None]):
    """Note replicas that have ended, and order the exchange of any group that they complete."""

    manifests: list[Manifest]


class ListReplicas(Request[list[Manifest]]):
    """List the replicas of a split that have been recorded."""

    split: Count


class ListParcels(Request[Listing | None]):
    """List the parcels of the map's `tasks` for reducers of `stage`, and order all that is lacking.

    The answer is for the readers of `server`'s partitions. None asks the caller for the tasks' `manifests`.
    """

    tasks: list[TaskIds]
    stage: Count
    server: Count
    manifests: list[Manifest]


# From the coordinator and other agents


class TakeInventory(Request[list[str]]):
    """Ask for the names of the parcels that the agent has or awaits."""


class StartTransfers(Request[None]):
    """Order a server's share of the exchange."""

    groups: list[GroupOrder]
    fetches: list[FetchOrder]


class StillSending(Request[list[int]]):
    """Ask which of these messages the agent still means to bring to `receiver`."""

    tags: list[Count]
    receiver: Address


class ReadParcel(Request[bytes]):
    """Read a range of a parcel: all of it, or only its start if more would take long under the rate cap."""

    digest: Digest
    offset: Count
    size: Count


# From the driver. Tasks and agents ask for counters too


class GetCounters(Request[Counters]):
    """Ask what the agent has sent for the shuffle."""


class Halt(Request[Counters]):
    """Stop the shuffle's transfers, and keep its parcels for a later job."""


class Clear(Request[Counters]):
    """Stop the shuffle's transfers and delete its parcels. A later job may map it again."""


class Drop(Request[Counters]):
    """Stop the shuffle's transfers, delete its parcels and forget it."""


class Spread(Request[None]):
    """Multicast a broadcast's parcel, or await it. The sender is told which receivers are `deaf`."""

    tag: Count
    sender: Count
    receivers: list[Count]
    parcel: ParcelRef
    deaf: list[Count] = field(default_factory=list)


class HandOver(Request[None]):
    """Have the executor's JVM take a broadcast's parcel."""

    parcel: ParcelRef
    inbox: InboxAddress


class GetMtu(Request[int]):
    """Ask for the smallest MTU of the agent's routes to the roster."""

    roster: list[Address]


class GetSocketBuffer(Request[int]):
    """Ask how many bytes of buffer the agent's multicast sockets get."""


class TryMulticast(Request[bool]):
    """Take part in messages of zeros. The answer is whether the agent's own reached all their receivers."""

    roster: list[Address]
    channel: Channel
    streams: list[Stream]
    timeout: Amount


class TimeFetching(Request[tuple[int, float]]):
    """Fetch zeros from `holder` for so many seconds, or up to `most` bytes. The answer is the bytes and their time."""

    holder: Address
    seconds: Amount
    most: Count
    round_trip: Amount
    """That of an idle network, which does not count as time."""
