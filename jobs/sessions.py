"""Group generated clicks by user, with no line of ours in it: sessions.py [MEGABYTES]. It needs no input."""

import random
import sys

from pyspark import SparkContext

SPLITS, CLICK_BYTES = 12, 500
clicks = int(sys.argv[1] if sys.argv[1:] else 120) * 1_000_000 // CLICK_BYTES // SPLITS


def clicks_of(split):
    chance = random.Random(split)
    return ((chance.randrange(50_000), chance.randbytes(CLICK_BYTES)) for _ in range(clicks))


with SparkContext(appName="sessions") as sc:
    sessions = sc.parallelize(range(SPLITS), SPLITS).flatMap(clicks_of).groupByKey(SPLITS)
    print("The longest session has", sessions.values().map(len).max(), "clicks.")
