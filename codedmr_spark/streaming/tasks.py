"""The map task and the reduce task, as pipelines of batches.

A task reports its progress once, under its own name, when it has finished. So replicas and retries never count twice.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

from pyspark import Accumulator, AccumulatorParam

from codedmr_spark.records import routing
from codedmr_spark.shuffle.tasks.deferred import TrustedStep
from codedmr_spark.streaming.aggregate import aggregate
from codedmr_spark.streaming.environment import JobEnvironment, TaskEnvironment
from codedmr_spark.streaming.hadoop import Split
from codedmr_spark.streaming.job import Builtin, LineFormat, StreamingJob
from codedmr_spark.streaming.partitioning import text_hashes
from codedmr_spark.streaming.program import Program, TaskProgress
from codedmr_spark.streaming.records import (
    Records,
    concatenate,
    from_frame,
    join_lines,
    split_lines,
    to_frame,
    whole_lines,
)
from codedmr_spark.streaming.sorting import Sorter

_log = logging.getLogger(__name__)

FRAMEWORK = "Map-Reduce Framework"
_FRAME_WEIGHT = 256 << 10
_PIECES_AHEAD = 16

Finished: TypeAlias = dict[str, tuple[str, TaskProgress]]  # task -> its attempt and progress


class FirstOfEach(AccumulatorParam[Finished]):
    """Accumulates what tasks report, keeping only the first report under each task's name."""

    def zero(self, value: Finished) -> Finished:
        """Start with no task finished."""
        return {}

    def addInPlace(self, value1: Finished, value2: Finished) -> Finished:
        """Add to `value1` those tasks of `value2` that it lacks."""
        for task, report in value2.items():
            value1.setdefault(task, report)
        return value1


@dataclass(frozen=True)
class UnpackSideFiles(TrustedStep):
    """The step before the map. A guarded replica could not unpack the side files itself."""

    environment: JobEnvironment

    def frames(self, index: int, records: Iterable[bytes]) -> Iterable[bytes]:
        """The split's frames, as they are."""
        self.environment.side_files()
        return records


