"""The map task: run one replica of a split, store its parcels, and yield its manifest.

A split's first replica runs as Spark would run it, and its errors are the job's. Any other runs under the guard, unless
its input says that it need not, and is given up if anything goes wrong.
"""

import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from codedmr_spark import fallbacks
from codedmr_spark.cluster.local_agent import AgentLocator, LocalAgent
from codedmr_spark.fallbacks import Fallback, refusal
from codedmr_spark.guard.runs import write_frame
from codedmr_spark.jvm import worker
from codedmr_spark.jvm.lineage import has_accumulators
from codedmr_spark.jvm.rdds import Step
from codedmr_spark.records import codec, routing
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.scheme.placement import partitions_by_server
from codedmr_spark.shuffle.tasks import storing
from codedmr_spark.shuffle.tasks.abandon import unless_needless
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import GuardedStep, ReplicaGivenUp, TaskInput
from codedmr_spark.shuffle.tasks.metrics import MapRun
from codedmr_spark.shuffle.tasks.overdue import watching
from codedmr_spark.shuffle.tasks.tables import HasTables
from codedmr_spark.shuffle.tasks.trials import Framer
from codedmr_spark.transport.encoding import encode_manifest
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import (
    Address,
    AnnounceReplica,
    IsReplicaNeedless,
    Manifest,
    ParcelRef,
    ShuffleSpec,
    TimeFirstReplica,
)
from codedmr_spark.transport.storage.parcels import ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

_NUMBER_BYTES = 4
_ROUTING = -1
"""Stands for a partition before the last of a map's packed frames, which is its routing."""
_TIMES_THE_FIRST = 10
_STOPPED_FILE = "stopped.pickle"


class Replica(NamedTuple):
    """One server's run of one split, whose number counts within its input. Only turn 0 adds to accumulators."""

    split: int
    server: int
    turn: int


class StoredReplica(NamedTuple):
    """What a replica has stored, and with which agent."""

    agent: Address
    parcels: list[ParcelRef]
    routing: int


@dataclass(frozen=True)
class MapInput:
    """One input of a shuffle, whose splits are numbered from `first` among those of all inputs."""

    code: Deferred[tuple[Step, Framer]]
    first: int
    key: BlockKey
    guards: bool
    """Whether `code` may act outside the job."""
    compresses: bool = True

    def has_accumulators(self) -> bool:
        """Whether the code holds any. Asking unpickles it, so this is not for a replica that is to be guarded."""
        self.code.load()
        return has_accumulators()

    def run(self, shuffle: int, split: int, source: TaskInput, writer: ReplicaWriter) -> int:
        """Map a split into a writer, as Spark would, and return its routing."""
        return _collect(self._packed(self.code.load(), shuffle, split, source.records, routed=True), writer)

    def repeat(self, shuffle: int, split: int, source: TaskInput, writer: ReplicaWriter, *, more: bool) -> int:
        """As `run`, but under the guard if that is needed. It then has no routing, which only a first needs.

        `more` says that this server has further splits to repeat.
        """
        if not self.guards:
            return self.run(shuffle, split, source, writer)

        def work(
            code: tuple[Step, Framer], split: int, read: Callable[[Any], Iterable[Any]], results: IO[bytes]
        ) -> None:
            for partition, packed in self._packed(code, shuffle, split, read(source.deserializer), routed=False):
                write_frame(results, partition.to_bytes(_NUMBER_BYTES, "big", signed=True), packed)

        with closing(GuardedStep(self.code.pickled, work, self.first).frames(split, source, more=more)) as frames:
            pairs = (
                (int.from_bytes(each[:_NUMBER_BYTES], "big", signed=True), each[_NUMBER_BYTES:]) for each in frames
            )
            return _collect(pairs, writer)

    def _packed(
        self, code: tuple[Step, Framer], shuffle: int, split: int, records: Iterable[Any], *, routed: bool
    ) -> Iterator[tuple[int, bytes]]:
        (step, framer), seal = code, cache(partial(self.key.seal, shuffle, self.first + split))
        with routing.noting(wanted=routed) as noted:
            for partition, frame in framer(step(split, records)):
                yield partition, codec.pack(frame, seal(partition), compress=self.compresses)
        yield _ROUTING, noted.digest.to_bytes(8, "big")


def _collect(packed: Iterable[tuple[int, bytes]], writer: ReplicaWriter) -> int:
    digest = None
    for partition, data in packed:
        if partition == _ROUTING:
            digest = int.from_bytes(data, "big")
        else:
            writer.add(partition, data)
    if digest is None:
        raise ReplicaGivenUp(fallbacks.REPLICA_FAILED(cause="it ended its process"))
    return digest


