"""An executor that a broadcast does not reach gets it from Spark."""

import random
import zlib

import pytest
from faults.rig import EXECUTORS, PATIENCE, eventually, in_background

from codedmr_spark import install, shuffle_reports, uninstall

pytestmark = pytest.mark.slow


def test_one_that_dies_meanwhile_is_missed_and_the_one_that_joins_late_fetches_it(rig):
    sc, value = rig.sc, random.Random(0).randbytes(600_000)
    install(broadcasts="always")
    try:
        sc.broadcast(value[:100_000])
        victim, before = rig.servers()[1], shuffle_reports(sc).broadcasts
        made = in_background(lambda: sc.broadcast(value))
        eventually(lambda: any(path.stat().st_size > 100_000 for path in victim.store.glob("1?????????/*.*")))
        rig.kill_executor(victim)
        variable = made.result(PATIENCE)
    finally:
        uninstall()
    rig.await_executors()
    assert shuffle_reports(sc).broadcasts.missed - before.missed == 1
    tasks = sc.parallelize(range(4 * EXECUTORS), 4 * EXECUTORS)
    assert set(tasks.map(lambda _: zlib.crc32(variable.value)).collect()) == {zlib.crc32(value)}
