"""The driver that test_locality.py runs inside the lab: jobs over input that lives somewhere, and what came of them."""

import json
import os
import random
import subprocess
import sys
import traceback
from collections import Counter
from dataclasses import asdict
from functools import partial
from hashlib import sha256
from pathlib import Path

import psutil
from pyspark import RDD, StorageLevel
from pyspark.serializers import NoOpSerializer
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, install, shuffle_report, shuffle_reports
from codedmr_spark.bench.lab import kernel_bytes
from codedmr_spark.cli.doctor import examine
from codedmr_spark.jvm import driver, inputs
from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.runner import run_job

import support

SPLITS, PARTITIONS, LINES = 12, 10, 1000
SETTINGS = {"spark.locality.wait": "60s", "spark.codedmr.wait": "240s", "spark.io.compression.codec": "zstd"}


def lines_of(split):
    """A megabyte, which compresses to half."""
    chance = random.Random(split)
    return [f"{chance.randrange(5000):04}\t{chance.randbytes(497).hex()}" for _ in range(LINES)]


def to_pair(line):
    return line[:4], line[5:]


def expanded(pair):
    return [(pair[0], random.Random(f"{pair[1]}{n}").randbytes(500)) for n in range(6)]


def digests(rdd):
    return rdd.glom().map(lambda records: sha256(repr(sorted(records)).encode()).hexdigest()).collect()


def measured(job, before_action=lambda: None, **keywords):
    """Run `job(via)` on Spark's shuffle and on ours, with the kernel's count of ours."""
    try:
        expected = digests(job(lambda data: data))
        start, result = kernel_bytes(), job(partial(coded, **keywords))
        before_action()
        right = digests(result) == expected
        report = json.loads(shuffle_report(result).to_json())
        return {"right": right, "report": report, "ours": kernel_bytes() - start}
    except Exception:
        return {"error": traceback.format_exc()}


def moved(pairs):
    return lambda via: via(pairs).partitionBy(PARTITIONS)


def generated(sc):
    return sc.parallelize(range(SPLITS), SPLITS).flatMap(lines_of)


def cached(rdd, level):
    rdd.persist(level).count()
    return rdd


def cached_on_two_hosts(make):
    """Spark puts a second copy on any other executor. Where that is on the same host, the cache is made again."""
    while True:
        rdd = cached(make(), StorageLevel.MEMORY_AND_DISK_2)
        if all(len(set(origin.hosts)) == 2 for origin in inputs.origins(rdd, {})):
            return rdd
        rdd.unpersist(True)


def on_host(name, word):
    """The processes that the lab started on a host, and that have `word` among their arguments."""
    listed = subprocess.check_output(["ip", "netns", "pids", f"{os.environ['LAB_PREFIX']}-{name}"], text=True)
    return [each for each in map(psutil.Process, map(int, listed.split())) if word in " ".join(each.cmdline())]


def in_caches(sc):
    pairs = partial(generated(sc).map, to_pair)
    measured(moved(pairs()))  # The driver sends each executor our package, once.
    yield "generated", measured(moved(pairs()))
    once = cached(pairs(), StorageLevel.MEMORY_AND_DISK)
    yield "cached once", measured(moved(once))
    yield "cached once, strict", measured(moved(once), strict=True)
    yield "cached once, expanded", measured(moved(once.flatMap(expanded)))
    yield "cached once, auto", measured(moved(once), redundancy="auto")
    yield "evicted", measured(moved(once), partial(once.unpersist, True))
    yield "cached twice", measured(moved(cached_on_two_hosts(pairs)))
    yield "unfilled", measured(lambda via: via(pairs().cache()).partitionBy(PARTITIONS))
    listed = sc.parallelize(pairs().collect(), SPLITS)
    yield "list", measured(moved(listed))
    yield "cached list", measured(moved(cached(listed, StorageLevel.MEMORY_AND_DISK_2)))
    yield "one split", measured(moved(sc.parallelize([0], 1).flatMap(lines_of).map(to_pair)))
    yield "result", measured(lambda via: via(moved(pairs())(via).map(lambda pair: pair[::-1])).partitionBy(PARTITIONS))


def in_hdfs(sc, url):
    generated(sc).saveAsTextFile(f"{url}/lines")
    pairs = sc.textFile(f"{url}/lines", 1).map(to_pair)
    yield "hdfs", measured(moved(pairs))
    yield "coalesced", measured(moved(pairs.coalesce(2)))
    yield "hdfs sort", measured(lambda via: via(pairs).sortByKey(numPartitions=PARTITIONS))
    yield "doctor", asdict(examine(sc, 17, f"{url}/lines"))

    spark = SparkSession(sc)
    spark.conf.set("spark.sql.files.openCostInBytes", 1 << 30)  # So that each file is one split.
    pairs.toDF("k string, v string").write.parquet(f"{url}/table")
    table, start = spark.read.parquet(f"{url}/table"), kernel_bytes()
    ours = coded(table).repartition(PARTITIONS, "k")
    ours.write.format("noop").mode("overwrite").save()
    sent, placed = kernel_bytes() - start, lambda data: data.withColumn("p", F.spark_partition_id())
    placed(ours).write.parquet(f"{url}/placed")
    rows = [
        sorted(each.collect())
        for each in (spark.read.parquet(f"{url}/placed"), placed(table.repartition(PARTITIONS, "k")))
    ]
    yield "dataframe", {"right": rows[0] == rows[1], "report": json.loads(shuffle_report(ours).to_json()), "ours": sent}

    words = f"-input {url}/lines -output {url}/streamed -mapper cat -reducer cat -numReduceTasks {PARTITIONS}"
    report = run_job(sc, parse_arguments(words.split())).report
    right = sorted(sc.textFile(f"{url}/streamed").collect()) == sorted(generated(sc).collect())
    yield "streaming", {"right": right, "report": json.loads(report.to_json())}

    # Only a host with no executor is known to hold these.
    jvm = sc._jvm
    rows = [jvm.scala.Tuple2(bytearray(b"%d" % n), jvm.PythonUtils.toSeq(["elsewhere"])) for n in range(SPLITS)]
    tag = getattr(getattr(jvm, "scala.reflect.ClassTag$"), "MODULE$").AnyRef()
    seeds = sc._jsc.sc().makeRDD(jvm.PythonUtils.toSeq(rows), tag).toJavaRDD()
    numbers = RDD(seeds, sc, NoOpSerializer()).map(int)
    yield "unknown host", measured(moved(numbers.flatMap(lines_of).map(to_pair)))

    yield "dead DataNode", measured(moved(pairs), on_host("h2", "datanode.DataNode")[0].kill)


