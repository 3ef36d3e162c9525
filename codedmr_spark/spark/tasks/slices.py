"""The tasks of a SQL exchange. Rows stay in the JVM, and only their frames pass through here.

Spark has planned the rest of the query by what each split's first replica made, so that version is the one read. If
it is lost and the map is deterministic, any version will do, as it does in Spark.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codedmr_spark.spark.tasks.mapping import ReplicaFailed
from codedmr_spark.spark.tasks.outputs import AcceptedOutputs
from codedmr_spark.spark.tasks.reducing import BlockReader, ReduceTask
from codedmr_spark.spark.tasks.tables import HasTables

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
class SliceTask(HasTables):
    """The function of the tasks that read an exchange. Task n does `reads[n]`."""

    TABLES = ("reads",)

    common: ReduceTask
    reads: Sequence[Read]
    deterministic: bool
    prefetched: bool
    """Agents send each server its partitions. Otherwise tasks fetch what they lack."""
    moved: bool
    """Some read of the exchange is by partition, so that Spark's shuffle would have sent rows too."""

    def __call__(self, index: int, records: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the task's frames."""
        read, outputs = self.reads[index], AcceptedOutputs.of(records)
        reader = BlockReader(self.common, read.server, outputs, brings=self.prefetched, any_version=self.deterministic)
        if not self.moved and (summary := reader.metrics.summary):
            unsent = summary._replace(conventional_bytes=0, uncoded_bytes=0, conventional_crossing_bytes=0)
            reader.metrics.summary = unsent
        return reader.frames(read.splits, read.partitions)
