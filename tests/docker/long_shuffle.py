"""Run twice a shuffle that is long on the wire. After each, print a line of JSON that says how it went."""

import hashlib
import json
import random

from pyspark import SparkContext

from codedmr_spark import coded, shuffle_report

SPLITS, RECORDS, KEYS = 12, 400, 64


def records(split):
    rng = random.Random(split)
    return [(index % KEYS, rng.randbytes(10_000)) for index in range(RECORDS)]


def digest(values):
    return hashlib.sha256(b"".join(sorted(values))).hexdigest()


def expected():
    groups = {}
    for split in range(SPLITS):
        for key, value in records(split):
            groups.setdefault(key, []).append(value)
    return sorted((key, digest(values)) for key, values in groups.items())


def shuffle(sc):
    groups = coded(sc.parallelize(range(SPLITS), SPLITS).flatMap(records), redundancy=2).groupByKey(4)
    answer = sorted(groups.mapValues(digest).collect())
    report = shuffle_report(groups)
    return {
        "right": answer == expected(),
        "servers": report.servers,
        "transport": report.transport,
        "uncoded_bytes": report.uncoded_bytes,
        "coded_bytes": report.coded_bytes,
        "fallbacks": [fallback.code for fallback in report.fallbacks],
    }


if __name__ == "__main__":
    with SparkContext(appName="long shuffle") as sc:
        for _ in range(2):
            print(json.dumps(shuffle(sc)), flush=True)
