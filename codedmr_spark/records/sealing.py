"""Encrypt and authenticate frames, with the ciphers of the `cryptography` package.

Blocks are sealed by AES-SIV (RFC 5297), which is deterministic: replicas of a split still give equal bytes, which the
exchange can XOR. Each piece is bound to its shuffle, split, partition and place in the block, so nothing else gives
equal bytes, and it opens nowhere else. Scratch files need no equality, so they get the faster AES-GCM, with random
nonces and a key that never leaves the process. The package is imported only when a cipher is needed.
"""

import logging
import secrets
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import count
from typing import IO, Protocol

from codedmr_spark.errors import ShuffleError

_log = logging.getLogger(__name__)

_PIECE_BYTES = 16 << 20
"""The ciphers take less than 2 GiB at once, so a large frame is sealed in pieces."""
_TAG_BYTES, _NONCE_BYTES = 16, 12
_BLOCK = struct.Struct(">QQQ")
_PIECE = struct.Struct(">QQ")
_OFFSET = struct.Struct(">Q")


class _Cipher(Protocol):
    overhead: int

    def encrypt(self, data: memoryview, place: bytes) -> bytes: ...

    def decrypt(self, data: bytes, place: bytes) -> bytes: ...


class _Siv:
    overhead = _TAG_BYTES

    def __init__(self, secret: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESSIV

        self._aes = AESSIV(secret)

    def encrypt(self, data: memoryview, place: bytes) -> bytes:
        return self._aes.encrypt(data, [place])

    def decrypt(self, data: bytes, place: bytes) -> bytes:
        return self._aes.decrypt(data, [place])


class _Gcm:
    overhead = _NONCE_BYTES + _TAG_BYTES

    def __init__(self) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self._aes = AESGCM(AESGCM.generate_key(256))

    def encrypt(self, data: memoryview, place: bytes) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._aes.encrypt(nonce, data, place)

    def decrypt(self, data: bytes, place: bytes) -> bytes:
        return self._aes.decrypt(data[:_NONCE_BYTES], memoryview(data)[_NONCE_BYTES:], place)


_siv = lru_cache(maxsize=4)(_Siv)


@cache
def obstacle() -> str | None:
    """Why this Python cannot seal, or None if it can."""
    try:
        for cipher in _Siv(secrets.token_bytes(64)), _Gcm():
            cipher.decrypt(cipher.encrypt(memoryview(b"trial"), b"here"), b"here")
    except Exception as error:  # The package may be missing, too old, or built on an OpenSSL without AES-SIV.
        _log.info("The cryptography package cannot be used: %r", error)
        return f"{type(error).__name__}: {error}"
    return None


def require_ciphers() -> None:
    """Raise `ShuffleError` if this Python cannot seal."""
    if problem := obstacle():
        raise ShuffleError(
            f"Spark's encryption is on, and this executor cannot encrypt ({problem}). "
            "Install cryptography 42 or later in the executors' Python."
        )


class Seal:
    """One pass over the frames of one place. It counts them, so each writing and each reading needs its own."""

    def __init__(self, cipher: _Cipher, place: bytes) -> None:
        self._cipher, self._place, self._numbers = cipher, place, count()

    def sealed_size(self, size: int) -> int:
        """The bytes that `encrypt` makes of `size`."""
        return size + -(-size // _PIECE_BYTES) * self._cipher.overhead

    def encrypt(self, data: bytes) -> Iterator[bytes]:
        """Seal the next frame, in pieces."""
        for start in range(0, len(data), _PIECE_BYTES):
            yield self._cipher.encrypt(memoryview(data)[start : start + _PIECE_BYTES], self._next_place(len(data)))

    def decrypt(self, file: IO[bytes], size: int) -> bytes:
        """Read the next frame, which had `size` bytes before it was sealed."""
        from cryptography.exceptions import InvalidTag

        pieces = []
        for start in range(0, size, _PIECE_BYTES):
            wanted = min(_PIECE_BYTES, size - start) + self._cipher.overhead
            try:
                if len(sealed := file.read(wanted)) < wanted:
                    raise InvalidTag
                pieces.append(self._cipher.decrypt(sealed, self._next_place(size)))
            except InvalidTag:
                raise ShuffleError(
                    "An encrypted frame does not open: it was changed, or sealed for another place or application. "
                    "Check the executor's disks, and run the job again."
                ) from None
        return b"".join(pieces)

    def _next_place(self, size: int) -> bytes:
        return self._place + _PIECE.pack(next(self._numbers), size)


@dataclass(frozen=True)
class BlockKey:
    """One application's key for its blocks. It has no secret where Spark does not encrypt.

    It may travel only inside the pickled function of a task, which Spark encrypts as it does its own data. Never put it
    in a setting, a local property, a query plan or a request to an agent.
    """

    _secret: bytes | None = field(repr=False)

    @classmethod
    def generate(cls, *, encrypts: bool) -> "BlockKey":
        """Make a new key. This needs no cipher, so the driver can do without the package."""
        return cls(secrets.token_bytes(64) if encrypts else None)

    @property
    def encrypts(self) -> bool:
        """Whether blocks are sealed."""
        return self._secret is not None

    def seal(self, shuffle: int, split: int, partition: int) -> Seal | None:
        """What `codec` needs to write one block, or to read it. Splits are numbered among those of all inputs."""
        if self._secret is None:
            return None
        require_ciphers()
        return Seal(_siv(self._secret), _BLOCK.pack(shuffle, split, partition))


class ScratchKey:
    """The key of one scratch file. It seals whenever this Python can, whatever Spark's settings: that costs little."""

    def __init__(self) -> None:
        self._cipher = None if obstacle() else _Gcm()

    def seal(self, offset: int) -> Seal | None:
        """What `codec` needs to write the frame at `offset`, or to read it."""
        return Seal(self._cipher, _OFFSET.pack(offset)) if self._cipher else None