def of_one_split(sc):
    """Exchanges of 16 random bytes a row. The small table is all in its first split, and the large in its last."""
    spark = SparkSession(sc)

    def table(name, start, stop):
        value = F.unhex(F.md5(F.concat(F.lit(name), "id"))).alias(name)
        return spark.range(start, stop, 1, SPLITS).where("id between 0 and 299999").select("id", value)

    def digest(data):
        return data.select(F.bit_xor(F.xxhash64(*data.columns)), F.count("*")).first()

    small, large, spread = table("a", 270_000, 10**7), table("b", -(10**7), 300_000), table("c", 0, 300_000)

    def joined(left, right):
        return lambda via: via(left).repartition(5, "id").hint("merge").join(via(right).repartition(5, "id"), "id")

    jobs = {
        "alone": lambda via: via(large).repartition(PARTITIONS, "id"),
        "small, large": joined(small, large),
        "large, small": joined(large, small),
        "small, spread": joined(small, spread),
        "spread, small": joined(spread, small),
    }
    spark.conf.set("spark.sql.shuffle.partitions", 5)
    for name, job in jobs.items():
        expected = digest(job(lambda data: data))
        for adaptive in True, False:
            spark.conf.set("spark.sql.adaptive.enabled", adaptive)
            start, right = kernel_bytes(), digest(job(coded)) == expected
            yield f"{name}, {adaptive}", {"right": right, "ours": kernel_bytes() - start}


def with_a_lost_holder(sc):
    twice = cached(generated(sc).map(to_pair), StorageLevel.MEMORY_AND_DISK_2)

    def kill():
        sc._conf.set("spark.locality.wait", "500ms")
        before = set(driver.executors(sc))
        on_host("h3", "--executor-id")[0].kill()
        support.eventually(lambda: before - set(driver.executors(sc)))

    yield "dead holder", measured(moved(twice), kill)


def word_count(url):
    support.stop_context()
    command = [sys.executable, "-m", "codedmr_spark", "wordcount", "--master", os.environ["LAB_MASTER"], "--top", "1"]
    ran = subprocess.run([*command, f"{url}/lines", "--output", f"{url}/counts"], capture_output=True, text=True)
    sc = support.context("local[1]")
    expected = Counter(word for split in range(SPLITS) for line in lines_of(split) for word in line.split())
    saved = sc.textFile(f"{url}/counts").collect() if ran.returncode == 0 else []
    right = sorted(saved) == sorted(f"{word}\t{count}" for word, count in expected.items())
    yield "wordcount", {"right": right, "error": ran.stderr}


def across_zones(sc):
    pairs = generated(sc).map(to_pair)
    for redundancy in 2, 3:
        yield f"r = {redundancy}", measured(moved(pairs), redundancy=redundancy, strict=True)
    yield "prices", measured(moved(pairs), redundancy="auto", pricePerGb=100, pricePerCoreHour=0.01)
    yield "tiny, auto", measured(moved(sc.range(4, numSlices=4).keyBy(str)), redundancy="auto")
    yield "doctor", asdict(examine(sc, 17))
    yield "late broadcast", late_broadcast(SparkSession(sc))


def late_broadcast(spark):
    """A join that adaptive execution turns into a broadcast of 1 MB, once both sides are mapped."""
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", -1)
    spark.conf.set("spark.sql.adaptive.autoBroadcastJoinThreshold", "4m")
    large = spark.range(0, 400_000, 1, SPLITS).selectExpr("id % 60000 AS k", "unhex(md5(string(id))) AS v")
    small = spark.range(0, 50_000, 1, 2).selectExpr("id AS k", "xxhash64(id) AS w")

    def answer():
        return large.join(small, "k").selectExpr("bit_xor(xxhash64(v, w))").first()

    expected = answer()
    install(sql="always", redundancy=3)
    right, reports = answer() == expected, shuffle_reports(spark)
    largest = max(reports[-2:], key=lambda report: report.block_bytes)
    return {"right": right, "report": json.loads(largest.to_json()), "carried": reports.broadcasts.number}


def scenarios():
    start = partial(support.context, os.environ["LAB_MASTER"])
    if not (url := os.environ.get("LAB_HDFS")):
        yield from across_zones(start(SETTINGS))
        return
    sc = start(SETTINGS)
    for outcomes in in_caches(sc), in_hdfs(sc, url), of_one_split(sc), with_a_lost_holder(sc):
        yield from outcomes
    racks = start({**SETTINGS, "spark.codedmr.zones": "a=10.77.0.0/31, a=10.77.0.2, b=10.77.0.3"})
    yield "racks", measured(moved(generated(racks).map(to_pair)))
    yield from word_count(url)


if __name__ == "__main__":
    Path(sys.argv[1], "outcomes.json").write_text(json.dumps(dict(scenarios())))
    support.stop_context()
