"""Whatever Spark can pickle comes back as Spark's does, at about its size, and in bytes that replicas agree on."""

import copy
import dataclasses
import datetime
import enum
import gc
import pickle
import random
import subprocess
import sys
import weakref
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark import cloudpickle

from codedmr_spark.rdd.records import grouping
from codedmr_spark.rdd.records.bucketing import Bucketer
from codedmr_spark.records import chunks, codec

Point = namedtuple("Point", "x y")


@dataclasses.dataclass
class Box:
    content: object


def through_a_frame(values):
    return chunks.decode(chunks.encode(chunks.Chunk(list(range(len(values))), values)))[0].values


def has_identity(value):
    """Whether it is mutable, or is a tuple with something mutable in it."""
    if isinstance(value, tuple):
        return any(map(has_identity, {id(each): each for each in value}.values()))
    return isinstance(value, (list, dict, set, bytearray, Box))


def shape(value, seen):
    """Types and contents, with a number for each mutable object that tells which are the same one."""
    if has_identity(value):
        if id(value) in seen:
            return seen[id(value)]
        seen[id(value)] = len(seen)
    if isinstance(value, (list, tuple)):
        return type(value), [shape(each, seen) for each in value]
    if isinstance(value, dict):
        return dict, [(repr(key), shape(each, seen)) for key, each in value.items()]
    if isinstance(value, (set, frozenset)):
        return type(value), sorted(map(repr, value))
    return (Box, shape(value.content, seen)) if isinstance(value, Box) else (type(value), repr(value))


def rebuilt(value, made):
    """An equal value in which no immutable object occurs twice."""
    if id(value) in made:
        return made[id(value)]
    if isinstance(value, tuple):
        again = tuple.__new__(type(value), [rebuilt(each, made) for each in value])
        return made.setdefault(id(value), again) if has_identity(value) else again
    if isinstance(value, list):
        return made.setdefault(id(value), [rebuilt(each, made) for each in value])
    if isinstance(value, dict):
        return made.setdefault(id(value), {key: rebuilt(each, made) for key, each in value.items()})
    if isinstance(value, Box):
        return made.setdefault(id(value), Box(rebuilt(value.content, made)))
    return value if isinstance(value, (set, bytearray)) else pickle.loads(pickle.dumps(value))


BUILT_IN = [None, True, 1, 1.0, 0.0, -0.0, "", "word", b"word", "long" * 999, 7**999, (), frozenset({1, 2})]
OTHERS = [datetime.date(2020, 1, 2), Decimal("1.50"), Fraction(1, 3), 2j, np.float32(1), np.int64(1), range(3)]


@st.composite
def records(draw):
    """A value built from the bottom up, each part from any earlier ones, so that parts recur."""
    makers = [list, tuple, lambda items: tuple(items * 20), lambda items: dict(enumerate(items)), lambda _: {1}]
    parts = list(BUILT_IN)
    if draw(st.booleans()):
        makers += [Box, lambda items: Point(tuple(items), 0), lambda _: bytearray(b"a")]
        parts += OTHERS
    for _ in range(draw(st.integers(0, 5))):
        places = draw(st.lists(st.integers(-3, -1) | st.integers(0, len(parts) - 1), max_size=3))
        parts.append(draw(st.sampled_from(makers))([parts[place] for place in places]))
    return parts[-1]


@given(st.lists(records(), min_size=1, max_size=3), st.booleans())
def test_records_come_back_as_sparks_do_in_bytes_that_ignore_immutable_identity(values, grouped):
    def frame(values):
        return chunks.encode(chunks.Chunk([0], [values], True) if grouped else chunks.Chunk([0] * len(values), values))

    ours = chunks.decode(frame(values))[0].values
    sparks = pickle.loads(cloudpickle.dumps(values))

    assert [shape(each, {}) for each in (ours[0] if grouped else ours)] == [shape(each, {}) for each in sparks]
    assert frame(values) == frame(rebuilt(values, {}))


@pytest.mark.parametrize("make", [list, dict, set, bytearray, lambda: [1], lambda: ["a"], lambda: np.zeros(2)])
def test_a_mutable_object_that_a_record_holds_twice_stays_one(make):
    one = make()
    others = [(n, [n], {"a": n}) for n in range(50)]
    pair = (one, one)
    gc.collect(0)  # It stops tracking some tuples and dicts.

    ((left, right),) = through_a_frame([pair])
    first, (_, inner) = through_a_frame([*others, (one, (0, {"deep": [one]})), *others])[50]
    chunk = chunks.decode(chunks.encode(chunks.Chunk([1, one], [2, one])))[0]

    assert left is right
    assert first is inner["deep"][0]
    assert chunk.keys[1] is chunk.values[1]


def test_a_cycle_through_a_tuple_or_frozenset_keeps_its_shape():
    root, member = ("root", []), type("Member", (), {})()
    root[1].append(("child", [root]))
    member.peers = frozenset([member])

    root, peers = through_a_frame([root, member.peers])

    assert root[1][0][1][0] is root
    assert next(iter(peers)).peers is peers


NAN = float("nan")


@pytest.mark.parametrize(
    "key",
    [(NAN, 1), ((-NAN,),), frozenset([NAN]), Point(NAN, 1), Decimal("NaN"), np.float64(NAN), np.datetime64("NaT", "s")],
)
def test_what_holds_nan_is_still_found_in_its_own_record(key):
    record = key, [key]
    for held, holder in (
        pickle.loads(cloudpickle.dumps(record)),
        *through_a_frame([record]),
        pickle.loads(chunks.dumps(record)),
    ):
        assert held in holder


