"""An agent's part in a broadcast: to multicast its parcel or hear it, and then to hand it to the executor's JVM."""

import socket
import struct
from collections.abc import Callable
from functools import partial

from codedmr_spark.transport.agent.transfer_state import TransferState
from codedmr_spark.transport.messages import Address, Digest, HandOver, ShuffleSpec, Spread, TransferFailure
from codedmr_spark.transport.multicast.loop import MulticastLoop, Reception, group_address
from codedmr_spark.transport.multicast.repair import Outgoing
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.groups import Assembly, Demand
from codedmr_spark.transport.storage.store import ShuffleStore

_SLOWEST_INBOX = 5e6
"""Bytes a second that a JVM stores at least."""


def send(order: Spread, spec: ShuffleSpec, store: ShuffleStore, multicast: MulticastLoop, timeout: float) -> None:
    """Begin to multicast a parcel of this store."""
    (digest, size), channel = order.parcel, spec.channel
    receivers: dict[int, object] = {
        server: spec.roster[server] for server in order.receivers if server not in order.deaf
    }
    read = partial(store.read, digest)
    message = Outgoing(order.tag, size, channel.piece, receivers, read, timeout, shuffle=order.shuffle)
    multicast.send(channel, group_address(channel, [order.sender, *order.receivers]), message, 1)


def hear(
    order: Spread,
    spec: ShuffleSpec,
    me: Address,
    store: ShuffleStore,
    state: TransferState,
    multicast: MulticastLoop,
    check_later: Callable[[Callable[[], None]], None],
) -> None:
    """Begin to receive a parcel. Raises `OSError` if the disk has no room for it, and for Spark's copy."""
    digest, size = order.parcel
    room.check_room_for_spare(store, 2 * size)

    def fail(digest: Digest, error: OSError) -> None:
        state.settle(digest, TransferFailure(True, room.is_full(error), str(error)))

    assembly = Assembly(Demand(store, [order.parcel]), order.tag, state.settle, fail, check_later)

    def on_end(error: OSError | None) -> None:
        if error and assembly.missing:
            assembly.discard()
            fail(digest, error)

    state.expect([digest])
    sender, member = spec.roster[order.sender], spec.roster.index(me)
    reception = Reception(order.shuffle, sender, order.tag, member, size, assembly.write, on_end)
    multicast.expect(spec.channel, group_address(spec.channel, [order.sender, *order.receivers]), reception)


def hand_over(request: HandOver, store: ShuffleStore, timeout: float) -> None:
    """Have the JVM take a parcel. Raises `OSError` if it does not. `jvm/java/Tasks/Inbox.java` is the other side."""
    (digest, size), (port, token) = request.parcel, request.inbox
    path = store.path(digest).encode()
    with socket.create_connection(("127.0.0.1", port), handing_seconds(size, timeout)) as jvm:
        jvm.sendall(token.encode() + bytes.fromhex(digest) + struct.pack(">H", len(path)) + path)
        if not jvm.recv(1):
            raise OSError("the executor did not take the broadcast; its log says why")


def handing_seconds(size: int, timeout: float) -> float:
    """The longest that `hand_over` waits."""
    return timeout + size / _SLOWEST_INBOX
