"""Parcels on disk, and the checks on reading them."""

import os
import random
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.exchange.storage.fetch import Damaged, local_block
from codedmr_spark.exchange.storage.groups import Assembly, Demand
from codedmr_spark.exchange.storage.parcels import Index, ReplicaWriter
from codedmr_spark.exchange.storage.store import ShuffleStore

SHARES, PARTITIONS = [[0, 2, 4], [1, 3]], 5
FRAMES = [(0, b"zero"), (3, b"three"), (4, b"four"), (0, b" again")]


@pytest.fixture
def store(tmp_path):
    return ShuffleStore(str(tmp_path), 1)


def write(store, frames, split=0):
    with closing(ReplicaWriter(store, split, SHARES)) as writer:
        for frame in frames:
            writer.add(*frame)
        return writer.finish()


def opened(store, parcels, partition, split=0):
    server = int(partition in SHARES[1])
    return local_block(store, Index(split, server, SHARES[server]), parcels[server].digest, partition)


def read(*arguments):
    file, size = opened(*arguments)
    with file:
        return file.read(size)


def test_blocks_come_back_by_partition(store):
    parcels = write(store, FRAMES)
    assert [read(store, parcels, q) for q in range(PARTITIONS)] == [b"zero again", b"", b"", b"three", b"four"]


def test_name_depends_on_the_split_and_the_blocks_alone(store):
    parcels = write(store, FRAMES)
    assert write(store, [FRAMES[n] for n in (2, 0, 3, 1)]) == parcels
    assert not set(write(store, FRAMES, split=1)) & set(parcels)
    assert write(store, [*FRAMES, (3, b"!")])[1].digest != parcels[1].digest


def test_files_are_private_whatever_the_umask(store):
    former = os.umask(0)
    try:
        parcels = write(store, FRAMES)
        Assembly(Demand(store, parcels), 7).write(0, b"x")
    finally:
        os.umask(former)
    paths = [Path(store.folder), *Path(store.folder).iterdir()]
    assert sorted(path.stat().st_mode & 0o777 for path in paths) == [0o600, 0o600, 0o600, 0o700]


def test_write_that_fails_leaves_no_file(store):
    store.create()
    with pytest.raises(ZeroDivisionError), store.writing("name") as file:
        file.write(b"half")
        raise ZeroDivisionError
    assert os.listdir(store.folder) == []


def test_any_changed_byte_and_any_cut_is_found(store):
    parcels = write(store, FRAMES)
    path = Path(store.path(parcels[0].digest))
    good = path.read_bytes()
    for at in range(len(good)):
        for bad in good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :], good[:at]:
            path.write_bytes(bad)
            with pytest.raises(OSError, match=r"does not match|cut short"):
                for partition in 0, 2, 4:
                    read(store, parcels, partition)


def test_parcel_of_another_split_is_not_taken_for_this_one(store):
    with pytest.raises(Damaged):
        read(store, write(store, FRAMES), 0, 1)


def test_block_too_large_for_memory_is_spilled_and_checked_on_disk(store):
    frames = [(2, random.Random(n).randbytes(1 << 20)) for n in range(18)]
    parcels = write(store, [*FRAMES, *frames, (4, b" more")])
    path = Path(store.path(parcels[0].digest))
    file, size = opened(store, parcels, 2)
    with file:
        assert file.fileno()
        assert read(store, parcels, 4) == b"four more"
        good = path.read_bytes()
        store.save(parcels[0].digest, good[:-100] + bytes(100))
        assert file.read(size) == b"".join(data for _, data in frames)
    with pytest.raises(Damaged):
        read(store, parcels, 2)
    path.write_bytes(good[:-100])
    with pytest.raises(Damaged):
        read(store, parcels, 2)


@settings(max_examples=10)
@given(data=st.data())
def test_assembled_parcel_is_named_only_when_it_is_whole(tmp_path_factory, data):
    store = ShuffleStore(str(tmp_path_factory.mktemp("store")), 1)
    parcels = [write(store, FRAMES, split)[0] for split in range(3)]
    source, target = Demand(store, parcels), ShuffleStore(os.path.dirname(store.folder), 2)
    target.create()
    named, offsets = [], list(range(0, source.size, 7))
    assembly = Assembly(Demand(target, parcels), 9, named.append)
    for offset in data.draw(st.permutations(offsets)):
        assembly.write(offset, source.read(offset, min(7, source.size - offset)))
        assert sorted(target.parcels()) == sorted(named)
        assert all(target.read(name, 0, size) == store.read(name, 0, size) for name, size in parcels if name in named)
    assert sorted(os.listdir(target.folder)) == sorted(name for name, _ in parcels)