def test_a_small_list_that_records_share_gives_the_bytes_of_its_copies():
    shared = ["a", ["b"]]
    frames = [
        chunks.encode(chunks.Chunk([1, 2], [(0, shared), (1, other)])) for other in (shared, copy.deepcopy(shared))
    ]
    assert frames[0] == frames[1]


def test_large_tuples_that_are_equal_but_distinguishable_stay_apart():
    values = [(each,) * 40 for each in (0, 0.0, -0.0, False, np.int8(0), Decimal(0), Decimal("0.0"), "0", b"0")]
    values += [([],) * 40, ([],) * 40, ((1,),) * 40, ((1.0,),) * 40, (frozenset({1}),) * 40]
    assert shape(through_a_frame(values), {}) == shape(values, {})


@pytest.mark.parametrize(
    "make",
    [lambda: np.zeros(4000)[::2], lambda: np.zeros(999, "M8[s]"), lambda: np.ma.zeros(2000), lambda: np.zeros(999)],
)
def test_equal_arrays_do_not_come_to_share_memory(make):
    first, second = through_a_frame([make(), make()])
    assert not np.shares_memory(first, second) and first.flags.writeable


@pytest.mark.parametrize("count", [1, 47, 48, 49, 50, 3000])
def test_any_number_of_frozensets(count):
    values = [frozenset({n, -1}) for n in range(count)]
    assert through_a_frame(values) == values
    assert through_a_frame([values[0]] * count) == [values[0]] * count


def test_a_record_that_doubles_at_each_level_stays_small():
    for pair in (tuple, list):
        value = "leaf"
        for _ in range(60):
            value = pair((value, value))
        assert len(chunks.dumps(value)) < 5000


def test_nesting_as_deep_as_sparks():
    value = None
    for n in range(700):
        value = (Fraction(n), value)
    assert through_a_frame([value])[0][1][0] == 698


def test_cycles_and_local_classes_under_a_raised_recursion_limit():
    script = (
        "import pickle, sys; from codedmr_spark.records.chunks import dumps\n"
        "sys.setrecursionlimit(10**6)\n"
        "class Node: pass\n"
        "node, ring = Node(), ([], {})\n"
        "node.next = node; ring[0].append(ring); ring[1][0] = ring\n"
        "node, ring = pickle.loads(dumps(node)), pickle.loads(dumps(ring))\n"
        "assert node.next is node and ring[0][0] is ring"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_classes_pickled_by_value_give_the_same_bytes_whatever_a_worker_did_before():
    class Colour(enum.Enum):
        RED = 1

    class Unit:
        pass

    @dataclasses.dataclass(frozen=True)
    class Reading:
        place: Point
        colour: Colour
        unit: type = Unit

    shipped = cloudpickle.dumps(lambda: [Reading(Point(n, str(n % 3)), Colour.RED) for n in range(9)])
    script = (
        "import copy, pickle, sys; from codedmr_spark.records.chunks import dumps\n"
        "shipped = sys.stdin.buffer.read()\n"
        "for _ in range(int(sys.argv[1])):\n"
        "    old = pickle.loads(dumps(pickle.loads(shipped)()))[0]\n"
        "    copy.copy(old.unit()), getattr(old.unit, '__annotations__', None)\n"
        "print(dumps(pickle.loads(shipped)()).hex())"
    )
    assert len({subprocess.check_output([sys.executable, "-c", script, past], input=shipped) for past in "02"}) == 1


BLOB = random.Random(1).randbytes(1 << 18)
MODELS = {
    "bytes": BLOB,
    "short bytes": BLOB[:20_000],
    "str": BLOB.hex(),
    "tuple": tuple(np.frombuffer(BLOB[:40_000], "i4").tolist()),
    "list": np.frombuffer(BLOB[:40_000], "i4").tolist(),
    "dict": {n: BLOB[n * 50 : n * 50 + 50] for n in range(2000)},
    "array": np.frombuffer(BLOB, "u1").copy(),
    "instance": Box(BLOB),
    "int": int.from_bytes(BLOB, "big"),
}


def frames_of(pairs, layout="flat", memory=512 << 20):
    return [frame for _, frame in getattr(Bucketer(2, hash, memory), layout)(pairs)]


@pytest.mark.parametrize("layout", ["flat", "grouped"])
@pytest.mark.parametrize("hold", [lambda n, model: model, lambda n, model: {"id": n, "model": model}])
@pytest.mark.parametrize("name", MODELS)
def test_a_large_object_that_records_share_is_sent_about_once_to_each_partition(name, hold, layout):
    model = MODELS[name]

    frames = frames_of(((n, hold(n, model)) for n in range(300)), layout)

    assert sum(len(codec.pack(frame, None)) for frame in frames) < 5 * len(cloudpickle.dumps(model))
    assert sorted(key for key, _ in grouping.pairs(frames)) == list(range(300))


@pytest.mark.parametrize("name", ["bytes", "str", "tuple"])
def test_flush_points_do_not_depend_on_whether_large_values_are_one_object(name):
    def frames(get):
        pairs = ((n, (n, get(MODELS[name]), BLOB[n : n + 99_000])) for n in range(60))
        return frames_of(pairs, memory=8 << 20)

    assert frames(lambda model: model) == frames(lambda model: pickle.loads(pickle.dumps(model)))


def test_equal_copies_that_cannot_be_swapped_do_not_outgrow_the_memory():
    alive, most = weakref.WeakValueDictionary(), 0

    def pairs():
        nonlocal most
        for n in range(200):
            alive[n] = box = Box(bytes(bytearray(BLOB)))
            most = max(most, len(alive))
            yield n, box

    frames_of(pairs(), memory=8 << 20)

    assert most * len(BLOB) < 8 << 20
