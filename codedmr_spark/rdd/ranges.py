"""The bounds of a sort's partitions, from the very sample that Spark would draw.

Spark counts the input, and then reads it again to keep each record whose random number is below 20 Q / count. One
pass gives the same sample: a split keeps every record whose number could be low enough, and the driver, which then
knows the count, drops the rest.
"""

import random
from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from pyspark import RDD

from codedmr_spark.jvm.rdds import named
from codedmr_spark.rdd.records.garbage import rare_collections
from codedmr_spark.shuffle.builder import Shuffle

_SEED, _WARM_UP, _KEYS_A_PARTITION = 1, 10, 20.0
_MOST_CANDIDATES = 1_000_000
_DRAWS = 8192


def sample_keys(pairs: RDD[Any], partitions: int, shuffle: Shuffle | None) -> list[Any] | None:
    """Spark's sample of the keys, or None for an empty input. `shuffle` is the sort's, if that is coded.

    Unless one pass shows that nobody could tell, the map runs twice, as on Spark.
    """
    wanted = _KEYS_A_PARTITION * partitions
    with named(pairs.context, "codedmr: sample for a sort"):
        is_small = wanted * pairs.getNumPartitions() <= _MOST_CANDIDATES
        if shuffle and is_small and (splits := shuffle.survey(partial(_candidates, wanted))) is not None:
            total = sum(count for count, _ in splits)
            return [key for _, kept in splits for draw, key in kept if draw < wanted / total] if total else None
        pairs = shuffle.pinned_input() if shuffle else pairs
        total = pairs.count()
        return (
            pairs.sample(False, min(wanted / total, 1.0), _SEED).map(lambda pair: pair[0]).collect() if total else None
        )


def _draws(split: int) -> np.random.RandomState:
    """NumPy's copy of the generator that Spark's sampler uses for this split."""
    theirs = random.Random(_SEED ^ split)
    for _ in range(_WARM_UP):
        theirs.randint(0, 1)
    *words, position = theirs.getstate()[1]
    ours = np.random.RandomState()
    ours.set_state(("MT19937", np.array(words, np.uint32), position, 0, 0.0))
    return ours


def _candidates(wanted: float, split: int, pairs: Iterable[Any]) -> tuple[int, list[tuple[float, Any]]]:
    draws, count, kept = _draws(split), 0, []
    numbered = enumerate(pairs, 1)
    with rare_collections():
        while True:
            start, numbers = count, draws.random_sample(_DRAWS)
            low = numbers < wanted / np.arange(start + 1, start + _DRAWS + 1)
            chosen = dict(zip((np.flatnonzero(low) + start + 1).tolist(), numbers[low].tolist()))
            for count, pair in islice(numbered, _DRAWS):
                if count in chosen:
                    kept.append((chosen[count], pair[0]))
            if count < start + _DRAWS:
                break
    return count, [(draw, key) for draw, key in kept if draw < wanted / count]


def range_function(
    sample: list[Any], partitions: int, ascending: bool, keyfunc: Callable[[Any], Any] | None
) -> Callable[[Any], int]:
    """The function that gives a key's partition. Unlike Spark's, its bounds have been through `keyfunc` too."""
    ordered = sorted(sample if keyfunc is None else [keyfunc(key) for key in sample])
    bounds = [ordered[int(len(ordered) * step / partitions)] for step in range(1, partitions)] if ordered else []
    if ascending and keyfunc is None:
        return partial(bisect_left, bounds)

    def rangePartitioner(key: Any) -> int:
        place = bisect_left(bounds, key if keyfunc is None else keyfunc(key))
        return place if ascending else partitions - 1 - place

    return rangePartitioner
