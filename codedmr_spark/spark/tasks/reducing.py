"""The reduce task: from all manifests to one partition's frames, in split order.

A block is read from this server's store once the exchange has brought it. If the exchange will not bring it, or it
is damaged, it is fetched from any server that holds it. So a failed exchange costs time, and never the result.
"""

import logging
import pickle
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from operator import itemgetter
from typing import IO

from pyspark import Accumulator

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.logs import tolerating
from codedmr_spark.exchange.messages import (
    AwaitParcel,
    Decision,
    Digest,
    GetCounters,
    Manifest,
    PrepareReduce,
    ShuffleSpec,
    TransferFailure,
)
from codedmr_spark.exchange.rpc.client import Refused
from codedmr_spark.exchange.storage import fetch
from codedmr_spark.exchange.storage.checks import Damaged
from codedmr_spark.exchange.storage.parcels import Index
from codedmr_spark.exchange.storage.store import ShuffleStore
from codedmr_spark.records import codec
from codedmr_spark.scheme.placement import partitions_by_server
from codedmr_spark.scheme.topology import Distance
from codedmr_spark.spark import fallbacks
from codedmr_spark.spark.fallbacks import Fallback
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.report import refusal
from codedmr_spark.spark.tasks.local_agent import AgentLocator
from codedmr_spark.spark.tasks.metrics import ReduceMetrics, Summary, summarise

_log = logging.getLogger(__name__)

VERSION_LOST = (
    "The map gives different records each time, and the version that has been read was lost with its "
    "executor. Build the RDD or DataFrame again and run that; to prevent this, make the map repeatable, "
    "or checkpoint its output."
)
NO_GOOD_COPY = re.compile(r"No good copy is left of split (?P<split>\d+) in shuffle (?P<shuffle>\d+)")
"""The driver finds this in the error of a task, and has the split mapped again."""
_FETCH_BYTES = 250
"""About what Spark's fetch of one small block costs beside its data: a request, a header and their packets."""
_PLANNING_PATIENCE = 12
_NOTICE_SECONDS = 2.0
"""Time for the driver to notice a loss, so that a retry of the failed task makes Spark map the lost splits again."""


