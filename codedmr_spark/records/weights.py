"""How much memory records take, judged from the records alone.

Replicas must flush at the same records, or their blocks would differ and could not be XORed. So nothing here asks
the process how much memory it uses.
"""

import gc
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from types import FunctionType, ModuleType
from typing import Any

_LARGEST_BATCH, _BATCH_WEIGHT = 509, 1 << 19
_DEEPEST = 6
LARGE = 16 << 10
"""The weight from which it pays to ask whether records share an object."""


def weight(value: Any, depth: int = 0, part: Callable[[Any, int], int] | None = None) -> int:
    """Roughly the bytes that `value` takes, with all that it holds. Large containers are sampled.

    `part` weighs each thing that it holds, in place of this function.
    """
    kind = type(value)
    if kind is str or kind is bytes:
        return 56 + len(value)
    if kind is int:
        return 32 + int(value.bit_length() >> 3)
    if kind is float or value is None or depth > _DEEPEST:
        return 24
    if isinstance(value, (tuple, list)):
        return 56 + total_weight(value, depth + 1, part)
    if isinstance(value, dict):
        return 200 + total_weight(value.items(), depth + 1, part)
    if isinstance(value, (set, frozenset)):
        return 200 + 48 * len(value) + total_weight(value, depth + 1, part)
    if isinstance(value, (type, FunctionType, ModuleType)):
        return 0
    if hasattr(kind, "nbytes") and isinstance(size := value.nbytes, int):
        return 128 + size
    return sys.getsizeof(value, 64) + total_weight(gc.get_referents(value), depth + 1, part)


def total_weight(values: Collection[Any], depth: int = 0, part: Callable[[Any, int], int] | None = None) -> int:
    """Estimate the bytes that a collection's items take, with the pointers to them, from a few of them."""
    most = 8 if depth < 3 else 2
    if isinstance(values, (tuple, list)):
        sample: Sequence[Any] = values if len(values) <= most else values[:: len(values) // most | 1]
    else:
        sample = list(islice(values, most))
    if not sample:
        return 0
    weigh = part or weight
    return len(values) * (8 + sum([weigh(each, depth) for each in sample]) // len(sample))


def batches(
    records: Iterable[Any], discount: Callable[[Any], tuple[Any, int]] | None = None
) -> Iterator[tuple[Iterator[Any], int]]:
    """Cut `records` into batches, each with its weight as its first record suggests. Use each up before the next.

    Nothing is read ahead, since a user's generator may reuse an object or yield one that it later invalidates. Batches
    start short, and grow only while the records are light.

    `discount` takes a large record, and gives an equal one with the weight that it adds to those before it. A record
    that shares much says nothing of the next, so it is a batch by itself.
    """
    stream, count = iter(records), 1
    for first in stream:
        heavy = weight(first)
        if discount and heavy >= LARGE:
            first, added = discount(first)
            if added != heavy:
                count = 1
                yield iter((first,)), added
                continue
        count = max(1, min(2 * count, _LARGEST_BATCH, _BATCH_WEIGHT // (heavy + 1)))
        yield chain((first,), islice(stream, count - 1)), heavy * count
