"""What becomes of a replica that cannot be stored: a first one goes to another server, and any other is given up."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from codedmr_spark import fallbacks
from codedmr_spark.cluster.local_agent import LocalAgent
from codedmr_spark.errors import ShuffleError
from codedmr_spark.jvm import worker
from codedmr_spark.shuffle.tasks.guarding import ReplicaGivenUp
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Address, ParcelRef, ShuffleSpec, StoreParcel
from codedmr_spark.transport.storage import fetch, room
from codedmr_spark.transport.storage.parcels import ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore, store_folders

_log = logging.getLogger(__name__)

_RANGE_BYTES = 1 << 20


def store_first(writer: ReplicaWriter, agent: LocalAgent, spec: ShuffleSpec) -> tuple[Address, list[ParcelRef]]:
    """Store a first replica's parcels here, or else on the nearest server with room. Returns where, and the parcels."""
    try:
        return agent.address, writer.finish()
    except OSError as error:
        cause = error.strerror or error
    task = worker.task().taskAttemptId()
    for other in fetch.nearest_first(spec, agent.address, spec.roster, task):
        if other != agent.address:
            with tolerating(OSError, _log, f"shuffle {spec.shuffle}: {other} cannot store a replica either"):
                return other, _send(writer, agent, other, spec.shuffle, task)
    raise ShuffleError(
        f"Shuffle blocks could not be written under {', '.join(store_folders(agent.store))}, or on any other server: "
        f"{cause}. Free some space there, or point spark.local.dir at a larger disk."
    )


def _send(writer: ReplicaWriter, agent: LocalAgent, other: Address, shuffle: int, task: int) -> list[ParcelRef]:
    parcels = []
    for parcel, content in writer.parcels():
        parcels.append(parcel)
        offset, pending = 0, bytearray()
        for part in content if parcel.size else ():
            pending += part
            while len(pending) >= _RANGE_BYTES or (pending and offset + len(pending) == parcel.size):
                data = bytes(pending[:_RANGE_BYTES])
                agent.client.call(other, StoreParcel(shuffle, task, parcel, offset, data))
                offset += len(data)
                del pending[:_RANGE_BYTES]
    return parcels


@contextmanager
def giving_up_spare(store: ShuffleStore) -> Iterator[None]:
    """Raise `ReplicaGivenUp` if the block, which maps a spare, finds no room or fails."""
    try:
        store.create()
        room.check_room_for_spare(store, 0)
        yield
    except (ReplicaGivenUp, ShuffleError):  # The second is a loss in an earlier shuffle, which Spark must hear of.
        raise
    except Exception as error:
        if isinstance(error, OSError) and room.is_full(error):
            raise ReplicaGivenUp(fallbacks.DISK_FULL()) from error
        _log.info("shuffle %d: a spare replica failed", store.shuffle, exc_info=True)
        raise ReplicaGivenUp(fallbacks.REPLICA_FAILED(cause=f"it raised {error!r:.300}")) from error
