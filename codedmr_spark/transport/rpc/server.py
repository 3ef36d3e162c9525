"""Serve an agent's requests. Only a client that `admission` has let in gets a thread."""

import logging
import socket
import threading
from collections.abc import Iterable
from typing import Any, NoReturn, Protocol

from codedmr_spark.transport.encoding import Malformed, decode_request, encode
from codedmr_spark.transport.logs import DropLog, DropReason
from codedmr_spark.transport.messages import NETWORK_TEST, AgentConfig, FileRange, GetCounters, Request, UnknownShuffle
from codedmr_spark.transport.rpc.admission import Admission
from codedmr_spark.transport.rpc.connection import IDLE_SECONDS, Connection, CutShort

_log = logging.getLogger(__name__)

BAD_FRAME = DropReason("connections for a frame that was forged, replayed or too large", logging.WARNING)
CUT_FRAME = DropReason("connections that ended within a frame", logging.INFO)


class Service(Protocol):
    """What answers the requests."""

    def handle(self, request: Request[Any], /) -> object:
        """Serve a request, and return its answer."""

    def count(self, shuffle: int, hosts: Iterable[str], wire_bytes: int, payload_bytes: int, /) -> None:
        """Add to what has been sent to these hosts for a shuffle."""


def serve(listener: socket.socket, service: Service, config: AgentConfig) -> NoReturn:
    """Serve each connection on a thread of its own, for ever."""
    drops = DropLog(_log)
    admission = Admission(listener, config.key, config.timeout, drops)

    def converse(connection: Connection, host: str) -> None:
        with connection.sock as sock:
            try:
                sock.settimeout(IDLE_SECONDS)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while True:
                    _answer(connection, service, host)
            except Malformed as error:
                drops.add(BAD_FRAME, f"{host} ({error})")
            except CutShort:
                drops.add(CUT_FRAME, host)
            except OSError as error:
                _log.debug("the connection from %s ended: %r", host, error)

    while True:
        for admitted in admission.wait():
            threading.Thread(target=converse, args=admitted, daemon=True).start()
        drops.flush()


def _answer(connection: Connection, service: Service, host: str) -> None:
    body, _ = connection.receive()
    request: Request[Any] = Request(NETWORK_TEST)
    try:
        request = decode_request(body)
        answer = service.handle(request)
    except Exception as error:
        level = logging.DEBUG if isinstance(error, UnknownShuffle) else logging.WARNING
        fault = None if isinstance(error, (OSError, Malformed, UnknownShuffle)) else error
        _log.log(level, "shuffle %d: refused %s: %r", request.shuffle, type(request).__name__, error, exc_info=fault)
        connection.send(encode([f"{type(error).__name__}: {error}".encode(errors="replace").decode(), None]))
    else:
        answer, payload = (b"", answer) if isinstance(answer, bytes | FileRange) else (answer, b"")
        size = len(payload) if isinstance(payload, bytes) else payload.size
        # Counted first, since the reducer that gets it may end the job, and the driver then ask for the counts.
        service.count(request.shuffle, [host], size, size)
        connection.written -= size
        connection.send(encode([None, answer]), payload)
    if not isinstance(request, GetCounters):
        service.count(request.shuffle, [host], connection.written, 0)
    connection.written = 0
