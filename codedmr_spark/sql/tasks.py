"""The tasks of a SQL exchange. Rows stay in the JVM, and only their frames pass through here."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codedmr_spark.jvm import worker
from codedmr_spark.records import routing
from codedmr_spark.shuffle.tasks.deferred import TrustedStep
from codedmr_spark.shuffle.tasks.guarding import checked
from codedmr_spark.shuffle.tasks.outputs import AcceptedOutputs
from codedmr_spark.shuffle.tasks.reducing import BlockReader, ReduceTask
from codedmr_spark.shuffle.tasks.tables import HasTables

_NUMBER_BYTES = 4


def numbered(frames: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Part each of the JVM's frames from its partition's number. A last one for no partition has the routing."""
    for frame in map(checked, frames):
        if (partition := int.from_bytes(frame[:_NUMBER_BYTES], "big", signed=True)) < 0:
            routing.note_hashes(0, np.frombuffer(frame, ">i8", offset=_NUMBER_BYTES))
        else:
            yield partition, frame[_NUMBER_BYTES:]


class SliceRead(NamedTuple):
    """The blocks that one task reads, and the server on which it is meant to run."""

    partitions: range
    splits: range
    server: int


@dataclass(frozen=True)
class SliceTask(HasTables, TrustedStep):
    """The function of the tasks that read an exchange. Task n does `reads[n]`."""

    TABLES = ("reads",)

    common: ReduceTask
    reads: Sequence[SliceRead]
    prefetched: bool
    """Agents send each server its partitions. Otherwise tasks fetch what they lack."""
    moved: bool
    """Some read of the exchange is by partition, so that Spark's shuffle would have sent rows too."""

    def frames(self, index: int, records: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the task's frames, until `RowsRDD.java` says that it has had enough."""
        read, outputs = self.reads[index], AcceptedOutputs.of(records)
        reader = BlockReader(self.common, read.server, outputs, brings=self.prefetched)
        if not self.moved and (summary := reader.metrics.summary):
            reader.metrics.summary = summary.unsent()
        splits = range(max(read.splits.start, outputs.first_split), read.splits.stop)
        enough = Path(worker.local_folders()[0], f"codedmr-enough-{worker.task().taskAttemptId()}")
        with closing(reader.frames(splits, read.partitions)) as frames:
            yield from takewhile(lambda _: not enough.exists(), frames)
