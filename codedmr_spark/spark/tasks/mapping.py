"""The map task: run one replica of a split as the user wrote it, store its parcels, and yield its manifest."""

import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.logs import tolerating
from codedmr_spark.exchange.messages import (
    Address,
    AnnounceReplica,
    IsReplicaNeedless,
    Manifest,
    ParcelRef,
    ShuffleSpec,
)
from codedmr_spark.exchange.storage.parcels import ReplicaWriter
from codedmr_spark.exchange.storage.store import ShuffleStore
from codedmr_spark.records import codec
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.scheme.placement import partitions_by_server
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.private.lineage import has_accumulators
from codedmr_spark.spark.private.rdds import Step
from codedmr_spark.spark.tasks.abandon import unless_needless
from codedmr_spark.spark.tasks.local_agent import AgentLocator, LocalAgent
from codedmr_spark.spark.tasks.metrics import MapRun
from codedmr_spark.spark.tasks.tables import HasTables

_log = logging.getLogger(__name__)

Framer = Callable[[Iterable[Any]], Iterable[tuple[int, bytes]]]
"""Turns a split's records into `(partition, frame)` pairs."""
Sampled = dict[tuple[int, Address], list[ParcelRef]]
"""Parcels that a sample of the map has stored already, by split and agent."""

_DRAIN_SECONDS = 0.1


class ReplicaFailed(Exception):
    """A framer raises it to give up a replica that the job can do without."""


class _NoRoom(ShuffleError):
    """A replica's blocks could not be stored."""


class Replica(NamedTuple):
    """One server's run of one split, whose number counts within its input. Only turn 0 adds to accumulators."""

    split: int
    server: int
    turn: int


@dataclass(frozen=True)
class MapInput:
    """One input of a shuffle, whose splits are numbered from `first` among those of all inputs."""

    step: Step
    framer: Framer
    first: int
    key: BlockKey

    def write(
        self, store: ShuffleStore, split: int, records: Iterable[Any], shares: Sequence[Sequence[int]]
    ) -> list[ParcelRef]:
        """Map one split and store its parcels. `shares` has the partitions of each server."""
        worker.pose_as(self.first + split)
        seal = cache(partial(self.key.seal, store.shuffle, self.first + split))
        with closing(ReplicaWriter(store, self.first + split, shares)) as writer:
            for partition, frame in self.framer(self.step(split, records)):
                with _storing(store):
                    writer.add(partition, codec.pack(frame, seal(partition)))
            with _storing(store):
                return writer.finish()


@contextmanager
def _storing(store: ShuffleStore) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _NoRoom(
            f"Shuffle blocks could not be written under {', '.join(store.folders)}: {error.strerror or error}. "
            "Free some space there, point spark.local.dir at a larger disk, or lower redundancy."
        ) from error


@dataclass(frozen=True)
class MapTask(HasTables):
    """The function of a map stage's tasks. Task n runs `replicas[n]`."""

    TABLES = "spec", "replicas"

    locator: AgentLocator
    spec: ShuffleSpec
    map_input: MapInput
    replicas: Sequence[Replica]
    sampled: Sampled
    announces: bool = True
    """Whether the agents are told of each replica, and so may start to send."""

    def __call__(self, index: int, records: Iterable[Any]) -> Iterator[bytes]:
        """Store the replica's parcels, announce them, and yield its pickled manifest."""
        replica, spec, started = self.replicas[index], self.spec, time.time()
        split, agent = self.map_input.first + replica.split, self.locator.open(replica.server)
        store = ShuffleStore(agent.store, spec.shuffle)

        def write() -> list[ParcelRef] | None:
            shares = partitions_by_server(spec.placement.reducers, len(spec.roster))
            try:
                return self.map_input.write(store, replica.split, records, shares)
            except (ReplicaFailed, _NoRoom) as error:
                if isinstance(error, _NoRoom) and (spec.assignment == 1 or _counts(replica.turn)):
                    raise ShuffleError(*error.args) from error
                _log.warning("shuffle %d: a replica of split %d is given up: %s", spec.shuffle, split, error)
                return None

        parcels = self.sampled.get((split, agent.address))
        if not parcels or not all(store.has(digest) for digest, size in parcels if size):
            parcels = self._unless_needless(write, agent, split, replica.turn)
        _drain(records, spec.shuffle)
        if replica.turn:
            worker.discard_accumulator_updates()
        task = worker.task().taskAttemptId()
        if self.locator.ledger:
            self.locator.ledger.add([MapRun(spec.shuffle, worker.executor().id, task)])
        sizes, digests = [each.size for each in parcels or ()], [each.digest for each in parcels or ()]
        manifest = Manifest(split, replica.turn, task, agent.address, sizes, digests, started, time.time())
        outcome = f"stored {sum(sizes)} bytes" if parcels else "was abandoned"
        _log.info("shuffle %d: replica %d of split %d %s", spec.shuffle, replica.turn, split, outcome)
        if self.announces:
            agent.try_call(AnnounceReplica(spec.shuffle, manifest), spec)
        yield pickle.dumps(manifest)

    def _unless_needless(
        self, write: Callable[[], list[ParcelRef] | None], agent: LocalAgent, split: int, turn: int
    ) -> list[ParcelRef] | None:
        spec = self.spec
        if spec.assignment == spec.redundancy or worker.task().attemptNumber() or _counts(turn):
            return write()
        return unless_needless(write, lambda: bool(agent.try_call(IsReplicaNeedless(spec.shuffle, split, turn), spec)))


def _counts(turn: int) -> bool:
    """Whether this is the one replica that adds to the user's accumulators, and so must run to its end."""
    return turn == 0 and has_accumulators()


def _drain(records: Iterable[Any], shuffle: int) -> None:
    """Spark discards a worker that leaves input unread, and a new one costs more than reading a little."""
    deadline = time.monotonic() + _DRAIN_SECONDS
    with tolerating(
        Exception, _log, f"shuffle {shuffle}: input that the map did not need cannot be read", logging.INFO
    ):
        for _ in records:
            if time.monotonic() > deadline:
                return
