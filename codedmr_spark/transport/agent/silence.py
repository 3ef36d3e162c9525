"""End the receptions whose senders are gone, so that reducers need not wait for them.

On a slow link most messages are silent only because they wait their turn, and questions about them would take the link
from them. So a sender is asked about its oldest few, and ever more rarely for as long as it knows of those.
"""

import logging
import time
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from codedmr_spark.transport.messages import Address, StillSending
from codedmr_spark.transport.multicast.loop import MulticastLoop, Reception
from codedmr_spark.transport.rpc.peers import Peers

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
_LONGEST_REST = 8
_SAMPLE = 4


class _Watch(NamedTuple):
    doubted: frozenset[int] = frozenset()
    """The messages that the sender did not know of when it was last asked."""
    rest: int = 0
    """The rounds between that question and the next."""
    rested: int = 0


def watch_silent_senders(multicast: MulticastLoop, peers: Peers) -> NoReturn:
    """Ask the senders of silent messages about them, for ever."""
    watches: dict[Address, _Watch] = {}
    while True:
        time.sleep(_ROUND_SECONDS)
        watches = ask_silent_senders(multicast, peers, watches)


def ask_silent_senders(
    multicast: MulticastLoop, peers: Peers, previous: dict[Address, _Watch]
) -> dict[Address, _Watch]:
    """One round of questions. What it returns is the next round's `previous`.

    A message may just be waiting its turn, and its order may be late. So it is ended only when its sender has twice
    in a row not known of it.
    """
    watches = {}
    for sender, receptions in multicast.silent(2 * _ROUND_SECONDS).items():
        watch = previous.get(sender, _Watch())
        if watch.rested < watch.rest:
            watches[sender] = watch._replace(rested=watch.rested + 1)
            continue
        gone, cause = _unknown_to(sender, receptions, peers)
        watches[sender] = _Watch(gone, 0 if gone else min(2 * watch.rest + 1, _LONGEST_REST))
        for tag in gone & watch.doubted:
            multicast.finish(tag, cause)
    return watches


def _unknown_to(sender: Address, receptions: Sequence[Reception], peers: Peers) -> tuple[frozenset[int], OSError]:
    """The messages that a sender will not bring, and why. The rest are asked about only if one of the oldest is."""
    tags, shuffle = [reception.tag for reception in receptions], receptions[0].shuffle

    def unknown(some: list[int]) -> frozenset[int]:
        return frozenset(some).difference(peers.client.call(sender, StillSending(shuffle, some, peers.me)))

    try:
        gone = unknown(tags[:_SAMPLE])
        if gone and tags[_SAMPLE:]:
            gone |= unknown(tags[_SAMPLE:])
    except OSError as error:
        _log.warning("shuffle %d: %s is silent and does not answer: %r", shuffle, sender, error)
        return frozenset(tags), TimeoutError(f"{sender} does not answer: {error}")
    return gone, TimeoutError(f"{sender} could not reach {peers.me}, or lost its order")
