"""Run users' Python code under the guard, in a replica that Spark would not have run.

    the code is in                         it runs in
    the steps just before the shuffle      a child of the map task's worker, which gives it the split's bytes
    a step beneath a JVM step              a child of that step's own worker, through `guarded_step`
    a UDF                                  a worker that stays guarded, and serves only such replicas: `guarded_udf`

`jvm/java/Tasks/` puts those two functions in the place of the user's. If anything beneath the map task fails, the
task's last record says why.
"""

import logging
import os
import pickle
import re
import struct
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

from pyspark import Broadcast
from pyspark.serializers import NoOpSerializer, Serializer

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import Fallback
from codedmr_spark.guard import runs
from codedmr_spark.guard.policy import Effect
from codedmr_spark.guard.process import GivenUp, GuardUnavailable
from codedmr_spark.jvm import worker
from codedmr_spark.shuffle.tasks.deferred import Relayed, skim
from codedmr_spark.shuffle.tasks.overdue import is_overdue
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_FAILURE = b"\0codedmr: the replica failed\0"
_GUARDED_WORKER = "CODEDMR_GUARDED"
"""This and `_FAILURE` stand in the Java too."""
_CARRIED = re.compile(r"ReplicaGivenUp: \(([\w-]+)\) (.*)")
_LENGTH = struct.Struct(">i")
_TASK = struct.Struct(">q")
_END_OF_DATA = -1
_CHUNK_BYTES = 256 << 10
_DRAIN_SECONDS = 0.1
_WAITING_SECONDS = 5.0


class ReplicaGivenUp(Exception):
    """A replica that the job can do without has been given up."""

    def __init__(self, fallback: Fallback) -> None:
        super().__init__(f"({fallback.code}) {fallback.message}")
        self.fallback = fallback


def checked(frame: bytes) -> bytes:
    """A record from the JVM. Raises `ReplicaGivenUp` if it says that something beneath has failed."""
    if not frame.startswith(_FAILURE):
        return frame
    cause = frame[len(_FAILURE) :].decode(errors="replace")
    if carried := _CARRIED.search(cause):
        raise ReplicaGivenUp(Fallback(carried[1], carried[2].strip()))
    if "worker exited unexpectedly" in cause and (note := _stopped_udf()).exists():
        raise ReplicaGivenUp(pickle.loads(note.read_bytes()))
    raise ReplicaGivenUp(fallbacks.REPLICA_FAILED(cause=cause.strip().rpartition("\n")[2][:300].rstrip(".")))


class TaskInput:
    """What the JVM sends a task. It is read either as records, or as bytes for a child."""

    def __init__(self, stream: IO[bytes], deserializer: Any) -> None:
        self._stream, self.deserializer = stream, deserializer

    @cached_property
    def records(self) -> Iterator[Any]:
        """The records."""
        records: Iterable[Any] = self.deserializer.load_stream(self._stream)
        return iter(records)

    @cached_property
    def chunks(self) -> Iterator[bytes]:
        """The bytes, up to their end mark."""
        return self._read_chunks()

    def drain(self) -> None:
        """Read on for a moment. Spark discards a worker that leaves input unread, and a new one costs more."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        with tolerating(Exception, _log, "input that the map did not need cannot be read", logging.INFO):
            for _ in self.records if "records" in vars(self) else self.chunks:
                if time.monotonic() > deadline:
                    return

    def _read_chunks(self) -> Iterator[bytes]:
        read, chunk, last = self._stream.read, bytearray(), b""
        while (length := _LENGTH.unpack(head := read(_LENGTH.size))[0]) != _END_OF_DATA:
            if len(chunk) > _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
            chunk += head
            if length > 0:
                chunk += (last := read(length))
        checked(last)
        yield bytes(chunk + head)


class Unread(Serializer):
    """Gives a task's function a `TaskInput` in the place of its records."""

    def __init__(self, deserializer: Any) -> None:
        self.deserializer = deserializer

    def load_stream(self, stream: IO[bytes]) -> TaskInput:
        """The input, of which nothing has been read."""
        return TaskInput(stream, self.deserializer)


def _fallback_for(stop: Exception) -> Fallback:
    if isinstance(stop, Effect):
        return fallbacks.MAP_HAS_EFFECTS(attempt=stop)
    if isinstance(stop, GivenUp):
        return fallbacks.REPLICA_FAILED(cause=f"it {stop}")
    return fallbacks.GUARD_UNAVAILABLE(problem=stop)


@contextmanager
def _giving_up() -> Iterator[None]:
    try:
        yield
    except (Effect, GivenUp, GuardUnavailable) as stop:
        raise ReplicaGivenUp(_fallback_for(stop)) from None


class _Waiting(NamedTuple):
    purpose: Hashable
    run: runs.GuardedRun
    dismissal: threading.Timer


_waiting: dict[None, _Waiting] = {}
"""The child, if any, that waits for this worker's next replica. Whichever thread pops it owns it."""


