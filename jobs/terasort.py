"""Make random records of a 10-byte key and a 90-byte value, sort them, and check the order.

spark-submit jobs/terasort.py [RECORDS]
"""

import random
import sys
from itertools import pairwise

from pyspark import SparkContext

from codedmr_spark import coded, shuffle_report

RECORDS, SPLITS = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000, 12


def generate(split: int) -> list[tuple[bytes, bytes]]:
    rng = random.Random(split)  # Seeded by the split, so that its replicas agree.
    return [(rng.randbytes(10), rng.randbytes(90)) for _ in range(split, RECORDS, SPLITS)]


with SparkContext(appName="TeraSort") as sc:
    result = coded(sc.parallelize(range(SPLITS), SPLITS).flatMap(generate)).sortByKey()
    in_order = result.keys().glom().map(lambda keys: (keys == sorted(keys), len(keys), keys[:1] + keys[-1:])).collect()
    ends = [key for _, _, first_and_last in in_order for key in first_and_last]
    is_sorted = all(part[0] for part in in_order) and all(a <= b for a, b in pairwise(ends))
    print(f"{sum(part[1] for part in in_order)} records, {'sorted' if is_sorted else 'NOT SORTED'}")
    print(shuffle_report(result))
