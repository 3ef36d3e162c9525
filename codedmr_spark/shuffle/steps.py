"""Run the `map`, `flatMap` and `filter` steps at the end of a pipeline at less cost.

PySpark calls the user's function through a wrapper that turns `StopIteration` into an error, and for a small function
the wrapper is most of the cost. One handler around the whole loop does the same. Such a loop cannot go on after an
error, as PySpark's can, so steps that the user's own `mapPartitions` reads from stay as they are.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from types import FunctionType
from typing import Any, NoReturn

from pyspark.util import fail_on_stopiteration

from codedmr_spark.jvm.rdds import Step, unchanged

_Function = Callable[[Any], Any]
_Loop = Callable[[_Function, Iterable[Any]], Iterator[Any]]


def _throw(stop: StopIteration) -> NoReturn:
    raise stop


def _map(function: _Function, records: Iterable[Any]) -> Iterator[Any]:
    try:
        for record in records:
            yield function(record)
    except StopIteration as stop:
        fail_on_stopiteration(_throw)(stop)


def _flat_map(function: _Function, records: Iterable[Any]) -> Iterator[Any]:
    return chain.from_iterable(_map(function, records))


def _filter(function: _Function, records: Iterable[Any]) -> Iterator[Any]:
    try:
        for record in records:
            if function(record):
                yield record
    except StopIteration as stop:
        fail_on_stopiteration(_throw)(stop)


_LOOPS: dict[tuple[str, tuple[str, ...]], _Loop] = {
    ("RDD.map", ("map", "fail_on_stopiteration")): _map,
    ("RDD.flatMap", ("chain", "from_iterable", "map", "fail_on_stopiteration")): _flat_map,
    ("RDD.filter", ("filter", "fail_on_stopiteration")): _filter,
}
"""By the method that made a step and the names that the step uses, so a PySpark that does otherwise keeps its own."""


@dataclass(frozen=True)
class _Lightened:
    first: Step
    loops: list[tuple[_Loop, _Function]]

    def __call__(self, split: int, records: Iterable[Any]) -> Iterable[Any]:
        records = self.first(split, records)
        for loop, function in self.loops:
            records = loop(function, records)
        return records


def lightened(step: Step) -> Step:
    """A step that gives the same records, for a reader that stops at the first error."""
    loops: list[tuple[_Loop, _Function]] = []
    while True:
        is_joined = _made_by(step) == ("PipelinedRDD.__init__", ())
        before, last = (_held(step, "prev_func"), _held(step, "func")) if is_joined else (unchanged, step)
        if _made_by(last) == ("RDD.mapPartitions", ()):
            last = _held(last, "f")
        if not (loop := _LOOPS.get(_made_by(last))):
            return _Lightened(step, loops[::-1]) if loops else step
        loops.append((loop, _held(last, "f")))
        step = before


def _made_by(function: object) -> tuple[str, tuple[str, ...]]:
    if not isinstance(function, FunctionType) or function.__module__ not in ("pyspark.rdd", "pyspark.core.rdd"):
        return "", ()
    return function.__qualname__.partition(".<locals>")[0], function.__code__.co_names


def _held(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
