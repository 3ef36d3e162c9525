"""Records come through the map and reduce sides whole and in order, with any amount of memory."""

import io
import math
import os
import pickle
import random
import subprocess
import sys
from collections import defaultdict
from operator import add, itemgetter

import pytest
from pyspark.rdd import portable_hash

from codedmr_spark.records import chunks, codec, grouping, sorting
from codedmr_spark.records.bucketing import Bucketer
from codedmr_spark.records.spill import SpilledValues

MEMORIES = [20_000, 300_000, 1 << 30]


@pytest.fixture(autouse=True)
def _as_in_a_worker(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "0")


def random_pairs(seed):
    rng = random.Random(seed)
    keys = [None, -1, -2, 1, 1.0, True, "a", b"a", (1, None), *range(2, rng.choice([3, 50, 5000]))]
    weights = [rng.choice([1, 1, 1, 500]) for _ in keys]
    values = [lambda n: n, lambda _: rng.randbytes(20), lambda n: [str(n)] * (n % 4)][seed % 3]
    return [(key, values(n)) for n, key in enumerate(rng.choices(keys, weights, k=6000))]


def by_partition(frames):
    partitions = defaultdict(list)
    for partition, frame in frames:
        partitions[partition].append(frame)
    return partitions.items()


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("seed", range(6))
def test_groups_and_combiners_match_a_dict(seed, memory):
    pairs, bucketer = random_pairs(seed), Bucketer(3, portable_hash, memory)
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
def test_sort_is_stable_and_never_compares_values(memory, keyfunc, descending):
    rng = random.Random(memory)
    pairs = [(rng.randrange(-99, 99), {"place": n}) for n in range(3000)]
    frames = [frame for _, frame in Bucketer(1, portable_hash, memory).flat(pairs)]

    order = (lambda pair: keyfunc(pair[0])) if keyfunc else itemgetter(0)
    assert list(sorting.sort(frames, keyfunc, descending, memory)) == sorted(pairs, key=order, reverse=descending)


@pytest.mark.parametrize("width", [1, 3, 8, 10, 40])
@pytest.mark.parametrize("descending", [False, True])
def test_byte_keys_sort_as_python_sorts_them(width, descending):
    rng = random.Random(width)
    pairs = [(bytes(rng.choices(b"\0\0\0\x01\x80\xff", k=width)), n) for n in range(5000)]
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
        "from codedmr_spark.records.bucketing import Bucketer\n"
        "ballast = [bytes(1000) for _ in range(int(sys.argv[1]))]\n"
        "pairs = ((str(n % 999), (n, 'x' * (n % 50))) for n in range(20000))\n"
        "print(hashlib.sha256(repr(list(Bucketer(3, portable_hash, 200000).grouped(pairs))).encode()).hexdigest())"
    )

    digests = {subprocess.check_output([sys.executable, "-c", script, ballast]) for ballast in ("0", "50000")}

    assert len(digests) == 1


def test_frames_of_a_block_come_back_and_shrink_only_where_they_can():
    frames = [b"", b"a", bytes(200_000), os.urandom(200_000)]
    block = b"".join(map(codec.pack, frames))

    assert list(codec.unpack(io.BytesIO(block), len(block))) == frames
    assert 200_000 < len(block) < 200_200
