"""Authenticated frames over TCP.

A connection starts with a nonce from each side and the client's proof of the application's secret. Nothing is
parsed before that proof. Each frame then has a MAC over its direction, number and JSON, so none can be forged,
replayed or reflected. A frame's payload has no MAC: it is block data, which its reader checks by digest.
"""

import hmac
import json
import os
import socket
import struct
from typing import Any

from codedmr_spark.exchange.parsing import Malformed

MAX_JSON_BYTES = 64 << 20
MAX_PAYLOAD_BYTES = 4 << 20
IDLE_SECONDS = 120.0
"""A server closes a connection that has been idle this long."""

_NONCE = _MAC = 16
_SIZES = struct.Struct(">II")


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
        """Write a frame of JSON, and of block data if there is a `payload`."""
        text = json.dumps(body, separators=(",", ":")).encode()
        head = _SIZES.pack(len(text), len(payload)) + text
        self._sent += 1
        self._write(head + self._mac(b"%b%d:%b" % (self._outward, self._sent, head)) + payload)

    def receive(self) -> tuple[Any, bytes]:
        """Read a frame, and return its JSON and its payload. Raises `Malformed` if it is not genuine."""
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
