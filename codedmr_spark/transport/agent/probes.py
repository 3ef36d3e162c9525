"""An agent's part in tests of the network, which move zeros and touch no store."""

import threading
import time

from codedmr_spark.transport.messages import ZEROS, Address, ReadParcel, TimeFetching, TryMulticast
from codedmr_spark.transport.multicast.loop import MulticastLoop, Reception, group_address
from codedmr_spark.transport.multicast.repair import Outgoing
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.rpc.connection import MAX_PAYLOAD_BYTES


def try_multicast(request: TryMulticast, me: Address, multicast: MulticastLoop) -> bool:
    """Send and receive the request's streams. Return whether this agent's own reached everyone."""
    shuffle, roster, channel = request.shuffle, request.roster, request.channel
    server, sent, ended = roster.index(me), [], threading.Semaphore(0)
    for tag, sender, receivers, size in request.streams:
        address = group_address(channel, [sender, *receivers])
        if server in receivers:
            reception = Reception(shuffle, roster[sender], tag, server, size, lambda *_: None, lambda _: None)
            multicast.expect(channel, address, reception)
        elif server == sender:
            peers: dict[int, object] = {member: roster[member] for member in receivers}
            sent.append(
                Outgoing(tag, size, channel.piece, peers, lambda _, n: bytes(n), request.timeout, ended.release)
            )
            multicast.send(channel, address, sent[-1], len({stream.sender for stream in request.streams}))
    for _ in sent:
        ended.acquire()
    return not any(message.dropped for message in sent)


def time_fetching(request: TimeFetching, client: Client) -> tuple[int, float]:
    """How many zeros were fetched, and in what time. Reads grow for as long as they are quick."""
    size, total, seconds = 8 << 10, 0, 1e-6
    while seconds < request.seconds and (size := min(size, request.most - total)):
        started = time.monotonic()
        total += len(client.call(request.holder, ReadParcel(request.shuffle, ZEROS, 0, size)))
        taken = time.monotonic() - started
        seconds += max(0.0, taken - request.round_trip)
        if taken < max(request.seconds / 16, 3 * request.round_trip):
            size = min(2 * size, MAX_PAYLOAD_BYTES)
    return total, seconds
