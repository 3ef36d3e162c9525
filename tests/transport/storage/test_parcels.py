"""Parcels on disk, and the checks on reading them."""

import io
import os
import random
import tracemalloc
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.transport.storage.checks import Damaged, check_parcel, write_parcel
from codedmr_spark.transport.storage.fetch import local_block
from codedmr_spark.transport.storage.groups import Assembly, Demand
from codedmr_spark.transport.storage.parcels import Index, ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore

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
    assert sorted(path.stat().st_mode & 0o777 for path in paths) == [0o600] * 4 + [0o700]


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
        with store.writing(parcels[0].digest) as replacement:
            replacement.write(good[:-100] + bytes(100))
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


def elsewhere(store):
    target = ShuffleStore(os.path.dirname(store.folder), 2)
    target.create()
    return target


def test_parcel_with_any_wrong_byte_or_size_gets_no_name_and_leaves_nothing(store):
    parcel, target, named = write(store, FRAMES)[0], elsewhere(store), []
    good = store.read(parcel.digest, 0, parcel.size)
    flipped = [good[:at] + bytes([good[at] ^ 0x80]) + good[at + 1 :] for at in range(len(good))]
    for bad in [*flipped, *(good[:at] for at in range(1, len(good))), good + b"!"]:
        Assembly(Demand(target, [parcel._replace(size=len(bad))]), 9, named.append).write(0, bad)
        assert (named, os.listdir(target.folder)) == ([], [])


def test_damaged_parcel_is_reported_and_spares_both_its_neighbour_and_a_good_copy(store):
    parcels, named, failed = [write(store, FRAMES, split)[0] for split in range(2)], [], []
    demand = Demand(store, parcels)
    assembly = Assembly(demand, 9, named.append, lambda digest, error: failed.append((digest, type(error))))
    assembly.write(0, demand.read(0, demand.size - 1) + b"?")
    assert (named, failed, assembly.missing) == ([parcels[0].digest], [(parcels[1].digest, Damaged)], {})
    assert read(store, [parcels[1]], 4, 1) == b"four"


def test_unchecked_parcel_never_replaces_a_copy(store):
    parcels = write(store, FRAMES)
    before, named = sorted(os.listdir(store.folder)), []
    Assembly(Demand(store, parcels[:1]), 9, named.append, checks=False).write(0, bytes(parcels[0].size))
    assert (named, sorted(os.listdir(store.folder))) == ([parcels[0].digest], before)
    assert read(store, parcels, 4) == b"four"


@pytest.mark.parametrize("gap", [0, 1])
def test_parcel_that_came_in_rounds_is_named_only_if_none_left_a_gap(store, gap):
    parcel, target = write(store, FRAMES)[0], elsewhere(store)
    good, demand = store.read(parcel.digest, 0, parcel.size), Demand(target, [parcel])
    Assembly(demand, 9).write(0, good[: -3 - gap])
    (last := Assembly(demand, 9)).write(parcel.size - 3, good[-3:])
    last.conclude()
    assert os.listdir(target.folder) == [parcel.digest] * (not gap)


def test_large_parcel_is_checked_without_being_held(store):
    parcel, target = write(store, [(2, bytes(16 << 20))])[0], elsewhere(store)
    assembly = Assembly(Demand(target, [parcel]), 9)
    assembly.write(1, store.read(parcel.digest, 1, parcel.size - 1))
    tracemalloc.start()
    try:
        assembly.write(0, store.read(parcel.digest, 0, 1))
        assert tracemalloc.get_traced_memory()[1] < parcel.size / 4
    finally:
        tracemalloc.stop()
    assert target.has(parcel.digest)


@pytest.mark.parametrize("step", [1, 7, 12, 85, 1000])
def test_parcel_is_checked_as_it_arrives_however_it_is_cut(store, step):
    parcel = write(store, FRAMES)[0]
    whole = Path(store.path(parcel.digest)).read_bytes()

    def arrive(data):
        file = io.BytesIO()
        write_parcel(file, parcel, (data[at : at + step] for at in range(0, len(data), step)))
        return file.getvalue()

    assert arrive(whole) == whole
    for at in range(len(whole)):
        for wrong in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            with pytest.raises(Damaged):
                arrive(wrong)
            with pytest.raises(Damaged):
                check_parcel(io.BytesIO(wrong), parcel._replace(size=len(wrong)))
    with pytest.raises(Damaged, match="longer"):
        write_parcel(io.BytesIO(), parcel, iter([whole + b"!"]))
