"""Read blocks, wherever they are. No byte is handed on before its digest has led back to a manifest."""

import io
import logging
import secrets
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from codedmr_spark.scheme.topology import Distance
from codedmr_spark.transport.messages import Address, Digest, ReadParcel, ShuffleSpec
from codedmr_spark.transport.rpc.client import Client, Refused
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.checks import check_block, checked_index, chunks_of
from codedmr_spark.transport.storage.parcels import Block, Index, Layout
from codedmr_spark.transport.storage.store import ShuffleStore, store_folders

_log = logging.getLogger(__name__)

_IN_MEMORY_BYTES = 16 << 20
_SMALLEST_CHUNK, _LARGEST_CHUNK = 64 << 10, 1 << 20


def download(client: Client, holder: Address, shuffle: int, digest: Digest, offset: int, size: int) -> Iterator[bytes]:
    """A range of a holder's parcel, unchecked. It bears a restart of the agent, and a link that stalls now and then."""
    chunk, failures = _LARGEST_CHUNK, 0
    while size:
        try:
            data = client.call(holder, ReadParcel(shuffle, digest, offset, min(size, chunk)))
        except (Refused, ConnectionRefusedError):
            raise
        except OSError as error:
            _log.warning("shuffle %d: a read of %s at %s failed: %r", shuffle, digest, holder, error)
            chunk, failures = max(_SMALLEST_CHUNK, chunk // 8), failures + 1
            if failures == 3:
                client.doubt(holder)
                raise
            time.sleep(0.1)
            continue
        offset, size, failures = offset + len(data), size - len(data), 0
        yield data


def local_block(store: ShuffleStore, index: Index, digest: Digest, partition: int) -> tuple[IO[bytes], int]:
    """A checked block of this server's own store, as a file at its start, and its size."""
    blocks = local_layout(store, index, digest).blocks(index.places([partition]))
    file, (size,) = local_blocks(store, digest, blocks)
    return file, size


def local_layout(store: ShuffleStore, index: Index, digest: Digest) -> Layout:
    """The checked index of a parcel in this server's own store."""
    return Layout(checked_index(index, digest, store.read(digest, 0, index.size)))


def local_blocks(store: ShuffleStore, digest: Digest, blocks: Sequence[Block]) -> tuple[IO[bytes], list[int]]:
    """Neighbouring blocks of this server's own store, checked, as a file at the start of the first, and their sizes."""
    offset, size = blocks[0].offset, sum(block.size for block in blocks)
    if size <= _IN_MEMORY_BYTES:
        return _checked(io.BytesIO(store.read(digest, offset, size)), 0, blocks)
    # The file that is checked is the one handed on, since another copy may take its name meanwhile.
    return _checked(open(store.path(digest), "rb"), offset, blocks)


def remote_blocks(
    client: Client, holder: Address, shuffle: int, store: str, index: Index, digest: Digest, partitions: Sequence[int]
) -> tuple[IO[bytes], list[int]]:
    """Neighbouring blocks of another server's store, checked."""
    head = checked_index(index, digest, b"".join(download(client, holder, shuffle, digest, 0, index.size)))
    blocks = index.blocks(head, partitions)
    size, folder = sum(block.size for block in blocks), secrets.choice(store_folders(store))
    in_memory = _IN_MEMORY_BYTES if room.free_bytes([folder]) > 2 * size else size
    file = tempfile.SpooledTemporaryFile(in_memory, dir=folder)  # noqa: SIM115
    try:
        for chunk in download(client, holder, shuffle, digest, blocks[0].offset, size):
            file.write(chunk)
    except BaseException:
        file.close()
        raise
    return _checked(file, 0, blocks)


def _checked(file: IO[bytes], start: int, blocks: Sequence[Block]) -> tuple[IO[bytes], list[int]]:
    """The file, at `start`, if these blocks lie there. Otherwise it is closed."""
    try:
        for block in blocks:
            check_block(block.digest, block.size, chunks_of(file, start + block.offset - blocks[0].offset, block.size))
    except BaseException:
        file.close()
        raise
    file.seek(start)
    return file, [block.size for block in blocks]


def nearest_first(spec: ShuffleSpec, reader: Address, holders: Iterable[Address], turn: int) -> list[Address]:
    """Holders in the order that `reader` should try them: its own host, its own zone, and then the others.

    `turn` spreads the first choice evenly among those that are equally near.
    """

    def distance(holder: Address) -> Distance:
        known = spec.distance(reader.host, holder.host)
        return Distance.OTHER_ZONE if known is None else known

    ordered = sorted(set(holders))
    start = turn % len(ordered)
    return sorted([*ordered[start:], *ordered[:start]], key=distance)
