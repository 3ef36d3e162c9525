"""Pickle records so that equal ones give equal bytes in every process.

Pickle's memo goes by identity, and which equal strings or tuples are one object differs between processes. So there are
two ways to pickle, and `pickle.loads` reads both:

- `plain` has no memo, and runs in C. It takes only built-in types, and only while little is repeated.
- `exact` has a memo that goes by content for immutable values, and by identity for all other objects. It takes
  whatever Spark does, and writes a shared object once. A NaN is no such value, as it differs from its copy. Nor is a
  tuple that holds one, or that holds a mutable object.
"""

import datetime
import io
import logging
import pickle
import struct
from decimal import Decimal
from fractions import Fraction
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from pyspark import cloudpickle

_log = logging.getLogger(__name__)

_PLAIN_PROTOCOL = 4
"""Under it a bytearray is pickled through its class, and so is noticed like any other object."""
_FIRST_LOOK_BYTES = 4 << 20
_LIGHT_RECORD_BYTES = 128
_PROBE_BYTES = 256
_NEAR_BYTES = 2048
"""Compression removes a repeat that is this near."""
_SMALL_TUPLE = 32
_LARGE_INT_BITS = 2048

_VALUES = frozenset(
    {datetime.date, datetime.time, datetime.datetime, datetime.timedelta, datetime.timezone}
    | {Decimal, Fraction, complex, range}
    | {np.dtype(code).type for code in "?bhilqBHILQefdgFDGMm"}
)
"""Small and immutable, so each occurrence is written as a copy."""
_ATOMS = frozenset({str, bytes, int, bool, type(None), type})

_CloudPickler: Any = cloudpickle.CloudPickler  # type: ignore[attr-defined, unused-ignore]


class _NotPlain(Exception):
    pass


class _PlainPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        raise _NotPlain(f"a record holds a {type(value).__name__}")


class _Sink:
    """Collects a plain pickle, and stops one that swells with copies. It looks each time that the size doubles."""

    def __init__(self, records: int) -> None:
        self.parts: list[bytes] = []
        self._size, self._next_look = 0, max(_FIRST_LOOK_BYTES, _LIGHT_RECORD_BYTES * records)

    def write(self, part: bytes) -> None:
        self.parts.append(part)
        self._size += len(part)
        if self._size > self._next_look:
            self.parts[:] = [b"".join(self.parts)]
            self._next_look = 2 * self._size
            if _repeats(self.parts[0], beyond=0):
                raise _NotPlain("the records repeat large values")


def _repeats(data: bytes, beyond: int) -> bool:
    """Whether either of two probes of `data` occurs again in it, though not within `beyond` bytes."""
    for share in (0.37, 0.83):
        start = int(share * (len(data) - _PROBE_BYTES))
        probe = data[start : start + _PROBE_BYTES]
        if data.count(probe, max(0, start - beyond), start + beyond) < 2 and data.count(probe) > 1:
            return True
    return False


def plain(value: object, records: int) -> bytes | None:
    """Pickle `value`, which holds so many records, with a copy for each occurrence of an object.

    The result is None if `value` has a cycle or a type that is not built in, or if the copies would be much of it.
    """
    sink = _Sink(records)
    pickler = _PlainPickler(sink, _PLAIN_PROTOCOL)
    pickler.fast = True
    try:
        pickler.dump(value)
    except (_NotPlain, ValueError, KeyError, RecursionError, pickle.PicklingError) as error:
        # A cycle is a ValueError. CPython's check for cycles miscounts frozensets, and then raises KeyError.
        _log.debug("Pickling with a memo: %r", error)
        return None
    data = b"".join(sink.parts)
    if len(data) > max(2 * _NEAR_BYTES, _LIGHT_RECORD_BYTES * records) and _repeats(data, _NEAR_BYTES):
        return None
    return data


class _Copy:
    """Stands for an object that is to be made anew, by the recipe that `__reduce__` gave."""

    __slots__ = ("recipe",)

    def __init__(self, recipe: Any) -> None:
        self.recipe = recipe


def _is_tuple(kind: type) -> bool:
    """Whether `kind` has items and nothing else: a tuple, a frozenset, or a named tuple with no attributes."""
    is_named = kind.__bases__ == (tuple,) and hasattr(kind, "_make") and not kind.__dictoffset__
    return kind is tuple or kind is frozenset or is_named


def _equals_its_copy(value: Any) -> bool:
    """Whether `value`, a float or one of `_VALUES`, is no NaN."""
    return not value.is_nan() if type(value) is Decimal else bool(value == value)


class _Measured(NamedTuple):
    """A tuple that holds only values, at any depth."""

    size: int
    """Its items with those of the tuples in it, counted to just beyond a small one's."""
    first: Any
    """The first equal one if it is large, and else None."""


