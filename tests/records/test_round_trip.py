"""Records come through the map and reduce sides whole and in order, with any amount of memory."""

import gc
import io
import math
import os
import pickle
import subprocess
import sys
from collections import defaultdict
from hashlib import sha1
from itertools import cycle
from operator import add, itemgetter

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyspark.rdd import portable_hash

from codedmr_spark.rdd.records import grouping, sorting
from codedmr_spark.rdd.records.bucketing import Bucketer
from codedmr_spark.records import chunks, codec
from codedmr_spark.records.spill import SpilledValues

MEMORIES = [20_000, 300_000, 1 << 30]


@pytest.fixture(autouse=True)
def _as_in_a_worker(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "0")


AWKWARD_KEYS = [None, -1, -2, 1, 1.0, True, "a", b"a", (1, None)]
VALUES = {"int": lambda n: n, "bytes": lambda n: sha1(b"%d" % n).digest(), "list": lambda n: [str(n)] * (n % 4)}


def make_pairs(count, pattern, spread, kind):
    """Keys repeat `pattern`, in which `...` is one of `spread` integers. So a small example can fill the memory."""
    keys = (2 + n * 7919 % spread if key is ... else key for n, key in zip(range(count), cycle(pattern)))
    return [(key, VALUES[kind](n)) for n, key in enumerate(keys)]


def by_partition(frames):
    partitions = defaultdict(list)
    for partition, frame in frames:
        partitions[partition].append(frame)
    return partitions.items()


@pytest.mark.parametrize("memory", MEMORIES)
@settings(max_examples=10)
@given(
    count=st.integers(0, 6000),
    pattern=st.lists(st.just(...) | st.sampled_from(AWKWARD_KEYS), min_size=1),
    spread=st.integers(1, 5000),
    kind=st.sampled_from(list(VALUES)),
)
@example(count=6000, pattern=[*AWKWARD_KEYS, *[...] * 30], spread=5000, kind="list")
@example(count=6000, pattern=[*AWKWARD_KEYS, ...], spread=3, kind="bytes")
def test_groups_and_combiners_match_a_dict(memory, count, pattern, spread, kind):
    pairs, bucketer = make_pairs(count, pattern, spread, kind), Bucketer(3, portable_hash, memory)
    expected = defaultdict(list)
    for key, value in pairs:
        expected[key].append(value)
    wanted = {repr(key): (portable_hash(key) % 3, values) for key, values in expected.items()}

    grouped = [(q, grouping.group(frames, memory)) for q, frames in by_partition(bucketer.grouped(pairs))]
    combiners = bucketer.combined(pairs, lambda value: [value], lambda values, value: values.append(value) or values)
    combined = [(q, grouping.combine(frames, add, memory)) for q, frames in by_partition(combiners)]

    for partitions in grouped, combined:
        found = [(repr(key), (q, list(values))) for q, groups in partitions for key, values in groups]
        assert len(found) == len(wanted) and dict(found) == wanted


@pytest.mark.parametrize("memory", [2000, *MEMORIES])
@pytest.mark.parametrize(("keyfunc", "descending"), [(None, False), (None, True), (abs, True)])
@settings(max_examples=5)
@given(count=st.integers(0, 3000), keys=st.lists(st.integers(-99, 99), min_size=1))
@example(count=3000, keys=[n * 73 % 199 - 99 for n in range(199)])
def test_sort_is_stable_and_never_compares_values(memory, keyfunc, descending, count, keys):
    pairs = [(key, {"place": n}) for n, key in zip(range(count), cycle(keys))]
    frames = [frame for _, frame in Bucketer(1, portable_hash, memory).flat(pairs)]

    order = (lambda pair: keyfunc(pair[0])) if keyfunc else itemgetter(0)
    assert list(sorting.sort(frames, keyfunc, descending, memory)) == sorted(pairs, key=order, reverse=descending)


@pytest.mark.parametrize("width", [1, 3, 8, 10, 40])
@pytest.mark.parametrize("descending", [False, True])
@settings(max_examples=8)
@given(count=st.integers(0, 5000), data=st.data())
def test_byte_keys_sort_as_python_sorts_them(width, descending, count, data):
    key = st.lists(st.sampled_from(b"\0\0\0\x01\x80\xff"), min_size=width, max_size=width).map(bytes)
    pairs = list(zip(cycle(data.draw(st.lists(key, min_size=2), label="keys")), range(count)))
    frames = [frame for _, frame in Bucketer(1, portable_hash, 1 << 20).flat(pairs)]

    assert list(sorting.sort(frames, None, descending, 1 << 30)) == sorted(pairs, key=itemgetter(0), reverse=descending)


