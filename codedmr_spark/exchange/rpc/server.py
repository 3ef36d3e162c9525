"""Accept connections for an agent. A client without the secret gets a nonce, and then the connection is closed."""

import logging
import socket
import threading
from collections.abc import Iterable
from typing import Any, NoReturn, Protocol

from codedmr_spark.exchange.messages import NETWORK_TEST, AgentConfig, GetCounters, Request, UnknownShuffle
from codedmr_spark.exchange.parsing import Malformed, parse_request
from codedmr_spark.exchange.rpc.connection import IDLE_SECONDS, Connection

_log = logging.getLogger(__name__)

_MOST_STRANGERS = 256
"""Connections that have not yet proved the secret."""


class Service(Protocol):
    """What answers the requests."""

    def handle(self, request: Request[Any], /) -> object:
        """Serve a request, and return its answer."""

    def count(self, shuffle: int, hosts: Iterable[str], wire_bytes: int, payload_bytes: int, /) -> None:
        """Add to what has been sent to these hosts for a shuffle."""


def serve(listener: socket.socket, service: Service, config: AgentConfig) -> NoReturn:
    """Serve each connection on a thread of its own, for ever."""
    strangers = threading.Semaphore(_MOST_STRANGERS)

    def admit(sock: socket.socket) -> Connection:
        try:
            sock.settimeout(config.timeout)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return Connection(sock, config.key, client=False)
        finally:
            strangers.release()

    def converse(sock: socket.socket, host: str) -> None:
        with sock:
            try:
                connection = admit(sock)
                sock.settimeout(IDLE_SECONDS)
                while True:
                    _answer(connection, service, host)
            except Malformed as error:
                _log.warning("closed the connection from %s: %s", host, error)
            except OSError as error:
                _log.debug("the connection from %s ended: %r", host, error)

    while True:
        strangers.acquire()
        try:
            sock, (host, _) = listener.accept()
        except ConnectionError as error:
            _log.debug("a connection ended before it was accepted: %r", error)
            strangers.release()
        else:
            threading.Thread(target=converse, args=(sock, host), daemon=True).start()


def _answer(connection: Connection, service: Service, host: str) -> None:
    body, _ = connection.receive()
    request: Request[Any] = Request(NETWORK_TEST)
    try:
        request = parse_request(body)
        answer = service.handle(request)
    except Exception as error:
        level = logging.DEBUG if isinstance(error, UnknownShuffle) else logging.WARNING
        fault = None if isinstance(error, (OSError, Malformed, UnknownShuffle)) else error
        _log.log(level, "shuffle %d: refused %s: %r", request.shuffle, type(request).__name__, error, exc_info=fault)
        connection.send([f"{type(error).__name__}: {error}", None])
    else:
        body, payload = (None, answer) if isinstance(answer, bytes) else (answer, b"")
        # Counted first, since the reducer that gets it may end the job, and the driver then ask for the counts.
        service.count(request.shuffle, [host], len(payload), len(payload))
        connection.written -= len(payload)
        connection.send([None, body], payload)
    if not isinstance(request, GetCounters):
        service.count(request.shuffle, [host], connection.written, 0)
    connection.written = 0