class _ExactPickler(_CloudPickler):  # type: ignore[misc]
    """Pickles each immutable value through a stand-in, as its persistent id, so that the memo sees only stand-ins.

    A string's stand-in, or a large tuple's, is the first equal one. A small value's is a copy that nothing else holds.
    """

    def __init__(self, file: io.BytesIO) -> None:
        self.dispatch_table = dict(_CloudPickler.dispatch_table)  # A ChainMap is slow to miss.
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._strings: dict[str, str] = {}
        self._bytes: dict[bytes, bytes] = {}
        self._ints: dict[int, _Copy] = {}
        self._tuples: dict[tuple[Any, ...], Any] = {}
        self._measured: dict[int, tuple[_Measured | None, Any]] = {}
        self._tuple_kinds: dict[int, tuple[bool, type]] = {}

    def persistent_id(self, value: Any) -> Any:
        kind = type(value)
        if kind is str:
            return self._strings.setdefault(value, value)
        if kind is int:
            return None if value.bit_length() < _LARGE_INT_BITS else self._large_int(value)
        if kind is float or kind is dict or kind is list or kind is type:
            return None
        if kind is bytes:
            return self._bytes.setdefault(value, value)
        if kind is tuple and len(value) <= _SMALL_TUPLE:
            for each in value:
                if type(each) not in _ATOMS and not (type(each) is float and each == each):
                    break
            else:
                return (*value,) or None
        if self._has_only_items(kind):
            if (measured := self._measure(value)) is None:
                return None
            if measured.first is not None:
                return measured.first
            return _Copy((kind, ([*value],))) if kind is frozenset else tuple.__new__(kind, [*value])
        if kind in _VALUES and _equals_its_copy(value):
            reduce = self.dispatch_table.get(kind)
            return _Copy(reduce(value) if reduce else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL))
        return None

    def reducer_override(self, value: Any) -> Any:
        if type(value) is _Copy:
            return value.recipe
        if isinstance(value, np.ndarray) and type(value) not in self.dispatch_table:
            return _with_own_bytes(value.__reduce_ex__(pickle.HIGHEST_PROTOCOL))
        recipe = super().reducer_override(value)
        if recipe is not NotImplemented and len(recipe) > 2 and isinstance(recipe[2], tuple):
            _forget_history(value, recipe[2])
        return recipe

    def _large_int(self, value: int) -> _Copy:
        """Pickle never puts an int in its memo, but does put there what it makes by a recipe."""
        if value not in self._ints:
            self._ints[value] = _Copy((int, (hex(value), 16)))
        return self._ints[value]

    def _has_only_items(self, kind: type) -> bool:
        if (known := self._tuple_kinds.get(id(kind))) is None:
            known = self._tuple_kinds[id(kind)] = _is_tuple(kind), kind
        return known[0]

    def _measure(self, items: Any) -> _Measured | None:
        """None if the tuple holds anything but values. The tuple is kept, so that no other gets its id."""
        if id(items) not in self._measured:
            size, measured = len(items), None
            for each in items:
                if (kind := type(each)) in _ATOMS or ((kind is float or kind in _VALUES) and _equals_its_copy(each)):
                    continue
                if not self._has_only_items(kind) or (inner := self._measure(each)) is None:
                    break
                size += inner.size
            else:
                first = self._tuples.setdefault(self._content(items), items) if size > _SMALL_TUPLE else None
                measured = _Measured(min(size, _SMALL_TUPLE + 1), first)
            self._measured[id(items)] = measured, items
        return self._measured[id(items)][0]

    def _content(self, items: Any) -> tuple[Any, ...]:
        """A key that two tuples share only if nothing can tell them apart: not 1 from 1.0, nor 0.0 from -0.0."""
        content: list[Any] = [id(type(items))]
        for each in items:
            kind = type(each)
            if kind is str or kind is int or each is None:
                content.append(each)
            elif kind in _ATOMS:
                content.append((kind, each))
            elif kind is float:
                content.append((float, struct.pack("d", each)))
            elif kind in _VALUES:
                content.append((kind, exact(each)))
            elif (inner := self._measure(each)) and inner.first is not None:
                content.append((tuple, id(inner.first)))
            else:
                content.append((tuple, self._content(each)))
        return tuple(content)


def _with_own_bytes(recipe: Any) -> Any:
    """NumPy makes an array's pickled bytes its writable memory, so two equal arrays must not be given the same ones."""
    if len(recipe) < 3 or type(recipe[2]) is not tuple:
        return recipe

    def own(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(own, part))
        return _Copy((bytes, (bytearray(part),))) if type(part) is bytes else part

    return (*recipe[:2], own(recipe[2]), *recipe[3:])


def _forget_history(value: Any, state: tuple[Any, ...]) -> None:
    """Take from the state of a class or function that is pickled by value what depends on this worker's past."""
    if isinstance(value, type):
        state[0].pop("__slotnames__", None)  # Cached once an instance has been pickled or copied.
        if state[0].get("__annotations__") == {}:  # Made when first asked for.
            del state[0]["__annotations__"]
    elif isinstance(value, FunctionType):
        state[1].get("_cloudpickle_submodules", []).sort(key=lambda module: module.__name__)


class _ExactUnpickler(pickle.Unpickler):
    def persistent_load(self, stand_in: Any) -> Any:
        return stand_in


def _load_exact(data: bytes) -> Any:
    return _ExactUnpickler(io.BytesIO(data)).load()


class _Wrapped:
    """Lets `pickle.loads` read a pickle that has persistent ids."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_exact, (self._data,)


def exact(value: object) -> bytes:
    """Pickle `value` so that an object that occurs twice stays one object, unless it is an immutable value."""
    buffer = io.BytesIO()
    try:
        _ExactPickler(buffer).dump(value)
    except (RecursionError, pickle.PicklingError) as error:
        # Stand-ins take more of the stack. Spark's own way then works or raises Spark's error, but replicas may differ.
        _log.debug("Pickling as Spark does: %r", error)
    else:
        return pickle.dumps(_Wrapped(buffer.getvalue()), pickle.HIGHEST_PROTOCOL)
    return bytes(cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL))  # type: ignore[attr-defined, no-untyped-call, unused-ignore]