def test_key_that_outgrows_memory_lives_on_disk_and_still_pickles():
    frames = [frame for _, frame in Bucketer(1, portable_hash, 50_000).grouped(("hot", n) for n in range(20_000))]

    ((key, values),) = grouping.group(frames, 50_000)

    assert (key, type(values), len(values)) == ("hot", SpilledValues, 20_000)
    assert list(values) == list(values) == pickle.loads(pickle.dumps(values)) == list(range(20_000))


@pytest.mark.parametrize("memory", MEMORIES)
def test_every_value_of_a_nan_key_arrives_once(memory):
    frames = Bucketer(2, portable_hash, memory).grouped((math.nan if n % 2 else float("nan"), n) for n in range(2000))

    groups = [group for _, own in by_partition(frames) for group in grouping.group(own, memory)]

    assert sorted(value for _, values in groups for value in values) == list(range(2000))


def test_bytes_do_not_depend_on_which_objects_are_shared():
    word = "shared"
    assert chunks.dumps([word, word]) == chunks.dumps([word, "".join(["sha", "red"])])


def test_records_with_cycles_survive():
    ring = []
    ring.append(ring)

    (value,) = chunks.decode(chunks.encode(chunks.Chunk([1], [ring])))[0].values

    assert value[0] is value


def test_packed_bytes_keep_their_zeros_and_subclasses_their_type():
    class Tag(bytes):
        pass

    for column in (
        [b"\0a\0"] * 20,
        [b"ab"] * 20 + [Tag(b"ab")],
        [b"ab"] * 20 + [bytearray(b"ab")],
        [b"ab", b"c", b"def"] * 9,
    ):
        values = chunks.decode(chunks.encode(chunks.Chunk([], column)))[0].values
        assert [(type(value), value) for value in values] == [(type(value), value) for value in column]


def test_two_processes_make_the_same_frames():
    script = (
        "import hashlib, sys; from pyspark.rdd import portable_hash\n"
        "from codedmr_spark.rdd.records.bucketing import Bucketer\n"
        "ballast = [bytes(1000) for _ in range(int(sys.argv[1]))]\n"
        "pairs = ((str(n % 999), (n, 'x' * (n % 50))) for n in range(20000))\n"
        "frames = list(Bucketer(3, portable_hash, 200000).grouped(pairs))\n"
        "print(len(frames), hashlib.sha256(repr(frames).encode()).hexdigest())"
    )

    digests = {subprocess.check_output([sys.executable, "-c", script, ballast]) for ballast in ("0", "50000")}

    assert len(digests) == 1
    assert int(digests.pop().split()[0]) > 3, "nothing was flushed early, so memory could not have mattered"


def test_frames_of_a_block_come_back_and_shrink_only_where_they_can():
    frames = [b"", b"a", bytes(200_000), os.urandom(200_000)]
    block = b"".join(codec.pack(frame, None) for frame in frames)

    assert list(codec.unpack(io.BytesIO(block), len(block), None)) == frames
    assert 200_000 < len(block) < 200_200


def test_small_records_are_flushed_early_unless_they_share_a_large_object():
    model = bytearray(os.urandom(100_000))
    bucketer = Bucketer(2, portable_hash, 1 << 30)
    small = list(bucketer.flat((n, n) for n in range(20_000)))
    sharing = list(bucketer.flat((n, (n, model)) for n in range(20_000)))
    assert len(sharing) == 2 < len(small) < 20
    for partition, frames in by_partition(small):
        assert list(grouping.values(frames)) == list(range(partition, 20_000, 2))


@pytest.mark.parametrize("keys", [5, 1 << 30])
def test_values_that_could_change_wait_only_while_memory_lasts_and_the_latest_wait_always(keys):
    made = 0

    def late():
        nonlocal made
        for made in range(20_000):
            filled = [0]
            yield made % keys, filled
            filled[0] = made

    frames = Bucketer(1, portable_hash, 1 << 20).grouped(late())
    first = next(frames)
    assert made < 10_000
    groups = grouping.group([frame for _, frame in (first, *frames)], 1 << 30)
    assert sorted(value for _, values in groups for (value,) in values) == list(range(20_000))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("value", [[], {}, {1: 2}, set(), bytearray(), (1, {}), ((1, [2]),), object()])
def test_one_value_that_could_change_is_noticed_among_many(value, grouped):
    def chunk(values):
        return chunks.Chunk([1], [values], True) if grouped else chunks.Chunk([1] * len(values), values)

    for usual in 1, "a", b"a", (1, "a"):
        gc.collect(0)
        assert chunks.encode_if_immutable(chunk([usual] * 99)) == chunks.encode(chunk([usual] * 99))
        assert chunks.encode_if_immutable(chunk([usual] * 99 + [value])) is None
