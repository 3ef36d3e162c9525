"""Parcels on disk, and the checks on reading them."""

import os
import random
from contextlib import closing
from pathlib import Path

import pytest

from codedmr_spark.exchange.storage.fetch import Damaged, local_block
from codedmr_spark.exchange.storage.store import Assembly, Demand, Index, ReplicaWriter, ShuffleStore

SERVERS, PARTITIONS = 2, 5
FRAMES = [(0, b"zero"), (3, b"three"), (4, b"four"), (0, b" again")]


@pytest.fixture
def shelf(tmp_path):
    return ShuffleStore(str(tmp_path), 1)


def store(shelf, frames, split=0):
    with closing(ReplicaWriter(shelf, split, SERVERS, PARTITIONS)) as writer:
        for frame in frames:
            writer.add(*frame)
        return writer.finish()


def opened(shelf, parcels, partition, split=0):
    server = partition % SERVERS
    return local_block(shelf, Index(split, server, SERVERS, PARTITIONS), parcels[server].digest, partition)


def read(*arguments):
    file, size = opened(*arguments)
    with file:
        return file.read(size)


def test_blocks_come_back_by_partition(shelf):
    parcels = store(shelf, FRAMES)
    assert [read(shelf, parcels, q) for q in range(PARTITIONS)] == [b"zero again", b"", b"", b"three", b"four"]


def test_name_depends_on_the_split_and_the_blocks_alone(shelf):
    parcels = store(shelf, FRAMES)
    assert store(shelf, [FRAMES[n] for n in (2, 0, 3, 1)]) == parcels
    assert not set(store(shelf, FRAMES, split=1)) & set(parcels)
    assert store(shelf, [*FRAMES, (3, b"!")])[1].digest != parcels[1].digest


def test_files_are_private_whatever_the_umask(shelf):
    former = os.umask(0)
    try:
        parcels = store(shelf, FRAMES)
        Assembly(Demand(shelf, parcels), 7).write(0, b"x")
    finally:
        os.umask(former)
    paths = [Path(shelf.folder), *Path(shelf.folder).iterdir()]
    assert sorted(path.stat().st_mode & 0o777 for path in paths) == [0o600, 0o600, 0o600, 0o700]


def test_write_that_fails_leaves_no_file(shelf):
    shelf.create()
    with pytest.raises(ZeroDivisionError), shelf.writing("name") as file:
        file.write(b"half")
        raise ZeroDivisionError
    assert os.listdir(shelf.folder) == []


def test_any_changed_byte_and_any_cut_is_found(shelf):
    parcels = store(shelf, FRAMES)
    path = Path(shelf.path(parcels[0].digest))
    good = path.read_bytes()
    for at in range(len(good)):
        for bad in good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :], good[:at]:
            path.write_bytes(bad)
            with pytest.raises(OSError, match=r"does not match|cut short"):
                for partition in 0, 2, 4:
                    read(shelf, parcels, partition)


def test_parcel_of_another_split_is_not_taken_for_this_one(shelf):
    with pytest.raises(Damaged):
        read(shelf, store(shelf, FRAMES), 0, 1)


def test_block_too_large_for_memory_is_spilled_and_checked_on_disk(shelf):
    frames = [(2, random.Random(n).randbytes(1 << 20)) for n in range(18)]
    parcels = store(shelf, [*FRAMES, *frames, (4, b" more")])
    path = Path(shelf.path(parcels[0].digest))
    file, size = opened(shelf, parcels, 2)
    with file:
        assert file.fileno()
        assert read(shelf, parcels, 4) == b"four more"
        good = path.read_bytes()
        shelf.save(parcels[0].digest, good[:-100] + bytes(100))
        assert file.read(size) == b"".join(data for _, data in frames)
    with pytest.raises(Damaged):
        read(shelf, parcels, 2)
    path.write_bytes(good[:-100])
    with pytest.raises(Damaged):
        read(shelf, parcels, 2)


@pytest.mark.parametrize("seed", range(5))
def test_assembled_parcel_is_named_only_when_it_is_whole(shelf, seed):
    parcels = [store(shelf, FRAMES, split)[0] for split in range(3)]
    source, target = Demand(shelf, parcels), ShuffleStore(os.path.dirname(shelf.folder), 2)
    target.create()
    named, offsets = [], list(range(0, source.size, 7))
    assembly = Assembly(Demand(target, parcels), 9, named.append)
    random.Random(seed).shuffle(offsets)
    for offset in offsets:
        assembly.write(offset, source.read(offset, min(7, source.size - offset)))
        assert sorted(target.parcels()) == sorted(named)
        assert all(target.read(name, 0, size) == shelf.read(name, 0, size) for name, size in parcels if name in named)
    assert sorted(os.listdir(target.folder)) == sorted(name for name, _ in parcels)
