"""Decompress an event log as a stream, with each of Spark's codecs and with the usual tools'.

The file's name says which, as it does to Spark. Spark's lz4, snappy and lzf files are in the
block formats of its Java libraries, which the usual tools do not read. Their checksums are not checked.
"""

import struct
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
_STREAM_CODECS = {".zstd": "zstd", ".zst": "zstd", ".gz": "gzip", ".bz2": "bz2"}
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
            yield from _codec(path)(file)
    except OSError as error:
        raise LogError(f"Cannot read {path}: {error.strerror}. Check its permissions and its disk.") from error


def _codec(path: Path) -> Callable[[BufferedReader], Iterator[bytes]]:
    ending = Path(path.name.lower().removesuffix(".inprogress").removesuffix(".compact")).suffix
    if ending == ".zip":
        raise LogError(f"{path} is a zip archive, as the history server gives. Unzip it, and name what comes out.")
    if ending in _STREAM_CODECS:
        return partial(_stream, codec=_STREAM_CODECS[ending])
    return {".lz4": _lz4, ".snappy": _snappy, ".lzf": _lzf}.get(ending, _plain)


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
