"""Whether a record of built-in types holds one object twice, for which copies cannot stand.

The records must have just been pickled without a memo. That shows that they hold nothing but exact built-in types and
no cycle, and bounds the walk. They are walked a level at a time, so that the loops over them run in C.
"""

import gc
import pickle
import re
from collections import Counter
from itertools import chain, repeat
from operator import countOf
from typing import Any

_MUTABLE = frozenset({list, dict, set})
_ATOMS = frozenset({str, bytes, int, float, bool, type(None)})
_LONG_TO_HASH = 100
_WIDEST = 16
_PICKLED_NAN = re.compile(rb"G[\x7f\xff]\xf8\x00{6}")


def immutable(values: list[Any]) -> bool:
    """Whether there is no list, dict or set in `values`, at any depth.

    Hashing tells that soonest, unless there are long strings to hash.
    """
    if values and type(values[0]) in (str, bytes) and len(values[0]) > _LONG_TO_HASH:
        return _ATOMS.issuperset(map(type, values)) or _hashable(values)
    return _hashable(values)


def flat(lists: list[list[Any]]) -> bool:
    """Whether the lists hold only numbers, or only text, which is far quicker to tell than each item's type."""
    kind = type(next(chain.from_iterable(lists), 0))
    try:
        if kind is str:
            sum(map(len, map("".join, lists)))
        elif kind is int or kind is float:
            sum(map(sum, lists))
        else:
            return False
    except (TypeError, OverflowError):
        return False
    return True


def aliased(records: list[Any]) -> bool:
    """Whether any one record holds the same list, dict or set twice. What two records share does not count."""
    # What the garbage collector has ceased to track, as it does most tuples, can hold nothing mutable.
    records = list(filter(gc.is_tracked, records))
    if immutable(records) or _one_flat_list_each(records):
        return False
    levels: list[list[Any]] = []
    mutables: list[list[Any]] = []
    level = records
    while not immutable(level):
        kinds = set(map(type, level))
        if kinds.isdisjoint(_MUTABLE):
            found = []
        else:
            found = level if kinds <= _MUTABLE else [each for each in level if type(each) in _MUTABLE]
        levels.append(level)
        mutables.append(found)
        if kinds - _ATOMS == {list} and flat(found):
            break
        level = gc.get_referents(*level)
    if len(levels) < 2 or len(set(map(id, chain.from_iterable(mutables)))) == sum(map(len, mutables)):
        return False
    return _aliased_within_one(levels)


def shares_nan(records: list[Any], pickled: bytes) -> bool:
    """Whether a tuple or frozenset that holds a NaN occurs twice. It equals itself, and does not equal its copy."""
    if not _PICKLED_NAN.search(pickled):
        return False
    holders, level = [], records
    while level:
        holders += [each for each in level if type(each) is tuple or type(each) is frozenset]
        level = gc.get_referents(*level)
    counts = Counter(map(id, holders))
    shared = {id(each): each for each in holders if counts[id(each)] > 1}
    return bool(_PICKLED_NAN.search(pickle.dumps([*shared.values()])))


def _columns(values: list[Any]) -> list[list[Any]]:
    """The columns of `values`, in no fixed order, or none unless they are all short tuples of one length."""
    if type(values[0]) is not tuple or not 0 < (width := len(values[0])) <= _WIDEST:
        return []
    if countOf(map(type, values), tuple) < len(values) or countOf(map(len, values), width) < len(values):
        return []
    items = gc.get_referents(*values)
    return [items[place::width] for place in range(width)]


def _one_flat_list_each(values: list[Any]) -> bool:
    """Whether each value has one flat list, at the same place, and nothing else that is mutable."""
    while len(mutable := [column for column in _columns(values) if not immutable(column)]) == 1:
        values = mutable[0]
    return countOf(map(type, values), list) == len(values) and flat(values)


def _hashable(values: list[Any]) -> bool:
    try:
        hash(tuple(values))
    except TypeError:
        return False
    return True


def _aliased_within_one(levels: list[list[Any]]) -> bool:
    """Trace each mutable object to its record. Each level lists what the objects of the one before it hold."""
    owners = list(range(len(levels[0])))
    held: list[tuple[int, int]] = []
    for depth, level in enumerate(levels):
        if depth:
            counts = map(len, map(gc.get_referents, levels[depth - 1]))
            owners = list(chain.from_iterable(map(repeat, owners, counts)))
        held += [(owner, id(each)) for owner, each in zip(owners, level) if type(each) in _MUTABLE]
    return len(set(held)) < len(held)
