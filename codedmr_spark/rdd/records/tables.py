"""Records gathered by key in memory. Keys are told apart as a dict does it, and the first one seen names its group."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from pyspark.util import fail_on_stopiteration

from codedmr_spark.records.weights import total_weight, weight

ENTRY_WEIGHT = 160
"""A dict's slot for one key, and a short list."""


class Groups:
    """A list of values for each key."""

    def __init__(self) -> None:
        self.table: defaultdict[Any, Any] = defaultdict(list)
        self.values_weight = 0

    def add(self, pairs: Iterable[Any], heavy: int) -> None:
        """Append each value to its key's list. `heavy` is the weight of all the values."""
        table = self.table
        for key, value in pairs:
            table[key].append(value)
        self.values_weight += heavy

    def extend(self, groups: Iterable[tuple[Any, list[Any]]], heavy: int) -> None:
        """Append each list of values to its key's list. `heavy` is the weight of all the values."""
        table = self.table
        for key, values in groups:
            table[key].extend(values)
        self.values_weight += heavy

    @property
    def weight(self) -> int:
        """An estimate of the bytes that the keys, the values and the table itself take."""
        return self.values_weight + total_weight(self.table.keys()) + ENTRY_WEIGHT * len(self.table)

    def is_over(self, limit: int) -> bool:
        """Whether the weight is more than `limit` bytes."""
        return self.weight > limit


class Combiners:
    """One combiner for each key."""

    def __init__(self, create: Callable[[Any], Any], merge: Callable[[Any, Any], Any], counts: bool = False) -> None:
        self.table: dict[Any, Any] = {}
        self.counts: Counter[Any] | None = Counter() if counts else None
        """How many values each key has had, if that is asked for."""
        self._create, self._merge = create, merge
        self._weighed = self._added = 0

    def add(self, pairs: Iterable[Any], heavy: int) -> None:
        """Fold each value into its key's combiner, which the first one creates. `heavy` is the pairs' weight."""
        before = len(self.table)
        keys = _fold(self.table, pairs, self._create, self._merge)
        if self.counts is not None:
            self.counts.update(keys)
        self._added += heavy
        if fresh := len(self.table) - before:
            self._added += fresh * (ENTRY_WEIGHT + weight(next(reversed(self.table.values()))))

    def is_over(self, limit: int) -> bool:
        """Whether the table is near enough to `limit` bytes that it should be flushed.

        Combiners may keep all of their input or none, so they are weighed whenever they could be over.
        """
        if self._weighed + self._added <= limit or self._added < limit // 4:
            return False
        self._weighed = total_weight(self.table.keys()) + 80 * len(self.table) + sum(map(weight, self.table.values()))
        self._added = 0
        return self._weighed > 0.75 * limit


@fail_on_stopiteration
def _fold(
    table: dict[Any, Any], pairs: Iterable[Any], create: Callable[..., Any], merge: Callable[..., Any]
) -> list[Any]:
    """Returns the pairs' keys."""
    keys = []
    for key, value in pairs:
        combiner = table.get(key, table)
        table[key] = create(value) if combiner is table else merge(combiner, value)
        keys.append(key)
    return keys
