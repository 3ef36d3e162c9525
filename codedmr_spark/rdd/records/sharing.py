"""Weigh once a large object that many records share, such as a broadcast model.

A frame holds one copy of it. Weighed with every record, it would end a frame every few records, and be sent with each.

Mutable objects are told apart by identity. Strings and tuples are told apart by content, since replicas need not agree
on which are one object. An equal copy takes memory all the same, so it is swapped for the first where only short tuples
hold it. Other copies are counted, and force a flush when they fill their allowance. Only then do flush points depend
on identity.
"""

from itertools import islice
from operator import is_
from typing import Any

from codedmr_spark.records.aliases import immutable
from codedmr_spark.records.pickling import plain
from codedmr_spark.records.weights import LARGE, weight

_SAMPLES = 32
_SHORT_TUPLE = 8
_DEEPEST_SWAP = 3


def _fingerprint(value: Any, samples: int = _SAMPLES) -> Any:
    """A key that equal immutable values share. Unequal ones seldom do, and then only count as copies."""
    kind = type(value)
    if kind is str or kind is bytes:
        return kind, len(value), value[:: len(value) // _SAMPLES + 1], value[:_SAMPLES], value[-_SAMPLES:]
    if kind is int or kind is float or kind is bool or value is None:
        return value if value == value else None
    if isinstance(value, (tuple, frozenset)):
        items = value[:: len(value) // samples + 1] if samples and type(value) is tuple else islice(value, samples)
        return len(value), *[_fingerprint(each, samples // 4) for each in items]
    return (id(value),) if samples == _SAMPLES or weight(value) >= LARGE else None


def _interchangeable(first: Any, second: Any) -> bool:
    """Whether two tuples hold the same immutable built-in values, of the same types."""
    data = plain(first, 1)
    return data is not None and data == plain(second, 1) and immutable([first]) and bool(first == second)


class SharedParts:
    """The large parts of the records in this window of weight and the last. `allowance` is the bytes for copies."""

    def __init__(self, window: int, allowance: int) -> None:
        self._window, self._allowance = window, allowance
        self._recent: dict[Any, Any] = {}
        self._earlier: dict[Any, Any] = {}
        self._added = self._copies = 0
        self.were_seen = False
        """Whether any record so far was large."""

    def discount(self, record: Any) -> tuple[Any, int]:
        """An equal record, and the weight of what it does not share with those before it."""
        self.were_seen = True
        record = self._swapped(record, 0)
        added = self._weigh(record, 0)
        if self._copies > self._allowance:
            added += self._window
        self._added += added
        if self._added > self._window:
            self._earlier, self._recent, self._added, self._copies = self._recent, {}, 0, 0
        return record, added

    def _known(self, key: Any) -> Any:
        if key not in self._recent and key in self._earlier:
            self._recent[key] = self._earlier[key]
        return self._recent.get(key)

    def _swapped(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if (kind is str or kind is bytes) and len(value) >= LARGE:
            first = self._known(_fingerprint(value))
            return first if first == value else value
        if kind is tuple and len(value) <= _SHORT_TUPLE and depth < _DEEPEST_SWAP:
            items = [self._swapped(each, depth + 1) for each in value]
            return value if all(map(is_, items, value)) else tuple(items)
        if kind is tuple and (first := self._known(_fingerprint(value))) is not None and first is not value:
            return first if _interchangeable(first, value) else value
        return value

    def _weigh(self, value: Any, depth: int) -> int:
        if self._known((id(value),)) is not None:
            return 0
        heavy = weight(value, depth, self._weigh)
        if heavy < LARGE or not depth:
            return heavy
        key = _fingerprint(value)
        first = self._known(key)
        if first is None or (type(value) in (str, bytes) and first != value):
            self._recent[key] = value
            return heavy
        if first is not value:
            self._copies += heavy
        return 0
