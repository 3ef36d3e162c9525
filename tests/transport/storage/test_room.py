"""Spares give way to what Spark would have stored."""

import errno
from contextlib import closing

import pytest

from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.parcels import ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore


def stored(store, split, *, spare):
    with closing(ReplicaWriter(store, split, [[0]], spare=spare)) as writer:
        writer.add(0, b"block")
        return writer.finish()[0].digest


def test_only_spares_are_refused_when_room_is_short(tmp_path, monkeypatch):
    store = ShuffleStore(str(tmp_path), 1)
    monkeypatch.setattr(room, "RESERVE_BYTES", 1 << 62)
    with pytest.raises(OSError, match="would be left"):
        stored(store, 0, spare=True)
    assert [stored(store, 0, spare=False)] == store.parcels()


def test_first_replica_that_finds_the_disk_full_deletes_the_spares_of_every_shuffle(tmp_path, monkeypatch):
    earlier, store = (ShuffleStore(str(tmp_path), number) for number in (1, 2))
    first, spare = stored(earlier, 0, spare=False), stored(earlier, 1, spare=True)
    writing = store.writing

    def unless_full(name):
        if earlier.has(spare):
            raise OSError(errno.ENOSPC, "No space left on device")
        return writing(name)

    monkeypatch.setattr(store, "writing", unless_full)
    assert [stored(store, 0, spare=False)] == store.parcels()
    assert earlier.parcels() == [first]
