"""Remember what samples showed of each map, and keep sampling from slowing an application down.

A map is known by its code and its strings, and not by other values, so the shuffles of a loop are one map. It is
sampled until two samples in a row agree, and after that only now and then. A coded shuffle's real size corrects them.
"""

import time
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import NamedTuple

from codedmr_spark.shuffle.reporting.history import ShuffleState

_AGREEING = 2.0
_SAMPLED_EVERY = 32
_SMALL_BYTES, _SMALL_SECONDS = 1e5, 0.2
"""A split's figures that differ by less than these are the same to us."""
_LARGE_NUMBER = 1000
"""From here on, a number in a closure is more likely a size than a loop's counter."""
_MOST_MAPS = 1000
_FREE_SECONDS, _SHARE_OF_TIME = 1.0, 0.02
"""What samples that lead to nothing may take, beside the first: so many seconds, and this share of the time."""


class MapRate(NamedTuple):
    """A map's output and time for each unit of input, and the units in one of the splits that showed it."""

    size: float
    seconds: float
    units: float

    def agrees_with(self, other: "MapRate") -> bool:
        """Whether the two predict much the same for a split."""
        pairs = (self.size, other.size, _SMALL_BYTES), (self.seconds, other.seconds, _SMALL_SECONDS)
        return all(max(a, b) < _AGREEING * min(a, b) + small / self.units for a, b, small in pairs)


@dataclass
class _Known:
    rates: Sequence[MapRate | None]
    uses_left: int
    latest: tuple[ShuffleState, float] | None = None
    """The latest shuffle that was planned by these rates, and the size that they gave."""

    def correct(self) -> None:
        if self.latest and (draft := self.latest[0].draft).ran:
            ratio, self.latest = draft.block_bytes / self.latest[1], None
            self.rates = [rate and rate._replace(size=rate.size * ratio) for rate in self.rates]


def code_of(*functions: object) -> Hashable:
    """The code and the strings of these functions and of their closures, and the magnitudes of large numbers."""
    return frozenset(_codes(list(functions)))


def _codes(pending: list[object]) -> Iterator[Hashable]:
    seen = {}
    while pending:
        if id(value := pending.pop()) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, FunctionType):
            yield value.__code__
            pending += [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
            named = [*map(value.__globals__.get, value.__code__.co_names), *(value.__defaults__ or ())]
            pending += [each for each in named if type(each) is str]
        elif isinstance(value, partial):
            pending += [value.func, *value.args, *value.keywords.values()]
        elif isinstance(value, MethodType):
            pending.append(value.__func__)
        elif type(value) is str:
            yield hash(value)
        elif type(value) is int and value >= _LARGE_NUMBER:
            yield value.bit_length()
        elif callable(value):
            yield getattr(value, "__qualname__", type(value).__qualname__)


class SampleMemory:
    """One application's samples."""

    def __init__(self) -> None:
        self._known: dict[Hashable, _Known] = {}
        self._started = time.monotonic()
        self._wasted: float | None = None

    def recall(self, key: Hashable) -> Sequence[MapRate | None] | None:
        """The rate of each of a map's inputs, or None if it is time for a sample."""
        if not (known := self._known.get(key)) or (not known.uses_left and self.can_afford()):
            return None
        known.correct()
        known.uses_left = max(0, known.uses_left - 1)
        return known.rates

    def note(self, key: Hashable, rates: Sequence[MapRate | None]) -> None:
        """Keep what a sample showed."""
        known = self._known.pop(key, None)
        agree = known and all(a.agrees_with(b) if a and b else a == b for a, b in zip(rates, known.rates))
        self._known[key] = _Known(rates, _SAMPLED_EVERY if agree else 0)
        if len(self._known) > _MOST_MAPS:
            del self._known[next(iter(self._known))]

    def follow(self, key: Hashable, state: ShuffleState, size: float) -> None:
        """Compare this shuffle's real size, once it has one, with the one that the map's rates gave."""
        if (known := self._known.get(key)) and size:
            known.latest = state, size

    def can_afford(self) -> bool:
        """Whether samples have so far cost little beside the application's time, and what they saved."""
        return (self._wasted or 0.0) < _FREE_SECONDS + _SHARE_OF_TIME * (time.monotonic() - self._started)

    def charge(self, seconds: float) -> None:
        """Count what a sample cost, less what it saved. The first mostly starts workers, which any job must."""
        self._wasted = min(seconds, 0.0) if self._wasted is None else self._wasted + seconds
