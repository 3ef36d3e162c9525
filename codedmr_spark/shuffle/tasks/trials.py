"""Tasks that run a map only to learn something of it. They store nothing, and need no agent.

Spark would not have run them, so users' code runs under the guard unless it is `pure`.
"""

import logging
import math
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, count, islice
from operator import itemgetter
from typing import IO, Any, NamedTuple, TypeVar

from pyspark.serializers import CPickleSerializer

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import Fallback
from codedmr_spark.jvm import worker
from codedmr_spark.jvm.rdds import Step
from codedmr_spark.records import codec
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import GuardedStep, ReplicaGivenUp, TaskInput
from codedmr_spark.shuffle.tasks.overdue import watching
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

T = TypeVar("T")
Code = TypeVar("Code")
Framer = Callable[[Iterable[Any]], Iterable[tuple[int, bytes]]]
"""Turns a split's records into `(partition, frame)` pairs."""

OVERDUE = fallbacks.REPLICA_FAILED(cause="it was still running after far longer than expected")

_BRIEF_SECONDS = 0.1
_BARREN_SECONDS, _READ_BETWEEN_LOOKS = 0.3, 32
_MOST_BETWEEN_LOOKS = 256
_TELLING_RATIO = 1.5
"""Two runs that are nearer in length than this say nothing of how their size grows."""


def _aside(
    code: Deferred[Code], guards: bool, split: int, source: TaskInput, function: Callable[[Code, Iterable[Any]], T]
) -> tuple[T, bool]:
    """What `function` makes of the code and the split's input, and whether it printed. Raises `ReplicaGivenUp`."""
    if not guards:
        return function(code.load(), source.records), False
    serializer: Any = CPickleSerializer()

    def work(loaded: Code, _split: int, read: Callable[[Any], Iterable[Any]], results: IO[bytes]) -> None:
        serializer.dump_stream([function(loaded, read(source.deserializer))], results)

    guarded = GuardedStep(code.pickled, work)
    if not (frames := list(guarded.frames(split, source))):
        raise ReplicaGivenUp(fallbacks.REPLICA_FAILED(cause="it ended its process"))
    return serializer.loads(frames[0]), guarded.has_printed


@dataclass(frozen=True)
class Survey:
    """A task that yields what `function` makes of a split's records, or nothing if the map acts, prints or fails."""

    step: Deferred[Step]
    function: Callable[[int, Iterable[Any]], Any]
    guards: bool

    def __call__(self, split: int, source: Any) -> Iterator[Any]:
        """Run the task on a `TaskInput`."""
        with tolerating(ReplicaGivenUp, _log, f"split {split} cannot be surveyed", logging.INFO):
            result, has_printed = _aside(
                self.step, self.guards, split, source, lambda step, records: self.function(split, step(split, records))
            )
            yield from () if has_printed else [result]
        source.drain()


class Sample(NamedTuple):
    """The bytes and the time of a split's map. If it was cut short, `read_bytes` is how much input it had taken."""

    size: float
    seconds: float
    read_bytes: int | None
    growth: float
    """The size goes with this power of the input. It is 0 for a combiner that has seen all its keys."""


class Haste(NamedTuple):
    """A sample is cut short a `moment` after its first record, and given up after its `patience`. Both are seconds."""

    patience: float
    moment: float = _BRIEF_SECONDS
    cuts_input: bool = False
    """The input is ended early while no record comes of it.

    That is for guarded code, which can keep nothing of what it saw, and for an input of known size.
    """


