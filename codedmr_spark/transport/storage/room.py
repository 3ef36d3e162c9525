"""Keep the disk for what Spark would have needed.

The parcels of a split's first replica are all that Spark's shuffle would have stored. Every other parcel is a spare: a
further replica's, or one that was sent ahead. Spares are stored only on a disk with room to spare, and are deleted when
it runs short. A reducer then fetches from the first replica.
"""

import errno
import logging
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from codedmr_spark.transport.messages import Digest
from codedmr_spark.transport.storage.store import ShuffleStore, private, store_folders

_log = logging.getLogger(__name__)

RESERVE_BYTES = 256 << 20
"""No spare is stored that would leave a disk less than this. At half of it, spares are deleted."""
_FIRSTS = "firsts.txt"


def is_full(error: OSError) -> bool:
    """Whether an error says that a disk has no room."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def free_bytes(folders: Iterable[str]) -> int:
    """The room on the fullest of these folders' disks."""
    return min(shutil.disk_usage(folder).free for folder in folders)


def check_room_for_spare(store: ShuffleStore, size: int) -> None:
    """Raise what a full disk would, unless there is room for a spare of this size."""
    if free_bytes(store.folders) - size < RESERVE_BYTES:
        raise OSError(errno.ENOSPC, f"Less than {RESERVE_BYTES >> 20} MiB would be left on the device")


def keep(store: ShuffleStore, digests: Iterable[Digest]) -> None:
    """Note that parcels are a first replica's, before they are written."""
    with open(store.path(_FIRSTS), "ab", 0, opener=private) as file:
        file.write("".join(f"\n{digest}" for digest in digests).encode())


def is_short(store: str) -> bool:
    """Whether a store's spares should go."""
    return free_bytes(store_folders(store)) < RESERVE_BYTES // 2


def delete_spares(store: str) -> None:
    """Delete the spares of all of a store's shuffles."""
    for number in filter(str.isdecimal, os.listdir(store)):
        shuffle = ShuffleStore(store, int(number))
        parcels, firsts = shuffle.parcels(), Path(shuffle.path(_FIRSTS))
        if spares := set(parcels).difference(firsts.read_text().split() if firsts.exists() else ()):
            _log.warning("shuffle %s: %d spare parcels are deleted, for want of room", number, len(spares))
        for name in spares:
            Path(shuffle.path(name)).unlink(missing_ok=True)