@dataclass(frozen=True)
class MapTask(HasTables):
    """The function of a map stage's tasks. Task n runs `replicas[n]`."""

    TABLES = "spec", "replicas"

    locator: AgentLocator
    spec: ShuffleSpec
    map_input: MapInput
    replicas: Sequence[Replica]
    pure: bool
    """Nothing in the map or beneath it needs the guard."""
    strict: bool
    announces: bool
    """Whether the agents are told of each replica, and so may start to send."""

    @property
    def may_abandon_first(self) -> bool:
        """Whether a spare replica may finish in the place of the first."""
        return self.pure and self.spec.assignment > self.spec.redundancy

    def __call__(self, index: int, source: TaskInput) -> Iterator[bytes]:
        """Store the replica's parcels, announce them, and yield its manifest."""
        replica, spec, started = self.replicas[index], self.spec, time.time()
        run = _ReplicaRun(self, replica, source)
        output, task = run.output(), worker.task().taskAttemptId()
        source.drain()
        if replica.turn:
            worker.discard_accumulator_updates()
        if run.fallback:
            _log.warning("shuffle %d: split %d: %s", spec.shuffle, run.split, run.fallback.message)
            if self.strict:
                raise refusal(run.fallback)
        may_be_read, executor = not replica.turn or self.may_abandon_first, worker.executor_id()
        digest = output.routing if output and may_be_read else None
        seconds = time.time() - started
        report = MapRun(
            spec.shuffle, run.split, replica.turn, executor, task, may_be_read, digest, run.fallback, seconds
        )
        self.locator.ledger.add([report])
        holder, parcels, _ = output or StoredReplica(run.agent.address, [], 0)
        sizes, digests = [each.size for each in parcels], [each.digest for each in parcels]
        manifest = Manifest(run.split, replica.turn, task, holder, sizes, digests, started, time.time())
        outcome = f"stored {sum(sizes)} bytes" if output else "was abandoned"
        _log.info("shuffle %d: replica %d of split %d %s", spec.shuffle, replica.turn, run.split, outcome)
        if self.announces:
            run.agent.try_call(AnnounceReplica(spec.shuffle, manifest), spec)
        yield encode_manifest(manifest)


class _ReplicaRun:
    """One task's replica. `fallback` says what did not go as planned."""

    def __init__(self, task: MapTask, replica: Replica, source: TaskInput) -> None:
        self._task, self._spec, self._replica, self._source = task, task.spec, replica, source
        self.split = task.map_input.first + replica.split
        self.agent: LocalAgent = task.locator.open(replica.server)
        self.fallback: Fallback | None = None
        self._store = ShuffleStore(self.agent.store, task.spec.shuffle)

    def output(self) -> StoredReplica | None:
        """What the replica has stored, or None if it was given up."""
        spec, turn = self._spec, self._replica.turn
        write = self._write_spare if turn else self._write_first
        must_finish = not turn and (not self._task.may_abandon_first or self._task.map_input.has_accumulators())
        if must_finish or spec.assignment == spec.redundancy or worker.task().attemptNumber():
            return write()
        request = IsReplicaNeedless(spec.shuffle, self.split, turn)
        return unless_needless(write, lambda: bool(self.agent.try_call(request, spec)))

    def _writer(self, *, spare: bool) -> closing[ReplicaWriter]:
        shares = partitions_by_server(self._spec.placement.reducers, len(self._spec.roster))
        return closing(ReplicaWriter(self._store, self.split, shares, spare=spare))

    def _write_first(self) -> StoredReplica:
        with self._writer(spare=False) as writer:
            digest = self._task.map_input.run(self._spec.shuffle, self._replica.split, self._source, writer)
            holder, parcels = storing.store_first(writer, self.agent, self._spec)
        if holder != self.agent.address:
            self.fallback = fallbacks.DISK_FULL()
        return StoredReplica(holder, parcels, digest)

    def _write_spare(self) -> StoredReplica | None:
        stopped = Path(self._store.path(_STOPPED_FILE))
        if stopped.exists():
            self.fallback = pickle.loads(stopped.read_bytes())
            return None
        try:
            with (
                storing.giving_up_spare(self._store),
                self._writer(spare=True) as writer,
                watching(self._patience),
            ):
                split, server, _ = self._replica
                more = any(each.server == server and each.turn and each.split > split for each in self._task.replicas)
                digest = self._task.map_input.repeat(self._spec.shuffle, split, self._source, writer, more=more)
                return StoredReplica(self.agent.address, writer.finish(), digest)
        except ReplicaGivenUp as given_up:
            self.fallback = given_up.fallback
        if self.fallback.code != fallbacks.DISK_FULL.code:
            with tolerating(OSError, _log, "this server will try again"), self._store.writing(_STOPPED_FILE) as file:
                pickle.dump(self.fallback, file)
        return None

    def _patience(self) -> float | None:
        """Ten times what the first replica took, and at least 10 s."""
        first = self.agent.try_call(TimeFirstReplica(self._spec.shuffle, self.split), self._spec)
        return None if first is None else _TIMES_THE_FIRST * max(first, 1)
