"""A split's routing: a digest of how often it sends each key to each partition, whatever their order and values.

Two runs of a map with one routing may stand in for each other in any reducer, as they do on Spark. The digest is a sum,
so it does not depend on where frames are cut or on what is combined. It guards against chance, and not against intent.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codedmr_spark.records.chunks import dumps

_PLAIN = frozenset({str, bytes, int, float, bool})
"""Their hashes are the same in every worker."""
_SPREAD, _MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@dataclass
class Routing:
    """The digest so far."""

    digest: int = 0


_current: ContextVar[Routing | None] = ContextVar("routing", default=None)


@contextmanager
def noting(*, wanted: bool) -> Iterator[Routing]:
    """Add up the keys that are noted meanwhile, if that is wanted."""
    routing = Routing()
    token = _current.set(routing if wanted else None)
    try:
        yield routing
    finally:
        _current.reset(token)


def is_wanted() -> bool:
    """Whether keys are being added up."""
    return _current.get() is not None


def note_keys(partition: int, keys: Sequence[Any], times: Iterable[int] | None, *, whole: bool) -> None:
    """Note keys that go to a partition, each so many times or else once. `whole` ones are records of any kind."""
    kinds = set(map(type, keys))
    if kinds == {tuple}:
        kinds = set(map(type, chain.from_iterable(keys)))
    stable = keys if kinds <= _PLAIN else (_stable(key, whole) for key in keys)
    counts = None if times is None else np.fromiter(times, np.uint64, len(keys))
    note_hashes(partition, np.fromiter(map(hash, stable), np.int64, len(keys)), counts)


def note_hashes(partition: int, hashes: NDArray[Any], times: NDArray[Any] | None = None) -> None:
    """As `note_keys`, given the keys' hashes."""
    if routing := _current.get():
        mixed = (hashes.astype(np.uint64) + np.uint64(0xD1B54A32D192ED03 * (partition + 1) % 2**64)) * _SPREAD
        mixed = (mixed ^ mixed >> np.uint64(29)) * _MIX
        mixed ^= mixed >> np.uint64(32)
        routing.digest = (routing.digest + int((mixed if times is None else mixed * times).sum())) % 2**64


def _stable(key: Any, whole: bool) -> Any:
    """A stand-in whose hash depends on no address."""
    if type(key) in _PLAIN:
        return key if key == key else 0
    if isinstance(key, (tuple, list)):
        return tuple([_stable(part, whole) for part in key])
    if key is None:
        return 0
    hashing: object = type(key).__hash__
    if whole or hashing is None:
        return dumps(key)
    return 0 if hashing is object.__hash__ else key
