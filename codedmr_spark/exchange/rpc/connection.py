"""Authenticated requests over TCP.

A connection starts with a nonce from each side and the client's proof of the application's secret. Nothing is
parsed before that proof. Each frame then has a MAC over its direction, number and JSON, so none can be forged,
replayed or reflected. A frame's payload has no MAC: it is block data, which its reader checks by digest.
"""

import hmac
import json
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from codedmr_spark.exchange.messages import Address, Malformed

MAX_JSON_BYTES = 64 << 20
MAX_PAYLOAD_BYTES = 4 << 20
IDLE_SECONDS = 120.0
"""A server closes a connection that has been idle this long."""

_NONCE = _MAC = 16
_DOUBTED_TIMEOUTS = 30
_SIZES = struct.Struct(">II")


class Refused(OSError):
    """The agent answered, but could not do what was asked."""


class Connection:
    """One end of a connection. `written` counts the bytes sent."""

    def __init__(self, sock: socket.socket, secret: bytes, *, client: bool) -> None:
        self.sock = sock
        self.written = 0
        self._outward, self._inward = (b"c", b"s") if client else (b"s", b"c")
        self._sent = self._received = 0
        ours = os.urandom(_NONCE)
        if client:
            self._key = hmac.digest(secret, self._read(_NONCE) + ours, "sha256")
            self._write(ours + self._mac(b"proof"))
        else:
            self._write(ours)
            self._key = hmac.digest(secret, ours + self._read(_NONCE), "sha256")
            if not hmac.compare_digest(self._read(_MAC), self._mac(b"proof")):
                raise Malformed("the client does not know the secret")

    def send(self, body: object, payload: bytes = b"") -> None:
        text = json.dumps(body, separators=(",", ":")).encode()
        head = _SIZES.pack(len(text), len(payload)) + text
        self._sent += 1
        self._write(head + self._mac(b"%b%d:%b" % (self._outward, self._sent, head)) + payload)

    def receive(self) -> tuple[Any, bytes]:
        sizes = self._read(_SIZES.size)
        text_size, payload_size = _SIZES.unpack(sizes)
        if text_size > MAX_JSON_BYTES or payload_size > MAX_PAYLOAD_BYTES:
            raise Malformed("a frame is over the size limit")
        text = self._read(text_size)
        self._received += 1
        if not hmac.compare_digest(
            self._read(_MAC), self._mac(b"%b%d:%b" % (self._inward, self._received, sizes + text))
        ):
            raise Malformed("a frame has a wrong MAC")
        try:
            body = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise Malformed("a frame is not JSON") from error
        return body, self._read(payload_size)

    def _mac(self, data: bytes) -> bytes:
        return hmac.digest(self._key, data, "sha256")[:_MAC]

    def _write(self, data: bytes) -> None:
        # Not sendall, whose timeout covers the whole call: a slow link is not a dead one.
        rest = memoryview(data)
        while rest:
            count = self.sock.send(rest)
            self.written += count
            rest = rest[count:]

    def _read(self, size: int) -> bytes:
        parts = []
        while size:
            part = self.sock.recv(min(size, 1 << 18))
            if not part:
                raise ConnectionResetError("the connection was closed")
            parts.append(part)
            size -= len(part)
        return b"".join(parts)


class Client:
    """Calls agents, and keeps a few connections to each. Every request may safely be sent twice."""

    def __init__(self, secret: bytes, timeout: float, meter: Callable[[int, int], None] | None = None) -> None:
        self.timeout = timeout
        self._secret = secret
        self._meter = meter
        self._idle: dict[Address, list[tuple[float, Connection]]] = {}
        self._doubted_until: dict[Address, float] = {}
        self._lock = threading.Lock()

    def call(self, agent: Address, name: str, shuffle: int, *arguments: object, timeout: float | None = None) -> Any:
        """The agent's answer, which is bytes if it has a payload. Raises `OSError` if there is none."""
        request = [name, shuffle, *arguments]
        timeout = timeout or self.timeout
        if kept := self._take(agent):
            try:
                return self._ask(agent, kept, shuffle, request, timeout)
            except ConnectionError:
                pass  # The agent was restarted since.
        sock = socket.create_connection(agent, min(timeout, self.timeout))
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection = Connection(sock, self._secret, client=True)
        except OSError:
            sock.close()
            raise
        return self._ask(agent, connection, shuffle, request, timeout)

    def doubt(self, agent: Address) -> None:
        self._doubted_until[agent] = time.monotonic() + _DOUBTED_TIMEOUTS * self.timeout

    def doubted_last(self, agents: Iterable[Address]) -> list[Address]:
        """A host that vanishes costs a timeout whenever it is tried, so that must not happen for every block."""
        return sorted(agents, key=lambda agent: time.monotonic() < self._doubted_until.get(agent, 0.0))

    def close(self) -> None:
        with self._lock:
            for connections in self._idle.values():
                for _, connection in connections:
                    connection.sock.close()
            self._idle.clear()

    def _take(self, agent: Address) -> Connection | None:
        with self._lock:
            idle = self._idle.get(agent, [])
            while idle:
                since, connection = idle.pop()
                if time.monotonic() - since < IDLE_SECONDS / 2:
                    return connection
                connection.sock.close()
        return None

    def _ask(self, agent: Address, connection: Connection, shuffle: int, request: list[object], timeout: float) -> Any:
        try:
            connection.sock.settimeout(timeout)
            connection.send(request)
            (error, answer), payload = connection.receive()
        except BaseException as failure:
            connection.sock.close()
            if isinstance(failure, Malformed):
                raise ConnectionError(f"{agent}: {failure}") from failure
            raise
        finally:
            if self._meter:
                self._meter(shuffle, connection.written)
            connection.written = 0
        with self._lock:
            self._idle.setdefault(agent, []).append((time.monotonic(), connection))
        if error:
            raise Refused(error)
        return payload or answer
