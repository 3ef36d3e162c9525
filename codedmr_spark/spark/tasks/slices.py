"""The tasks of a SQL exchange. Rows stay in the JVM, and only their frames pass through here.

Spark has planned the rest of the query by what each split's first replica made, so that version is the one read. If
it is lost and the map is deterministic, any version will do, as it does in Spark.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.coordinator.versions import true_replicas
from codedmr_spark.exchange.messages import Digest, Manifest
from codedmr_spark.spark.tasks.mapping import ReplicaFailed
from codedmr_spark.spark.tasks.metrics import summarise
from codedmr_spark.spark.tasks.reducing import VERSION_LOST, BlockReader, ReduceTask

_NUMBER_BYTES = 4


def numbered(frames: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Part each of the JVM's frames from its partition's number."""
    for frame in frames:
        if not frame:
            raise ReplicaFailed("the executor's log has the cause")
        yield int.from_bytes(frame[:_NUMBER_BYTES], "big"), frame[_NUMBER_BYTES:]


class Read(NamedTuple):
    """The blocks that one task reads, and the server on which it is meant to run."""

    partitions: range
    splits: range
    server: int


@dataclass(frozen=True)
class SliceTask:
    """The function of the tasks that read an exchange. Task n does `reads[n]`."""

    common: ReduceTask
    reads: Sequence[Read]
    versions: Sequence[Digest]
    deterministic: bool
    prefetched: bool
    """Agents send each server its partitions. Otherwise tasks fetch what they lack."""
    moved: bool
    """Some read of the exchange is by partition, so that Spark's shuffle would have sent rows too."""

    def __call__(self, index: int, pickled: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the task's frames, given every replica's pickled manifest."""
        read = self.reads[index]
        reader = BlockReader(self.common, read.server, brings=self.prefetched)
        manifests = reader.unpickle(pickled)
        replicas = reader.by_split(manifests)
        chosen = true_replicas(replicas, list(map(self._version, self.versions, replicas)))
        if self.prefetched:
            reader.order_exchange([manifest for true in chosen for manifest in true])
        summary = summarise(self.common.spec, manifests, chosen)
        if not self.moved:
            summary = summary._replace(conventional_bytes=0, uncoded_bytes=0, conventional_crossing_bytes=0)
        reader.record(summary, replicas, chosen)
        return reader.frames((chosen[split] for split in read.splits), read.partitions)

    def _version(self, first: Digest, replicas: Sequence[Manifest]) -> Digest:
        if any(replica.version == first for replica in replicas):
            return first
        if not self.deterministic:
            raise ShuffleError(VERSION_LOST)
        return replicas[0].version