@dataclass(frozen=True)
class JobTasks:
    """The functions that Spark runs on a job's partitions. Each adds its task to `finished` when it ends."""

    job: StreamingJob
    splits: Sequence[Split]
    environment: JobEnvironment
    finished: "Accumulator[Finished]"
    encrypted: bool

    def map_to_frames(self, index: int, frames: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
        """Map and combine split `index`, and yield `(partition, frame)` pairs for the shuffle."""
        with self.environment.for_task(index, self.splits[index]) as environment:
            task = _Task(self.job, environment, _describe(self.splits[index]), self.encrypted)
            for partition, records in task.combine(task.map(frames)):
                yield partition, to_frame(records)
        self.finished.add({environment.name: (environment.attempt, task.progress)})

    def map_to_part(self, index: int, frames: Iterable[bytes]) -> Iterator[bytes]:
        """Map split `index` of a job with no reducers, and yield the pieces of its part file."""
        with self.environment.for_task(index, self.splits[index]) as environment:
            task = _Task(self.job, environment, _describe(self.splits[index]), self.encrypted)
            yield from task.pieces(task.map(frames))
        self.finished.add({environment.name: (environment.attempt, task.progress)})

    def reduce_to_part(self, index: int, frames: Iterable[bytes]) -> Iterator[bytes]:
        """Sort and reduce partition `index`, and yield the pieces of its part file."""
        with self.environment.for_task(index, None) as environment:
            task = _Task(self.job, environment, f"partition {index} of the mappers' output", self.encrypted)
            yield from task.pieces(task.reduce(frames))
        self.finished.add({environment.name: (environment.attempt, task.progress)})


def _describe(split: Split) -> str:
    first = f"{split.path}, from byte {split.start}" if split.start else split.path
    return f"{first}, and {split.files - 1} more combined with it" if split.files > 1 else first


class _Task:
    def __init__(self, job: StreamingJob, environment: TaskEnvironment, source: str, encrypted: bool) -> None:
        self.progress = TaskProgress()
        self._job, self._environment, self._source, self._encrypted = job, environment, source, encrypted

    def map(self, frames: Iterable[bytes]) -> Iterator[Records]:
        job = self._job
        batches = self._counted("Map input records", map(from_frame, frames))
        if isinstance(job.mapper, str):
            separator = job.map_line_format.input_separator if job.reads_keys else b""
            lines = (join_lines(records, separator) for records in batches)
            batches = _records(self._program("mapper", job.mapper).run(lines, self.progress), job.map_line_format)
        return self._counted("Map output records", batches)

    def combine(self, batches: Iterable[Records]) -> Iterator[tuple[int, Records]]:
        """Divide among the reducers. A combiner gets each partition's sorted share of a buffer."""
        job = self._job
        shares: Iterator[tuple[int, Records]] = (
            share for records in batches for share in job.partitioner.divide(records)
        )
        shares = map(_noted, shares) if routing.is_wanted() else shares
        if job.combiner is Builtin.IDENTITY:
            for partition, held in _buffered(shares, min(job.reducers * _FRAME_WEIGHT, job.sort_bytes)):
                yield partition, concatenate(held)
            return
        for partition, held in _buffered(shares, job.sort_bytes):
            ordered = self._counted("Combine input records", self._sorted(held, 2 * job.sort_bytes))
            for records in self._counted("Combine output records", self._fold("combiner", job.combiner, ordered)):
                yield partition, records

    def reduce(self, frames: Iterable[bytes]) -> Iterator[Records]:
        ordered = self._counted("Reduce input records", self._sorted(map(from_frame, frames), self._job.sort_bytes))
        if (first := next(ordered, None)) is not None:
            reduced = self._fold("reducer", self._job.reducer, chain([first], ordered))
            yield from self._counted("Reduce output records", reduced)
        elif isinstance(self._job.reducer, str):
            for _ in self._program("reducer", self._job.reducer).run((), TaskProgress()):
                pass  # Hadoop runs a reducer that has no input, and drops all that it prints and counts

    def pieces(self, batches: Iterable[Records]) -> Iterator[bytes]:
        if not self._job.writes_lines:
            return (to_frame(records) for records in batches if len(records))
        return (join_lines(records, self._job.output_separator) for records in batches)

    def _fold(self, role: str, step: str | Builtin, batches: Iterator[Records]) -> Iterator[Records]:
        if step is Builtin.AGGREGATE:
            return aggregate(batches, role == "combiner", self._source)
        if not isinstance(step, str):
            return batches
        line_format = self._job.reduce_line_format
        lines = (join_lines(records, line_format.input_separator) for records in batches)
        return _records(self._program(role, step).run(_prefetched(lines), self.progress), line_format)

    def _sorted(self, batches: Iterable[Records], budget: int) -> Iterator[Records]:
        sorter = Sorter(self._job.order, budget, self._environment.scratch, encrypted=self._encrypted)
        yield from sorter.sort(batches)
        self.progress.counters[FRAMEWORK, "Spilled Records"] += sorter.spilled

    def _program(self, role: str, command: str) -> Program:
        return Program(
            role,
            command,
            self._source,
            self._environment.folder,
            self._environment.variables,
            self._job.program_options,
        )

    def _counted(self, name: str, batches: Iterable[Records]) -> Iterator[Records]:
        self.progress.counters[FRAMEWORK, name] += 0
        for records in batches:
            self.progress.counters[FRAMEWORK, name] += len(records)
            yield records


def _noted(share: tuple[int, Records]) -> tuple[int, Records]:
    """A partition's records, whose keys have been added to the split's routing."""
    routing.note_hashes(share[0], text_hashes(share[1].keys))
    return share


def _records(blocks: Iterable[bytes], line_format: LineFormat) -> Iterator[Records]:
    return (split_lines(text, line_format.output_separator, line_format.key_fields) for text in whole_lines(blocks))


def _prefetched(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Prepare the next pieces in another thread, so that a program need not wait while runs are merged."""
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, pieces, b"") for _ in range(_PIECES_AHEAD))
        try:
            while piece := coming.popleft().result():
                coming.append(thread.submit(next, pieces, b""))
                yield piece
        finally:
            for unread in coming:
                unread.add_done_callback(_log_failure)


def _log_failure(unread: Future[bytes]) -> None:
    if error := unread.exception():
        _log.warning("Preparing input that the program never read failed: %r", error)


def _buffered(shares: Iterable[tuple[int, Records]], budget: int) -> Iterator[tuple[int, list[Records]]]:
    """Hold records until they weigh `budget` in all, and then give each partition's."""
    buffer: dict[int, list[Records]] = defaultdict(list)
    weight = 0
    for partition, records in shares:
        buffer[partition].append(records)
        weight += records.weight
        if weight >= budget:
            yield from buffer.items()
            buffer, weight = defaultdict(list), 0
    yield from buffer.items()
