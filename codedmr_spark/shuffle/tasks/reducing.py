"""The reduce task: from the coordinator's listing to one partition's frames, in split order.

A block is read from this server's store once the exchange has brought it. If the exchange will not bring it, or it
is damaged, it is fetched from any server that holds it. So a failed exchange costs time, and never the result.
"""

import logging
import os
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, product
from typing import IO, NamedTuple, NoReturn

from pyspark import Accumulator

from codedmr_spark import fallbacks
from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.errors import ShuffleError
from codedmr_spark.fallbacks import Fallback, refusal
from codedmr_spark.jvm import worker
from codedmr_spark.records import codec
from codedmr_spark.scheme.placement import partitions_by_server
from codedmr_spark.shuffle.tasks.deferred import TrustedStep
from codedmr_spark.shuffle.tasks.listings import Listings
from codedmr_spark.shuffle.tasks.metrics import RAN_AWAY, ReduceMetrics
from codedmr_spark.shuffle.tasks.outputs import AcceptedOutputs
from codedmr_spark.shuffle.tasks.tables import HasTables
from codedmr_spark.transport.coordinator.selection import ParcelSources
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import AwaitParcel, Digest, GetCounters, Listing, ShuffleSpec, TransferFailure
from codedmr_spark.transport.storage import fetch
from codedmr_spark.transport.storage.checks import Damaged
from codedmr_spark.transport.storage.parcels import Index, Layout
from codedmr_spark.transport.storage.store import LOST_FILE, ShuffleStore

_log = logging.getLogger(__name__)

_KEPT_ENTRIES = 2_000_000
"""Of checked indexes, for a worker's later tasks. Each takes 32 bytes."""