@dataclass(frozen=True)
class ReduceTask:
    """The function that each partition of a shuffle's result starts with."""

    locator: AgentLocator
    spec: ShuffleSpec
    strict: bool
    metrics: Accumulator[list[ReduceMetrics]]

    def __call__(self, partition: int, pickled: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the partition's frames, given every replica's pickled manifest."""
        reader = BlockReader(self, self.spec.placement.reducers[partition])
        chosen = reader.choose_replicas(reader.unpickle(pickled))
        yield from reader.frames(chosen, [partition])
        _log.info("shuffle %d: read partition %d", self.spec.shuffle, partition)


class BlockReader:
    """Reads blocks for one task, which is meant to run on `server`. It waits for those that the exchange `brings`."""

    def __init__(self, task: ReduceTask, server: int, *, brings: bool = True) -> None:
        self._task, self._spec, self._server, self._brings = task, task.spec, server, brings
        self._shares = partitions_by_server(task.spec.placement.reducers, len(task.spec.roster))
        self._agent = task.locator.open(server)
        self._store = ShuffleStore(self._agent.store, task.spec.shuffle)
        self._at_home = self._agent.address == task.spec.roster[server]
        self._metrics = ReduceMetrics(task.spec.shuffle, worker.task().stageId(), time.time())
        if not self._at_home:
            self._metrics.notes.append("Spark ran some reducers away from their servers, so they fetched their blocks.")

    def unpickle(self, pickled: Iterable[bytes]) -> list[Manifest]:
        """The manifests, with those that came from other zones counted."""
        manifests = []
        for data in pickled:
            manifests.append(pickle.loads(data))
            if self._spec.distance(self._agent.address.host, manifests[-1].agent.host) == Distance.OTHER_ZONE:
                self._metrics.crossing_bytes += len(data) + _FETCH_BYTES
        return manifests

    def choose_replicas(self, manifests: list[Manifest]) -> list[list[Manifest]]:
        """For each split, the replicas of the version that all reducers read."""
        replicas = self.by_split(manifests)
        choice, absent = self.order_exchange(manifests)
        if versions.is_doomed(choice):
            raise ShuffleError(VERSION_LOST)
        chosen = versions.true_replicas(replicas, choice.versions)
        if self.record(summarise(self._spec, manifests, chosen), replicas, chosen) and len(absent) == len(self._shares):
            self._fall_back(fallbacks.VERSION_FORGOTTEN())
        return chosen

    def by_split(self, manifests: list[Manifest]) -> list[list[Manifest]]:
        """Each split's finished replicas, by turn."""
        replicas = versions.by_split(manifests, self._spec.splits)
        if not all(replicas):
            raise ShuffleError(
                f"Split {replicas.index([])} has no finished replica. Its servers may have had no room for it: see "
                "their logs, and free some space or point spark.local.dir at a larger disk. Then build the RDD and run "
                "it again."
            )
        return replicas

    def order_exchange(self, manifests: list[Manifest]) -> Decision:
        """Have the coordinator send each server what it still lacks of these replicas."""
        spec = self._spec
        decision = self._prepare(PrepareReduce(spec.shuffle, manifests, worker.task().stageId()))
        absent = [spec.roster[server] for server in decision.absent]
        for agent in absent:
            self._agent.client.doubt(agent)
        if absent:
            self._fall_back(fallbacks.SERVER_LOST(agents=", ".join(map(str, absent))))
        return decision

    def record(self, summary: Summary, replicas: list[list[Manifest]], chosen: list[list[Manifest]]) -> int:
        """Begin this task's part of the report. Returns how many splits have replicas that differ."""
        self._metrics.summary = summary
        self._task.metrics.add([self._metrics])
        if differing := sum(len(true) < len(finished) for true, finished in zip(chosen, replicas)):
            self._fall_back(fallbacks.REPLICAS_DIFFER(differing=differing, splits=self._spec.splits))
        return differing

    def frames(self, chosen: Iterable[Sequence[Manifest]], partitions: Sequence[int]) -> Iterator[bytes]:
        """The frames of neighbouring partitions, split by split, given the replicas of each split to read."""
        runs = [(server, [*run]) for server, run in groupby(partitions, self._spec.placement.reducers.__getitem__)]
        try:
            for replicas, (server, run) in product(chosen, runs):
                if replicas[0].sizes[server]:
                    file, sizes = self._open_blocks(replicas, server, run)
                    with file:
                        for partition, size in filter(itemgetter(1), zip(run, sizes)):
                            seal = self._task.locator.key.seal(self._spec.shuffle, replicas[0].split, partition)
                            yield from codec.unpack(file, size, seal)
        finally:
            # The driver may not live to ask what this server's agent has sent.
            self._metrics.counters = self._agent.try_call(GetCounters(self._spec.shuffle))
        if self._metrics.counters and self._metrics.counters.restarted:
            self._fall_back(fallbacks.AGENT_RESTARTED())

    def _open_blocks(self, replicas: Sequence[Manifest], server: int, run: list[int]) -> tuple[IO[bytes], list[int]]:
        """One split's blocks for some of one server's partitions, checked, and their sizes."""
        shuffle, split, digest = self._spec.shuffle, replicas[0].split, replicas[0].digests[server]
        index, client = Index(split, server, self._shares[server]), self._agent.client
        failures = []

        def note(where: str, error: OSError) -> None:
            _log.warning("shuffle %d: split %d's block cannot be read %s: %r", shuffle, split, where, error)
            failures.append(f"{where}, {error}")

        if self._arrives(digest) if self._brings and server == self._server else self._store.has(digest):
            try:
                return fetch.local_blocks(self._store, index, digest, run)
            except OSError as error:
                note("here", error)
                self._fall_back(fallbacks.BLOCK_DAMAGED())
        holders = fetch.nearest_first(
            self._spec, self._agent.address, (each.agent for each in replicas), split + run[0]
        )
        if (owner := self._spec.roster[server]) not in (*holders, self._agent.address):
            holders.append(owner)  # The exchange may have brought it a copy.
        for holder in client.doubted_last(holders):
            try:
                return fetch.remote_blocks(client, holder, shuffle, self._agent.store, index, digest, run)
            except OSError as error:
                note(f"at {holder}", error)
                if isinstance(error, Damaged):
                    self._fall_back(fallbacks.BLOCK_DAMAGED())
        time.sleep(_NOTICE_SECONDS)
        raise ShuffleError(
            f"No good copy is left of split {split} in shuffle {shuffle}, for partition {run[0]}: "
            f"{'; '.join(failures)}. Check those servers' disks and network, then run the job again."
        )

    def _prepare(self, request: PrepareReduce) -> Decision:
        """Any agent can pass the manifests to the coordinator, so a reducer can do without its own."""
        try:
            return self._agent.call(request, self._spec, patience=_PLANNING_PATIENCE)
        except Refused:
            raise
        except OSError as error:
            self._lose_agent(error)
            client = self._agent.client
            for other in self._spec.roster:
                if other != self._agent.address:
                    with tolerating(OSError, _log, f"shuffle {request.shuffle}: {other} gave no decision"):
                        return client.call(other, request, spec=self._spec, timeout=_PLANNING_PATIENCE * client.timeout)
            raise

    def _lose_agent(self, error: OSError) -> None:
        _log.warning("shuffle %d: this server's agent is lost: %r", self._spec.shuffle, error)
        self._at_home = False
        self._fall_back(fallbacks.SERVER_LOST(agents=self._agent.address))

    def _arrives(self, digest: Digest) -> bool:
        """Wait for as long as the agent says that the parcel is on its way."""
        coming, failure = self._at_home, None
        while coming and not self._store.has(digest):
            try:
                coming, failure = self._agent.call(AwaitParcel(self._spec.shuffle, digest))
            except OSError as error:
                self._lose_agent(error)
                break
        if self._store.has(digest):
            return True
        if self._at_home:
            self._fall_back(_fallback_for(failure))
        return False

    def _fall_back(self, fallback: Fallback) -> None:
        if self._task.strict:
            raise refusal(fallback)
        if all(known.code != fallback.code for known in self._metrics.fallbacks):
            _log.warning("shuffle %d: %s (%s)", self._spec.shuffle, fallback.message, fallback.code)
            self._metrics.fallbacks.append(fallback)


def _fallback_for(failure: TransferFailure | None) -> Fallback:
    if failure is None:
        return fallbacks.NOT_DELIVERED()
    if failure.damaged:
        return fallbacks.BLOCK_DAMAGED()
    if failure.disk_full:
        return fallbacks.DISK_FULL()
    return (fallbacks.MULTICAST_FAILED if failure.by_multicast else fallbacks.PREFETCH_FAILED)(error=failure.error)