def _keep(purpose: Hashable, run: runs.GuardedRun) -> None:
    dismissal = threading.Timer(_WAITING_SECONDS, _take, [None])
    dismissal.daemon, _waiting[None] = True, _Waiting(purpose, run, dismissal)
    dismissal.start()


def _take(purpose: Hashable) -> runs.GuardedRun | None:
    """The child that waits for this purpose. Any other is ended."""
    if waiting := _waiting.pop(None, None):
        waiting.dismissal.cancel()
        if waiting.purpose == purpose:
            return waiting.run
        waiting.run.close()
    return None


class GuardedStep:
    """Users' pickled code under the guard. There, `work` gets the code, the split, its input and a stream for frames.

    Its input is a function, which takes the deserializer that the code would have read the JVM's bytes with. A fork
    costs as much as a small split does, so steps of one stage with the same `purpose` may share a child, as Spark's
    tasks share a worker. They must then have the same `work`.
    """

    def __init__(
        self,
        pickled: bytes,
        work: Callable[[Any, int, Callable[[Any], Iterable[Any]], IO[bytes]], object],
        purpose: Hashable = None,
    ) -> None:
        self._pickled, self._trusted = skim(pickled)
        self._work, self._purpose = work, (worker.task().stageId(), purpose)
        self.has_printed = False

    def frames(self, split: int, source: TaskInput, *, more: bool = False) -> Generator[bytes, None, None]:
        """Yield the frames that were written. `more` says that another such step is due. Raises `ReplicaGivenUp`."""
        if self._trusted:
            frames = self._trusted(split, map(checked, source.records))
            feed: Iterable[bytes] = (_LENGTH.pack(len(frame)) + frame for frame in frames)
        else:
            feed = source.chunks
        folders = worker.local_folders()
        with _giving_up():
            run = _take(self._purpose) or runs.GuardedRun(self._in_child, folders[split % len(folders)], _is_overdue)
            try:
                yield from run.frames(chain([pickle.dumps((split, vars(worker.task())))], feed))
                self.has_printed = run.has_printed
            finally:
                if more and run.is_reusable:
                    _keep(self._purpose, run)
                else:
                    run.close()

    def _in_child(self, given: IO[bytes], results: IO[bytes], folder: str) -> None:
        raw: Any = NoOpSerializer()

        def read(deserializer: Any) -> Any:
            return Relayed(raw.load_stream(given)) if self._trusted else deserializer.load_stream(given)

        split, context = pickle.load(given)
        vars(worker.task()).update(context)
        os.environ["SPARK_LOCAL_DIRS"] = os.environ["TMPDIR"] = tempfile.tempdir = folder
        self._work(pickle.loads(self._pickled), split, read, results)


def _is_overdue() -> bool:
    return is_overdue(worker.task().taskAttemptId())


def guarded_step(pickled: bytes) -> tuple[Any, ...]:
    """The command of an RDD's Python step, guarded."""

    def run(split: int, source: TaskInput) -> Iterator[bytes]:
        def work(command: Any, split: int, read: Callable[[Any], Iterable[Any]], results: IO[bytes]) -> None:
            step, _, deserializer, serializer = command
            serializer.dump_stream(step(split, read(deserializer)), results)

        yield from GuardedStep(pickled, work).frames(split, source)
        source.drain()

    return run, None, Unread(NoOpSerializer()), NoOpSerializer()


def guarded_udf(pickled: bytes) -> Any:
    """The command of a UDF, in a worker that is guarded from now on."""
    with _giving_up():
        os.write(_guard_this_worker(), _TASK.pack(worker.task().taskAttemptId()))
    command = pickle.loads(pickled)
    return pickle.loads(command.value) if isinstance(command, Broadcast) else command


@cache
def _guard_this_worker() -> int:
    """Returns a pipe, through which the supervisor is to be told the id of each task."""
    if _GUARDED_WORKER not in os.environ:
        raise GuardUnavailable("this Spark runs the UDF in a worker that it also uses for other tasks")
    (told, telling), task = os.pipe(), -1
    os.set_blocking(told, False)

    def is_task_overdue() -> bool:
        nonlocal task
        with tolerating(BlockingIOError, _log, "a guarded worker has no new task", logging.DEBUG):
            *_, (task,) = _TASK.iter_unpack(os.read(told, 1 << 16))
        return is_overdue(task)

    kept = [*worker.spark_descriptors(), telling]
    runs.stay_guarded(kept, worker.crash_folder(), is_task_overdue, _note_stopped_udf)
    return telling


def _stopped_udf() -> Path:
    """Holds why this executor's latest guarded UDF was stopped. Spark says only that its worker has gone."""
    return Path(worker.local_folders()[0], "codedmr-stopped-udf.pickle")


def _note_stopped_udf(stop: Exception) -> None:
    draft = _stopped_udf().with_suffix(f".{os.getpid()}")
    draft.write_bytes(pickle.dumps(_fallback_for(stop)))
    draft.replace(_stopped_udf())
