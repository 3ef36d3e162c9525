"""Accept connections, and let in those that prove the secret. One thread does it, and waits for no client.

Until its proof a client is a stranger. It has a nonce, and holds a descriptor and a few bytes: no thread, and for one
timeout in all, however it trickles. When there are too many strangers, a host beyond its share loses its oldest,
and else the oldest of all goes. So strangers push out each other, and not a peer who answers within a round trip.
"""

import logging
import selectors
import socket
import time
from collections import Counter
from dataclasses import dataclass

from codedmr_spark.transport.encoding import Malformed
from codedmr_spark.transport.logs import DropLog, DropReason
from codedmr_spark.transport.rpc.connection import PROOF_BYTES, Connection, Handshake

MOST_STRANGERS = 256
_FAIR_SHARE = MOST_STRANGERS // 4
_GRACE_SECONDS = 0.25
"""A host within its fair share has this long to answer. Many peers that call at once then queue, and are not cut."""
_PAUSE_SECONDS = 0.1
_LONGEST_WAIT_SECONDS = 10.0

WRONG_PROOF = DropReason("connections that did not know the secret", logging.WARNING)
NO_PROOF = DropReason("connections that gave no proof of the secret in time", logging.WARNING)
PUSHED_OUT = DropReason("connections without a proof of the secret, to make room for others", logging.WARNING)
HUNG_UP = DropReason("connections that ended before their proof of the secret", logging.INFO)
NOT_ACCEPTED = DropReason("attempts to accept a connection", logging.WARNING)


@dataclass(eq=False)
class _Stranger:
    sock: socket.socket
    host: str
    since: float
    handshake: Handshake


class Admission:
    """The connections of a listening socket that have yet to prove the secret, each within `timeout` seconds."""

    def __init__(self, listener: socket.socket, secret: bytes, timeout: float, drops: DropLog) -> None:
        self._listener, self._secret, self._timeout, self._drops = listener, secret, timeout, drops
        self._strangers: list[_Stranger] = []
        """The oldest first."""
        self._selector = selectors.DefaultSelector()
        self._paused_until = 0.0
        listener.setblocking(False)

    def wait(self) -> list[tuple[Connection, str]]:
        """Wait until something happens, and return the connections that it let in, if any, each with its host."""
        # Read before the sockets are, so that no client is blamed for a time in which this process was held up.
        now = time.monotonic()
        self._listen(now >= self._paused_until)
        waits = [each.since + self._timeout - now for each in self._strangers[:1]]
        waits.append(self._paused_until - now if now < self._paused_until else _LONGEST_WAIT_SECONDS)
        ready = [key.data for key, _ in self._selector.select(min(waits))]
        admitted = [(connection, each.host) for each in ready if each and (connection := self._hear(each))]
        while self._strangers and now >= self._strangers[0].since + self._timeout:
            self._dismiss(self._strangers[0], NO_PROOF)
        if None in ready and self._make_room(now):
            self._accept()
        return admitted

    def _listen(self, wanted: bool) -> None:
        if wanted and self._listener not in self._selector.get_map():
            self._selector.register(self._listener, selectors.EVENT_READ)
        elif not wanted and self._listener in self._selector.get_map():
            self._selector.unregister(self._listener)

    def _make_room(self, now: float) -> bool:
        """Whether another connection may be accepted now. If not, it waits in the kernel's queue."""
        if len(self._strangers) < MOST_STRANGERS:
            return True
        ((host, count),) = Counter([each.host for each in self._strangers]).most_common(1)
        is_greedy = count > _FAIR_SHARE
        oldest = next(each for each in self._strangers if each.host == host or not is_greedy)
        if not is_greedy and now < oldest.since + _GRACE_SECONDS:
            self._paused_until = oldest.since + _GRACE_SECONDS
            return False
        self._dismiss(oldest, PUSHED_OUT)
        return True

    def _accept(self) -> None:
        try:
            sock, (host, _) = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            self._drops.add(HUNG_UP, "a host that had gone")
            return
        except OSError as error:  # Such as a lack of descriptors, which must not end the agent.
            self._drops.add(NOT_ACCEPTED, f"an unknown host ({error!r})")
            self._paused_until = time.monotonic() + _PAUSE_SECONDS
            return
        stranger = _Stranger(sock, host, time.monotonic(), Handshake.new())
        self._strangers.append(stranger)
        self._selector.register(sock, selectors.EVENT_READ, stranger)
        try:
            sock.setblocking(False)
            sock.sendall(stranger.handshake.nonce)  # A new socket has room for it.
        except OSError:
            self._dismiss(stranger, HUNG_UP)

    def _hear(self, stranger: _Stranger) -> Connection | None:
        """Read more of a proof, and nothing beyond it. Return the connection if the proof is whole and right."""
        nonce, proof = stranger.handshake
        try:
            if not (part := stranger.sock.recv(PROOF_BYTES - len(proof))):
                raise ConnectionResetError("the connection was closed")
            stranger.handshake = Handshake(nonce, proof + part)
            if len(stranger.handshake.proof) < PROOF_BYTES:
                return None
            connection = Connection(stranger.sock, self._secret, client=False, handshake=stranger.handshake)
        except BlockingIOError:
            return None
        except (Malformed, OSError) as error:
            self._dismiss(stranger, WRONG_PROOF if isinstance(error, Malformed) else HUNG_UP)
            return None
        self._forget(stranger)
        return connection

    def _dismiss(self, stranger: _Stranger, reason: DropReason) -> None:
        self._drops.add(reason, stranger.host)
        self._forget(stranger)
        stranger.sock.close()

    def _forget(self, stranger: _Stranger) -> None:
        self._selector.unregister(stranger.sock)
        self._strangers.remove(stranger)
        self._paused_until = 0.0
