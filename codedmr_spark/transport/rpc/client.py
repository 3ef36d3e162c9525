"""Call agents. An answer has the type that its request declares, and any failure is an `OSError`."""

import logging
import socket
import threading
import time
from collections.abc import Iterable
from typing import cast

from codedmr_spark.transport.encoding import Malformed, decode_answer, encode
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Address, Answer, Meter, Register, Request, ShuffleSpec, UnknownShuffle
from codedmr_spark.transport.rpc.connection import IDLE_SECONDS, Connection

_log = logging.getLogger(__name__)

_DOUBTED_TIMEOUTS = 30


class Refused(OSError):
    """The agent answered, but could not do what was asked."""


def parse_answer(kind: type[Request[Answer]], body: bytes, payload: bytes) -> Answer | Refused:
    """What an agent's frame says in answer to a kind of request. Raises `Malformed` if it is no such answer."""
    error, answer = decode_answer(kind, body)
    if error is not None:
        return Refused(error)
    return cast(Answer, payload) if isinstance(answer, bytes) else answer


class Client:
    """Calls agents, and keeps a few connections to each."""

    def __init__(self, secret: bytes, timeout: float, meter: Meter | None = None) -> None:
        self.timeout = timeout
        self._secret = secret
        self._meter = meter
        self._idle: dict[Address, list[tuple[float, Connection]]] = {}
        self._doubted_until: dict[Address, float] = {}
        self._lock = threading.Lock()

    def call(
        self, agent: Address, request: Request[Answer], *, spec: ShuffleSpec | None = None, timeout: float | None = None
    ) -> Answer:
        """The agent's answer. `spec` is sent only if the agent says that it needs the shuffle's, and lacks it."""
        timeout = timeout or self.timeout
        try:
            return self._call(agent, request, timeout)
        except Refused as refusal:
            if spec is None or not str(refusal).startswith(UnknownShuffle.__name__):
                raise
        self._call(agent, Register(request.shuffle, spec), timeout)
        return self._call(agent, request, timeout)

    def doubt(self, agent: Address) -> None:
        """Note that an agent may be gone, so that `doubted_last` puts it last for a while."""
        self._doubted_until[agent] = time.monotonic() + _DOUBTED_TIMEOUTS * self.timeout

    def doubted_last(self, agents: Iterable[Address]) -> list[Address]:
        """The agents in their order, but with the doubted ones last. Trying a vanished host costs a timeout."""
        return sorted(agents, key=lambda agent: time.monotonic() < self._doubted_until.get(agent, 0.0))

    def close(self) -> None:
        """Close the connections that are not in use."""
        with self._lock:
            for connections in self._idle.values():
                for _, connection in connections:
                    connection.sock.close()
            self._idle.clear()

    def _call(self, agent: Address, request: Request[Answer], timeout: float) -> Answer:
        if kept := self._take(agent):
            what = f"shuffle {request.shuffle}: a kept connection to {agent} had ended"
            with tolerating(ConnectionError, _log, what, logging.INFO):
                return self._ask(agent, kept, request, timeout)
        sock = socket.create_connection(agent, min(timeout, self.timeout))
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection = Connection(sock, self._secret, client=True)
        except OSError:
            sock.close()
            raise
        return self._ask(agent, connection, request, timeout)

    def _take(self, agent: Address) -> Connection | None:
        with self._lock:
            idle = self._idle.get(agent, [])
            while idle:
                since, connection = idle.pop()
                if time.monotonic() - since < IDLE_SECONDS / 2:
                    return connection
                connection.sock.close()
        return None

    def _ask(self, agent: Address, connection: Connection, request: Request[Answer], timeout: float) -> Answer:
        try:
            connection.sock.settimeout(timeout)
            connection.send(encode(request))
            outcome = parse_answer(type(request), *connection.receive())
        except BaseException as failure:
            connection.sock.close()
            if isinstance(failure, Malformed):
                raise ConnectionError(f"{agent}: {failure}") from failure
            raise
        finally:
            if self._meter:
                self._meter(request.shuffle, [agent.host], connection.written, 0)
            connection.written = 0
        with self._lock:
            self._idle.setdefault(agent, []).append((time.monotonic(), connection))
        if isinstance(outcome, Refused):
            raise outcome
        return outcome
