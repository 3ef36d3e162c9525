"""End the receptions whose senders are gone, so that reducers need not wait for them."""

import logging
import time
from typing import NoReturn

from codedmr_spark.exchange.messages import StillSending
from codedmr_spark.exchange.multicast.loop import MulticastLoop
from codedmr_spark.exchange.rpc.peers import Peers

_log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0


def watch_silent_senders(multicast: MulticastLoop, peers: Peers) -> NoReturn:
    """Ask the sender of each silent message about it, for ever.

    A message may just be waiting its turn, and its order may be late. So it is ended only when its sender has twice
    in a row not known of it.
    """
    doubted: set[int] = set()
    while True:
        time.sleep(_ROUND_SECONDS)
        previously, doubted = doubted, set()
        for sender, receptions in multicast.silent(2 * _ROUND_SECONDS).items():
            tags, shuffle = {reception.tag for reception in receptions}, receptions[0].shuffle
            try:
                gone = tags - set(peers.client.call(sender, StillSending(shuffle, list(tags), peers.me)))
                cause = TimeoutError(f"{sender} could not reach {peers.me}, or lost its order")
            except OSError as error:
                _log.warning("shuffle %d: %s is silent and does not answer: %r", shuffle, sender, error)
                gone, cause = tags, TimeoutError(f"{sender} does not answer: {error}")
            doubted |= gone
            for tag in gone & previously:
                multicast.finish(tag, cause)