@dataclass(frozen=True)
class ReduceTask(HasTables, TrustedStep):
    """The function that each partition of a shuffle's result starts with."""

    TABLES = ("spec",)

    locator: AgentLocator
    spec: ShuffleSpec
    strict: bool
    metrics: Accumulator[list[ReduceMetrics]]

    def frames(self, index: int, records: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the partition's frames."""
        return self.read(index, AcceptedOutputs.of(records))

    def read(self, partition: int, outputs: AcceptedOutputs) -> Iterator[bytes]:
        """Yield a partition's frames, from these outputs of the map."""
        reader = BlockReader(self, self.spec.placement.reducers[partition], outputs)
        yield from reader.frames(range(self.spec.splits), [partition])
        _log.info("shuffle %d: read partition %d", self.spec.shuffle, partition)


class _Run(NamedTuple):
    """Neighbouring partitions of one server, their places in its parcels, and those parcels."""

    server: int
    partitions: list[int]
    places: range
    sources: ParcelSources


@lru_cache(maxsize=2)
def _layouts(folder: str, stage: int) -> dict[bytes, Layout]:
    """The indexes that this worker has checked for a stage, by their digests. Each has an entry for many tasks."""
    return {}


class BlockReader:
    """Reads blocks for one task, which is meant to run on `server`. It waits for those that the exchange `brings`."""

    def __init__(self, task: ReduceTask, server: int, outputs: AcceptedOutputs, *, brings: bool = True) -> None:
        spec, stage = task.spec, worker.task().stageId()
        self._task, self._spec, self._server, self._brings = task, spec, server, brings
        self._outputs = outputs
        self._shares = partitions_by_server(spec.placement.reducers, len(spec.roster))
        self._agent = task.locator.open(server)
        self._store = ShuffleStore(self._agent.store, spec.shuffle)
        self._layouts = _layouts(self._store.folder, stage)
        self._at_home = self._agent.address == spec.roster[server]
        self.metrics = ReduceMetrics(spec.shuffle, stage, time.time())
        if not self._at_home:
            self.metrics.notes.append(RAN_AWAY)
        self._listings = Listings(spec, outputs, self._agent, self.metrics, self._lose_agent)
        self._listing = self._list_parcels(server)
        self.metrics.summary = summary = self._listing.summary
        task.metrics.add([self.metrics])
        if os.path.exists(self._store.path(LOST_FILE)):
            self.metrics.fallbacks.append(fallbacks.MAPPED_AGAIN())
        if summary.differing:
            self._fall_back(fallbacks.REPLICAS_DIFFER(differing=summary.differing, splits=spec.splits))

    def frames(self, splits: range, partitions: Sequence[int]) -> Generator[bytes, None, None]:
        """The frames of neighbouring partitions, split by split."""
        runs = [
            self._run(server, [*run]) for server, run in groupby(partitions, self._spec.placement.reducers.__getitem__)
        ]
        try:
            for split, run in product(splits, runs):
                size, name = run.sources.rows[split][:2]
                layout = self._layouts.get(name)
                if size and not (layout and layout.offsets[run.places.start] == layout.offsets[run.places.stop]):
                    yield from self._frames_of(split, name, run)
        finally:
            # The driver may not live to ask what this server's agent has sent.
            self.metrics.counters = self._agent.try_call(GetCounters(self._spec.shuffle))
        if self.metrics.counters and self.metrics.counters.restarted:
            self._fall_back(fallbacks.AGENT_RESTARTED())

    def _list_parcels(self, server: int) -> Listing:
        listing = self._listings.agreed(server) if self._brings else self._listings.own(server)
        absent = [self._spec.roster[each] for each in listing.absent]
        for agent in absent:
            self._agent.client.doubt(agent)
        if absent:
            self._fall_back(fallbacks.SERVER_LOST(agents=", ".join(map(str, absent))))
        return listing

    def _run(self, server: int, partitions: list[int]) -> _Run:
        sources = ParcelSources(self._listing if server == self._server else self._list_parcels(server))
        return _Run(server, partitions, Index(0, server, self._shares[server]).places(partitions), sources)

    def _frames_of(self, split: int, name: bytes, run: _Run) -> Iterator[bytes]:
        file, sizes = self._open_blocks(split, name, run)
        with file:
            for partition, size in zip(run.partitions, sizes):
                if size:
                    yield from codec.unpack(
                        file, size, self._task.locator.key.seal(self._spec.shuffle, split, partition)
                    )

    def _open_blocks(self, split: int, name: bytes, run: _Run) -> tuple[IO[bytes], list[int]]:
        """One split's blocks for a run of partitions, checked, and their sizes."""
        shuffle, server, digest = self._spec.shuffle, run.server, Digest(name.hex())
        index, client = Index(split, server, self._shares[server]), self._agent.client
        failures = []

        def note(where: str, error: OSError) -> None:
            _log.warning("shuffle %d: split %d's block cannot be read %s: %r", shuffle, split, where, error)
            failures.append(f"{where}, {error}")

        if self._store.has(digest) or (self._brings and server == self._server and self._arrives(digest)):
            try:
                layout = self._layouts.get(name) or fetch.local_layout(self._store, index, digest)
                if 1 < len(index.owned) < _KEPT_ENTRIES / (len(self._layouts) + 1):
                    self._layouts[name] = layout
                return fetch.local_blocks(self._store, digest, layout.blocks(run.places))
            except OSError as error:
                note("here", error)
                self._fall_back(fallbacks.BLOCK_DAMAGED())
        holders = fetch.nearest_first(
            self._spec, self._agent.address, run.sources.holders(split), split + run.partitions[0]
        )
        if (owner := self._spec.roster[server]) not in (*holders, self._agent.address):
            holders.append(owner)  # The exchange may have brought it a copy.
        for holder in client.doubted_last(holders):
            try:
                return fetch.remote_blocks(client, holder, shuffle, self._agent.store, index, digest, run.partitions)
            except OSError as error:
                note(f"at {holder}", error)
                if isinstance(error, Damaged):
                    self._fall_back(fallbacks.BLOCK_DAMAGED())
        self._report_lost(split, f"for partition {run.partitions[0]}: {'; '.join(failures)}")

    def _report_lost(self, split: int, details: str) -> NoReturn:
        """End the task such that Spark maps the split again."""
        message = (
            f"No good copy is left of split {split} in shuffle {self._spec.shuffle}, {details}. "
            "Check those servers' disks and network, then run the job again."
        )
        turn = min(each.turn for each in self._listings.fetch_manifests() if each.split == split and each.sizes)
        with tolerating(OSError, _log, "the report will not say that a split was mapped again"):
            self._store.create()
            with self._store.writing(LOST_FILE) as file:
                file.write(message.encode())
        self._outputs.report_lost(split, turn, message)
        raise ShuffleError(message)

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
        if all(known.code != fallback.code for known in self.metrics.fallbacks):
            _log.warning("shuffle %d: %s (%s)", self._spec.shuffle, fallback.message, fallback.code)
            self.metrics.fallbacks.append(fallback)


def _fallback_for(failure: TransferFailure | None) -> Fallback:
    if failure is None:
        return fallbacks.NOT_DELIVERED()
    if failure.damaged:
        return fallbacks.BLOCK_DAMAGED()
    if failure.disk_full:
        return fallbacks.DISK_FULL()
    return (fallbacks.MULTICAST_FAILED if failure.by_multicast else fallbacks.PREFETCH_FAILED)(error=failure.error)
