"""What each two-sided operation makes of one key's values, which arrive as `(side, value)`."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from pyspark.resultiterable import ResultIterable

Tagged = Iterable[tuple[int, Any]]


def sides(tagged: Tagged) -> tuple[list[Any], list[Any]]:
    """One key's left values, and its right values."""
    parted: tuple[list[Any], list[Any]] = ([], [])
    for side, value in tagged:
        parted[side].append(value)
    return parted


def cogrouped(tagged: Tagged) -> tuple[ResultIterable[Any], ...]:
    """One key's value in the result of `cogroup`."""
    return tuple(map(ResultIterable, sides(tagged)))


def matches(keep_left: bool, keep_right: bool, tagged: Tagged) -> Iterable[tuple[Any, Any]]:
    """One key's pairs in a join. A side that is kept is paired with None where the other side has no value."""
    left, right = sides(tagged)
    return product(left or [None] * keep_right, right or [None] * keep_left)


def only_left(tagged: Tagged) -> list[Any]:
    """One key's values in the result of `subtractByKey`."""
    left, right = sides(tagged)
    return [] if right else left
