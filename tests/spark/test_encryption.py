"""Applications with Spark's encryption on: they are coded, and neither records nor the key reach a disk."""

import os
import random
from dataclasses import replace
from pathlib import Path

import pytest
from pyspark import cloudpickle
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, install, shuffle_report, shuffle_reports, uninstall
from codedmr_spark.broadcast.delivery import Delivery
from codedmr_spark.errors import ShuffleError
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.settings import encrypts
from codedmr_spark.shuffle.application import Application

import scratch
import support
from oracle import assert_coded, fallbacks, same_as_spark

cloudpickle.register_pickle_by_value(scratch)

SPLITS = 3
ENCRYPTED = {
    "spark.authenticate": "true",
    "spark.authenticate.secret": "only for this test",
    "spark.network.crypto.enabled": "true",
    "spark.io.encryption.enabled": "true",
    "spark.python.worker.memory": "1m",
    "spark.locality.wait": "120s",
}


@pytest.fixture
def sc():
    return support.context("local-cluster[3,1,1024]", ENCRYPTED)


def noise(split, count=1500):
    """Values that do not compress, so that in the clear they would be there to find."""
    generator = random.Random(split)
    return [(key % 500, generator.randbytes(1000)) for key in range(count)]


MARKERS = [value[:32] for split in range(SPLITS) for _, value in noise(split, 30)]


def pairs(sc):
    return sc.parallelize(range(SPLITS), SPLITS).flatMap(noise)


def files_with(sc, markers):
    """Among the executors' local folders, which hold the stores and their logs, and the driver's."""
    folders = sc.parallelize(range(12), 12).flatMap(lambda _: os.environ["SPARK_LOCAL_DIRS"].split(",")).collect()
    files = [path for folder in {*folders, sc._temp_dir} for path in Path(folder).rglob("*") if path.is_file()]
    assert any(path.parent.parent.name == "codedmr" and len(path.name) == 32 for path in files), "no parcel was seen"
    found = []
    for path in files:
        try:
            content = path.read_bytes()
        except FileNotFoundError:  # An earlier shuffle has just been dropped.
            continue
        found += [path] * any(marker in content for marker in markers)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["multicast", "broadcast"])
def test_shuffle_is_coded_and_no_file_has_its_records(sc, transport):
    result = same_as_spark(lambda via: via(pairs(sc)).partitionBy(6), transport=transport)
    assert shuffle_report(result).transport == transport
    assert files_with(sc, MARKERS) == []


@pytest.mark.slow
def test_spills_of_a_reducer_are_sealed(sc):
    def look_at_spills(records):
        next(records)
        spills = scratch.open_scratch_files(os.environ["SPARK_LOCAL_DIRS"].split(",")[0])
        yield sum(map(len, spills)), sum(marker in spill for spill in spills for marker in MARKERS), 1 + len([*records])

    ((spilled, found, keys),) = coded(pairs(sc)).groupByKey(1).mapPartitions(look_at_spills).collect()
    assert spilled > 1_000_000
    assert (found, keys) == (0, 500)


@pytest.mark.slow
def test_key_is_in_no_file_even_when_a_large_closure_travels_through_the_disk(sc):
    ballast = random.Random(9).randbytes(2 << 20)
    small = sc.parallelize([(key, key) for key in range(30)], SPLITS)
    heavy = small.mapValues(lambda n: ballast[n])
    same_as_spark(lambda via: via(heavy).join(small, 3).mapValues(lambda both: (*both, ballast[both[0]])))
    secret = Application.of(sc).cluster.locator.key._secret
    assert files_with(sc, [secret, secret.hex().encode(), ballast[:32]]) == []


@pytest.mark.slow
def test_dataframe_is_coded(sc):
    rows = SparkSession(sc).range(0, 3000, 1, SPLITS).withColumn("text", F.md5(F.col("id").cast("string")))
    result = coded(rows).repartition(3, "text")
    assert sorted(result.collect()) == rows.collect()
    assert_coded(shuffle_report(result), {"redundancy": 2})


@pytest.mark.slow
def test_a_broadcast_is_sealed_on_its_way(sc, monkeypatch):
    value, parcels, run = b"".join(value for _, value in noise(0, 200)), [], Delivery.run
    monkeypatch.setattr(
        Delivery,
        "run",
        lambda self: parcels.append(self._store.read(self._parcel.digest, 0, self._parcel.size)) or run(self),
    )
    install(broadcasts="always")
    try:
        variable = sc.broadcast(value)
    finally:
        uninstall()
    assert sc.range(3, numSlices=3).map(lambda _: variable.value).collect() == [value] * 3
    assert (shuffle_reports(sc).broadcasts.missed, len(parcels)) == (0, 1)
    assert b"LZ4Block" not in parcels[0]
    assert value[:32] not in parcels[0]


@pytest.mark.slow
def test_search_finds_the_records_of_a_shuffle_that_has_no_key(sc, monkeypatch):
    cluster = Application.of(sc).cluster
    monkeypatch.setattr(cluster, "locator", replace(cluster.locator, key=BlockKey.generate(encrypts=False)))
    result = coded(sc.parallelize([99], 1).flatMap(noise)).partitionBy(3)
    assert result.count() == 1500
    assert files_with(sc, [noise(99, 1)[0][1][:32]])


@pytest.mark.slow
def test_executor_without_cryptography_leaves_shuffles_to_spark_and_says_so(tmp_path):
    (tmp_path / "cryptography.py").write_text("raise ImportError('it is not installed')")
    sc = support.context("local[2]", {"spark.io.encryption.enabled": "true", "spark.executorEnv.PYTHONPATH": tmp_path})
    numbers = sc.parallelize([(n % 2, n) for n in range(6)], 2)
    result = coded(numbers).reduceByKey(max)
    assert sorted(result.collect()) == [(0, 4), (1, 5)]
    assert (shuffle_report(result).transport, fallbacks(result)) == ("spark", ["encryption"])
    with pytest.raises(ShuffleError, match=r"strict is on.*\(encryption\).*not installed.*Install cryptography"):
        coded(numbers, strict=True).reduceByKey(max)


@pytest.mark.parametrize(
    "name", ["network.crypto.enabled", "authenticate.enableSaslEncryption", "ssl.rpc.enabled", "io.encryption.enabled"]
)
def test_any_encryption_of_sparks_turns_ours_on(name):
    assert encrypts({f"spark.{name}": " True"})
    assert not encrypts({f"spark.{name}": "false", "spark.authenticate": "true"})
