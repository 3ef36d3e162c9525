"""Authenticated frames over TCP.

A connection starts with a nonce from each side and the client's proof of the application's secret. Nothing is
parsed before that proof. A frame is its two sizes, a MAC, its body, a MAC and its payload. Each MAC also covers the
frame's direction and number, so none can be forged, replayed or reflected. The sizes have their own so that a peer
without the secret can make neither end buffer anything, or wait longer than one timeout for a frame. The payload has no
MAC: it is block data, which its reader checks by digest.
"""

import hmac
import os
import socket
import struct
import time
from typing import NamedTuple

from codedmr_spark.transport.encoding import Malformed
from codedmr_spark.transport.messages import FileRange

MAX_BODY_BYTES = 64 << 20
MAX_PAYLOAD_BYTES = 4 << 20
IDLE_SECONDS = 120.0
"""A server closes a connection that has been idle this long."""

_NONCE = _MAC = 16
_SIZES = struct.Struct(">II")
PROOF_BYTES = _NONCE + _MAC
"""The length of a client's answer to the server's nonce."""


class CutShort(ConnectionResetError):
    """The connection ended within a frame, or within the handshake."""


class Handshake(NamedTuple):
    """The nonce that a server has sent, and as much of the client's proof as has come."""

    nonce: bytes
    proof: bytes = b""

    @classmethod
    def new(cls) -> "Handshake":
        """One with a fresh nonce, which is yet to be sent."""
        return cls(os.urandom(_NONCE))


class Connection:
    """One end of a connection. `written` counts the bytes sent."""

    def __init__(self, sock: socket.socket, secret: bytes, *, client: bool, handshake: Handshake | None = None) -> None:
        """Shake hands. A server that has done the talking itself gives its `handshake`, which is then only checked."""
        self.sock = sock
        self.written = len(handshake.nonce) if handshake else 0
        self._outward, self._inward = (b"c", b"s") if client else (b"s", b"c")
        self._sent = self._received = 0
        if client:
            ours = os.urandom(_NONCE)
            self._key = hmac.digest(secret, self._read_in_time(_NONCE) + ours, "sha256")
            self._write(ours + self._mac(b"proof"))
            return
        nonce, proof = handshake or self._challenge()
        self._key = hmac.digest(secret, nonce + proof[:_NONCE], "sha256")
        if not hmac.compare_digest(proof[_NONCE:], self._mac(b"proof")):
            raise Malformed("the client does not know the secret")

    def send(self, body: bytes, payload: bytes | FileRange = b"") -> None:
        """Write a frame, with block data if there is a `payload`. A file is then closed."""
        if isinstance(payload, bytes):
            self._write(self._head(body, len(payload)) + payload)
            return
        with payload.file:
            self._write(self._head(body, payload.size))
            self.written += (sent := self.sock.sendfile(*payload))
        if sent < payload.size:
            raise ConnectionAbortedError("a file shrank while it was being sent")

    def receive(self) -> tuple[bytes, bytes]:
        """Read a frame, and return its body and its payload. Raises `Malformed` if it is not genuine."""
        head = self._read_in_time(_SIZES.size + _MAC)
        self._received += 1
        place = b"%b%d" % (self._inward, self._received)
        body_size, payload_size = _SIZES.unpack(self._checked(place + b"#", head))
        if body_size > MAX_BODY_BYTES or payload_size > MAX_PAYLOAD_BYTES:
            raise Malformed("a frame is over the size limit")
        try:
            body = self._checked(place + b":", self._read(body_size + _MAC))
            payload = self._read_payload(payload_size) if payload_size else b""
        except ConnectionResetError as error:
            raise CutShort("the connection was closed within a frame") from error
        return body, payload

    def _head(self, body: bytes, payload_size: int) -> bytes:
        self._sent += 1
        place, sizes = b"%b%d" % (self._outward, self._sent), _SIZES.pack(len(body), payload_size)
        return b"".join([sizes, self._mac(place + b"#" + sizes), body, self._mac(place + b":" + body)])

    def _challenge(self) -> Handshake:
        nonce = Handshake.new().nonce
        self._write(nonce)
        return Handshake(nonce, self._read_in_time(PROOF_BYTES))

    def _mac(self, data: bytes) -> bytes:
        return hmac.digest(self._key, data, "sha256")[:_MAC]

    def _checked(self, prefix: bytes, sealed: bytes) -> bytes:
        data = sealed[:-_MAC]
        if not hmac.compare_digest(sealed[-_MAC:], self._mac(prefix + data)):
            raise Malformed("a frame has a wrong MAC")
        return data

    def _write(self, data: bytes) -> None:
        # Not sendall, whose timeout covers the whole call: a slow link is not a dead one.
        rest = memoryview(data)
        while rest:
            count = self.sock.send(rest)
            self.written += count
            rest = rest[count:]

    def _read_in_time(self, size: int) -> bytes:
        """Read a few bytes that anyone may have sent. The socket's timeout covers all of them, and not each."""
        timeout, started = self.sock.gettimeout(), time.monotonic()
        data = self._read_some(size)
        if len(data) == size:
            return data
        try:
            while len(data) < size:
                if timeout:
                    # Never 0, so that what has already come is read even if this process was held up.
                    self.sock.settimeout(max(started + timeout - time.monotonic(), 1e-6))
                data += self._read_some(size - len(data))
        except ConnectionResetError as error:
            raise CutShort("the connection was closed within a header") from error
        finally:
            self.sock.settimeout(timeout)
        return data

    def _read(self, size: int) -> bytes:
        parts = []
        while size:
            parts.append(self._read_some(min(size, 1 << 18)))
            size -= len(parts[-1])
        return b"".join(parts)

    def _read_payload(self, size: int) -> bytes:
        # A buffer of one byte reads nothing ahead, and the rest goes straight into the result.
        with self.sock.makefile("rb", buffering=1) as stream:
            payload = stream.read(size)
        if len(payload) < size:
            raise ConnectionResetError("the connection was closed")
        return payload

    def _read_some(self, most: int) -> bytes:
        if not (part := self.sock.recv(most)):
            raise ConnectionResetError("the connection was closed")
        return part
