"""The map task: run one replica of a split as the user wrote it, store its parcels, and yield its manifest."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.messages import Address, Manifest, ParcelRef, ShuffleSpec
from codedmr_spark.exchange.storage.store import ReplicaWriter, ShuffleStore
from codedmr_spark.records import codec
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.private.lineage import has_accumulators
from codedmr_spark.spark.private.rdds import Step
from codedmr_spark.spark.tasks.abandon import unless_needless
from codedmr_spark.spark.tasks.local_agent import AgentLocator, LocalAgent

Framer = Callable[[Iterable[Any]], Iterable[tuple[int, bytes]]]
"""Turns a split's records into `(partition, frame)` pairs."""
Sampled = dict[tuple[int, Address], list[ParcelRef]]
"""Parcels that a sample of the map has stored already, by split and agent."""

_DRAIN_SECONDS = 0.1


class Replica(NamedTuple):
    """`split` counts within one input. The replica of turn 0 is the one whose accumulators count."""

    split: int
    server: int
    turn: int


@dataclass(frozen=True)
class MapInput:
    """One input of a shuffle, whose splits are numbered from `first` among those of all inputs."""

    step: Step
    framer: Framer
    first: int

    def store(
        self, shelf: ShuffleStore, split: int, records: Iterable[Any], servers: int, partitions: int
    ) -> list[ParcelRef]:
        worker.pose_as(self.first + split)
        with closing(ReplicaWriter(shelf, self.first + split, servers, partitions)) as writer:
            for partition, frame in self.framer(self.step(split, records)):
                with _storing(shelf):
                    writer.add(partition, codec.pack(frame))
            with _storing(shelf):
                return writer.finish()


@contextmanager
def _storing(shelf: ShuffleStore) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ShuffleError(
            f"Shuffle blocks could not be written under {shelf.folder}: {error.strerror or error}. "
            "Free some space there, point spark.local.dir at a larger disk, or lower redundancy."
        ) from error


@dataclass(frozen=True)
class MapTask:
    site: AgentLocator
    spec: ShuffleSpec
    side: MapInput
    replicas: Sequence[Replica]
    sampled: Sampled

    def __call__(self, index: int, records: Iterable[Any]) -> Iterator[bytes]:
        replica, spec, started = self.replicas[index], self.spec, time.time()
        split, server = self.side.first + replica.split, self.site.open(replica.server)
        shelf = ShuffleStore(server.store, spec.shuffle)

        def store() -> list[ParcelRef]:
            return self.side.store(shelf, replica.split, records, len(spec.roster), spec.partitions)

        parcels = self.sampled.get((split, server.agent))
        if not parcels or not all(shelf.has(digest) for digest, size in parcels if size):
            parcels = self._unless_needless(store, server, split, replica.turn)
        _drain(records)
        if replica.turn:
            worker.discard_accumulator_updates()
        sizes, digests = [each.size for each in parcels or ()], [each.digest for each in parcels or ()]
        manifest = Manifest(
            split, replica.turn, worker.task().stageId(), server.agent, sizes, digests, started, time.time()
        )
        if parcels:
            server.tell("announce", spec.shuffle, spec, manifest)
        yield pickle.dumps(manifest)

    def _unless_needless(
        self, store: Callable[[], list[ParcelRef]], server: LocalAgent, split: int, turn: int
    ) -> list[ParcelRef] | None:
        spec = self.spec
        if spec.assignment == spec.redundancy or worker.task().attemptNumber() or (turn == 0 and has_accumulators()):
            return store()
        return unless_needless(store, lambda: bool(server.tell("is_needless", spec.shuffle, spec, split, turn)))


def _drain(records: Iterable[Any]) -> None:
    """Spark discards a worker that leaves input unread, and a new one costs more than reading a little."""
    deadline = time.monotonic() + _DRAIN_SECONDS
    with suppress(Exception):
        for _ in records:
            if time.monotonic() > deadline:
                return
