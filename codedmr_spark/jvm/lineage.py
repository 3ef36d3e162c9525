"""What lies beneath an RDD in the JVM."""

from collections import deque
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyspark import RDD, AccumulatorParam
from pyspark.accumulators import _accumulatorRegistry

from codedmr_spark.jvm import janino
from codedmr_spark.jvm.objects import items, kind
from codedmr_spark.jvm.rdds import take_apart

_PICKLED_ACCUMULATOR, _PICKLED_BROADCAST = b"_deserialize_accumulator", b"_from_id"


class OwnAccumulatorParam(AccumulatorParam[Any]):
    """Marks an accumulator as the shuffle's own, which replicas may add to without harm."""


@dataclass
class Lineage:
    """What matters for running an RDD's splits more than once."""

    shuffled: bool = False
    """It comes out of one of Spark's shuffles, with no cache in between."""
    hidden_steps: bool = False
    """Code beyond our reach may ask for its partition's number, or fill a cache."""
    hidden_accumulator: bool = False
    unfilled: bool = False
    """It reads a cache that is not full, which only a first replica may fill."""
    results: set[int] = field(default_factory=set)
    """The ids of the results of coded shuffles that it comes out of. Their reducers' servers hold it."""
    special: bool = False
    """It needs barrier mode or its own kind of executor."""


def inspect(rdd: RDD[Any], results: Container[int] = ()) -> Lineage:
    """Find what lies beneath an RDD. `results` has the ids of the results of coded shuffles."""
    found = Lineage(special=rdd._is_barrier())
    pending, seen = [(take_apart(rdd).base._jrdd.rdd(), False)], set()
    while pending:
        node, cached = pending.pop()
        if (key := (node.id(), cached)) in seen:
            continue
        seen.add(key)
        found.special |= node.getResourceProfile() is not None
        if node.getStorageLevel().isValid():
            if janino.load(rdd.ctx, "jvm/java/Tasks", ship=False).isCached(node):
                continue
            cached = found.hidden_steps = found.unfilled = True
        if key[0] in results:
            found.results.add(key[0])
            continue
        name = node.getClass().getName()
        if name.endswith(".PythonRDD"):
            found.hidden_steps = True
            found.hidden_accumulator |= not cached and has_accumulators() and _may_count(node)
        elif ".sql." in name:
            found.hidden_steps = True
            found.hidden_accumulator |= not cached and has_accumulators()
        for dependency in _dependencies(node):
            if dependency.getClass().getName().endswith(".ShuffleDependency"):
                found.shuffled |= not cached
            else:
                pending.append((dependency.rdd(), cached))
    return found


class FoundShuffle(NamedTuple):
    """A shuffle beneath an RDD: the id of its result, and its input if it is one that PySpark made."""

    rdd: int
    source: RDD[Any] | None


def shuffles(rdd: RDD[Any], known: Container[int]) -> Iterator[FoundShuffle]:
    """The shuffles beneath an RDD, nearest first. One whose result has an id in `known` is given by that id."""
    pending, seen = deque([(take_apart(rdd).base._jrdd.rdd(), False)]), set()
    while pending:
        node, is_given = pending.popleft()
        if (number := node.id()) in seen:
            continue
        seen.add(number)
        if number in known:
            is_given = True
            yield FoundShuffle(number, None)
        for dependency in _dependencies(node):
            parent, is_shuffle = dependency.rdd(), kind(dependency) == "ShuffleDependency"
            is_pythons = is_shuffle and kind(parent) == "PairwiseRDD"
            has_manifests = is_pythons and kind(dependency.partitioner()) == "HashPartitioner"
            if is_shuffle and not is_given and not has_manifests:
                source = _python_source(parent) if is_pythons or _is_repartition(parent) else None
                yield FoundShuffle(number, source and RDD(source.toJavaRDD(), rdd.ctx))
            pending.append((parent, is_given and not is_shuffle))


def _is_repartition(node: Any) -> bool:
    return bool(node.scope().isDefined() and node.scope().get().name() == "coalesce")


def _python_source(node: Any) -> Any:
    """What the Python step reads that feeds a shuffle's last RDD. `repartition` may need no such step."""
    step = _dependencies(node)[0].rdd()
    is_pipelined = kind(step) == "PythonRDD" and not step.getStorageLevel().isValid()
    return _dependencies(step)[0].rdd() if is_pipelined else step


def _dependencies(node: Any) -> list[Any]:
    return items(node.dependencies())


def _may_count(node: Any) -> bool:
    function = node.getClass().getDeclaredField("func")
    function.setAccessible(True)
    return function_may_count(function.get(node))


def function_may_count(function: Any) -> bool:
    """Whether a Python function in the JVM holds an accumulator, or a broadcast variable that could hide one."""
    command = function.command()
    pickled = command.unsafeArray() if "unsafeArray" in dir(command) else command.array()
    return _PICKLED_ACCUMULATOR in pickled or _PICKLED_BROADCAST in pickled


def has_accumulators() -> bool:
    """Whether the user has made any accumulators, on the driver; or whether its functions hold any, in a task."""
    return any(
        number >= 0 and not isinstance(accumulator.accum_param, OwnAccumulatorParam)
        for number, accumulator in list(_accumulatorRegistry.items())
    )


def python_ancestors(rdd: RDD[Any]) -> Iterator[RDD[Any]]:
    """The RDD, and those that it was pipelined from, nearest first."""
    step: RDD[Any] | None = rdd
    while step is not None:
        yield step
        step = getattr(step, "prev", None)


def base_id(rdd: RDD[Any]) -> int:
    """The id of the JVM RDD that this one's Python steps read, and that later Python steps will read too."""
    return int((getattr(rdd, "_prev_jrdd", None) or rdd._jrdd).id())


def ancestor_ids(rdd: RDD[Any]) -> Iterator[int]:
    """Ids of the JVM RDDs beneath, nearest first."""
    pending, seen = deque([take_apart(rdd).base._jrdd.rdd()]), set()
    while pending:
        node = pending.popleft()
        if (number := node.id()) not in seen:
            seen.add(number)
            yield number
            pending.extend(dependency.rdd() for dependency in _dependencies(node))