@dataclass(frozen=True)
class SampleTask:
    """Yields the `Sample` of a split, or why it has none. Task n maps `splits[n]`, all of it if not in `haste`."""

    code: Deferred[tuple[Step, Framer]]
    guards: bool
    splits: Sequence[int]
    haste: Haste | None
    combines: bool

    def __call__(self, index: int, source: Any) -> Iterator[Sample | Fallback]:
        """Run the task on a `TaskInput`."""
        patience, moment, cuts_input = self.haste or (None, math.inf, False)
        split, meter = self.splits[index], _MeteredInput(source.deserializer, may_cut=cuts_input)
        source.deserializer = meter

        def sample(code: tuple[Step, Framer], records: Iterable[Any]) -> Sample:
            (step, framer), started, is_whole = code, time.monotonic(), [patience is None]
            rest = iter(step(split, records))
            mapped = chain(list(islice(rest, 1)), rest)
            meter.may_cut = False
            batches = iter([mapped]) if is_whole[0] else _briefly(mapped, started, moment, is_whole)
            size, growth = (
                _size_and_growth(framer, batches, moment) if self.combines else (_framed(framer, batches)[1], 1.0)
            )
            read_bytes = None if is_whole[0] and not meter.is_cut else meter.read_bytes
            return Sample(size, time.monotonic() - started, read_bytes, growth)

        try:
            with watching(lambda: patience, every=_BRIEF_SECONDS) if self.guards else _alarm(patience):
                result = _aside(self.code, self.guards, split, source, sample)[0]
            yield result
        except ReplicaGivenUp as given_up:
            yield given_up.fallback
        except Exception as error:  # The job itself will meet it.
            yield fallbacks.REPLICA_FAILED(cause=f"it raised {error!r}"[:300])
        source.drain()
        worker.discard_accumulator_updates()


def _framed(framer: Framer, batches: Iterator[Iterable[Any]]) -> tuple[int, int]:
    """How many records there are, and the bytes of their frames."""
    records = map(itemgetter(0), zip(chain.from_iterable(batches), counter := count()))
    size = sum(len(codec.pack(frame)) for _, frame in framer(records))
    return next(counter), size


def _size_and_growth(framer: Framer, batches: Iterator[Iterable[Any]], moment: float) -> tuple[float, float]:
    """Combine a short run of the records and then a longer one, and fit a power to their sizes."""

    def first_quarter() -> Iterator[Iterable[Any]]:
        deadline = None
        for batch in batches:
            deadline = deadline or time.monotonic() + moment / 4
            yield batch
            if time.monotonic() > deadline:
                return

    (few, small), (many, large) = _framed(framer, first_quarter()), _framed(framer, batches)
    if not small or many < _TELLING_RATIO * few:
        return small + large, 1.0
    growth = min(1.0, max(0.0, math.log(large / small, many / few)))
    return large * (1 + few / many) ** growth, growth


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """Interrupt the block after so long, and again if its code catches that."""

    def interrupt(*_: object) -> None:
        raise ReplicaGivenUp(OVERDUE)

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0, _BRIEF_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _briefly(records: Iterator[Any], started: float, moment: float, is_whole: list[bool]) -> Iterator[Iterable[Any]]:
    """Batches of records, for a moment after the first, or as long again as that took. Notes if they were all."""
    length, deadline = 1, None
    for first in records:
        now = time.monotonic()
        if now > (deadline := deadline or now + max(moment, now - started)):
            return
        yield (first,)
        yield islice(records, length - 1)
        if time.monotonic() - now < _BRIEF_SECONDS / 16:
            length = min(2 * length, _MOST_BETWEEN_LOOKS)
    is_whole[0] = True


class _MeteredInput:
    """A deserializer that counts the bytes that it reads. While it `may_cut`, its records end after a moment."""

    def __init__(self, deserializer: Any, *, may_cut: bool) -> None:
        self._deserializer, self.read_bytes, self.may_cut, self.is_cut = deserializer, 0, may_cut, False

    def load_stream(self, stream: IO[bytes]) -> Any:
        self._read = stream.read
        records = self._deserializer.load_stream(self)
        return chain.from_iterable(self._batches(iter(records))) if self.may_cut else records

    def _batches(self, records: Iterator[Any]) -> Iterator[Iterable[Any]]:
        deadline = None
        for first in records:
            now = time.monotonic()
            if self.may_cut and now > (deadline := deadline or now + _BARREN_SECONDS):
                self.is_cut = True
                return
            yield (first,)
            yield islice(records, _READ_BETWEEN_LOOKS if self.may_cut else None)

    def read(self, size: int) -> bytes:
        self.read_bytes += size
        return self._read(size)
