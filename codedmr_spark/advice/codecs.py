"""Decompress an event log as a stream, with each of Spark's codecs and with the usual tools'.

The codec is told by the file's first bytes, so its name does not matter. Spark's lz4, snappy and lzf files are in the
block formats of its Java libraries, which the usual tools do not read. Their checksums are not checked.
"""

import struct
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterator
from functools import partial
from io import BufferedReader, FileIO
from pathlib import Path
from typing import Any

import pyarrow as pa

from codedmr_spark.advice.files import LogError

_BUFFER = 1 << 16
_LARGEST_BLOCK = 1 << 25
_LZ4_HEADER = struct.Struct("<8sBIII")
_LZ4_STORED = 0x10
_SNAPPY_MAGIC = b"\x82SNAPPY\x00"
_STREAM_STEP = 1024
"""Arrow loses the read during which a stream breaks off, so reads are short."""


class Cut(Exception):
    """The compressed data breaks off, or is damaged from here on."""


class _WatchedFile(FileIO):
    def __init__(self, path: Path, on_read: Callable[[int], None]) -> None:
        super().__init__(path)
        self._on_read = on_read

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._on_read(count)
        return count


def decompress(path: Path, on_read: Callable[[int], None] | None = None) -> Iterator[bytes]:
    """The file's content, in pieces. Raises `Cut` after the last that can be had.

    `on_read` is told the size of each read from the disk.
    """
    try:
        raw: Any = _WatchedFile(path, on_read) if on_read else FileIO(path)
        with BufferedReader(raw, _BUFFER) as file:
            yield from _codec(path, file.peek(16))(file)
    except OSError as error:
        raise LogError(f"Cannot read {path}: {error.strerror}. Check its permissions and its disk.") from error


def _codec(path: Path, start: bytes) -> Callable[[BufferedReader], Iterator[bytes]]:
    codecs: dict[bytes, Callable[[BufferedReader], Iterator[bytes]]] = {
        b"{": _plain,
        BOM_UTF8: _plain,
        b"\x28\xb5\x2f\xfd": partial(_stream, codec="zstd"),
        b"\x1f\x8b": partial(_stream, codec="gzip"),
        b"BZh": partial(_stream, codec="bz2"),
        b"\x04\x22\x4d\x18": partial(_stream, codec="lz4"),
        b"LZ4Block": _lz4,
        _SNAPPY_MAGIC: _snappy,
        b"ZV\x00": _lzf,
        b"ZV\x01": _lzf,
    }
    for magic, codec in codecs.items():
        if start.startswith(magic):
            return codec
    if start.startswith(b"PK\x03\x04"):
        raise LogError(f"{path} is a zip archive, as the history server gives. Unzip it, and name what comes out.")
    if start.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
        raise LogError(f"{path} is text in UTF-16. Give the log as Spark wrote it, in UTF-8.")
    if start[:16].isascii() and start[:16].decode().translate({9: 32, 10: 32, 13: 32}).isprintable():
        return _plain
    raise LogError(
        f"{path} is no event log, or has an unknown codec: it starts with the bytes {start[:8].hex(' ')}. "
        "Give a log that is plain, or compressed with zstd, lz4, snappy, lzf, gzip or bzip2."
    )


def _plain(file: BufferedReader) -> Iterator[bytes]:
    return iter(partial(file.read, 1 << 20), b"")


def _stream(file: BufferedReader, codec: str) -> Iterator[bytes]:
    try:
        yield from iter(partial(pa.CompressedInputStream(file, codec).read, _STREAM_STEP), b"")
    except (OSError, pa.ArrowException) as error:
        raise Cut from error


def _lz4(file: BufferedReader) -> Iterator[bytes]:
    while file.peek(1):
        magic, method, stored, size, _ = _LZ4_HEADER.unpack(_take(file, _LZ4_HEADER.size))
        if magic != b"LZ4Block":
            raise Cut
        block = _take(file, stored)
        yield block if method & 0xF0 == _LZ4_STORED else _expand(block, size, "lz4_raw")


def _snappy(file: BufferedReader) -> Iterator[bytes]:
    while file.peek(1):
        length = _take(file, 4)
        if length == _SNAPPY_MAGIC[:4]:
            _take(file, 12)
            continue
        block, size = _take(file, int.from_bytes(length, "big")), 0
        for place, byte in enumerate(block[:5]):
            size |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                break
        yield _expand(block, size, "snappy")


def _lzf(file: BufferedReader) -> Iterator[bytes]:
    while file.peek(1):
        magic, is_compressed, stored = struct.unpack(">2s?H", _take(file, 5))
        if magic != b"ZV":
            raise Cut
        size = int.from_bytes(_take(file, 2), "big") if is_compressed else stored
        block = _take(file, stored)
        yield _expand_lzf(block, size) if is_compressed else block


def _expand_lzf(block: bytes, size: int) -> bytes:
    """Each item is a run of literal bytes, or a length and a distance back into what came before."""
    out, at = bytearray(), 0
    try:
        while at < len(block):
            control = block[at]
            if control < 32:
                out += block[at + 1 : at + control + 2]
                at += control + 2
                continue
            length = (control >> 5) + 2
            if length == 9:
                at += 1
                length += block[at]
            start = len(out) - ((control & 31) << 8 | block[at + 1]) - 1
            if start < 0:
                raise Cut
            run = out[start : start + length]
            out += run if len(run) == length else (run * (length // len(run) + 1))[:length]
            at += 2
    except IndexError as error:
        raise Cut from error
    if len(out) != size:
        raise Cut
    return bytes(out)


def _take(file: BufferedReader, size: int) -> bytes:
    if size > _LARGEST_BLOCK or len(data := file.read(size)) < size:
        raise Cut
    return data


def _expand(block: bytes, size: int, codec: str) -> bytes:
    if size > _LARGEST_BLOCK:
        raise Cut
    try:
        data: bytes = pa.decompress(block, size, codec, asbytes=True)
    except (OSError, pa.ArrowException) as error:
        raise Cut from error
    return data
