"""An executor that a broadcast does not reach gets it from Spark."""

import random
import zlib

import pytest
from faults.rig import EXECUTORS, PATIENCE, eventually, in_background
from pyspark.sql import SparkSession

from codedmr_spark import install, shuffle_reports, uninstall
from codedmr_spark.broadcast import routes
from codedmr_spark.settings import Settings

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


TABLE = "(SELECT id AS k, sha2(string(id), 256) AS v FROM range(0, 20000, 1, 1))"
JOIN = f"SELECT /*+ BROADCAST(d) */ id AS k, sha2(v, 256) AS v FROM range(0, 30000, 1, 3) JOIN {TABLE} d ON id = k"


@pytest.fixture
def spark(rig):
    """A session whose broadcast of `TABLE` takes seconds to arrive."""
    session = SparkSession(rig.sc).newSession()
    install(broadcasts="always", sql="off")
    rig.sc.broadcast(random.randbytes(100_000))
    yield session
    uninstall()


def test_a_query_can_be_cancelled_while_its_broadcast_is_on_the_way(rig, spark):
    def query():
        rig.sc.setJobGroup("late", "")
        return spark.sql(JOIN).collect()

    answer, store = in_background(query), rig.servers()[1].store
    eventually(lambda: any(path.stat().st_size > 600_000 for path in store.glob("1?????????/*.*")))
    rig.sc.cancelJobGroup("late")
    with pytest.raises(Exception, match=r"Job \d+ cancelled"):
        answer.result(PATIENCE)
    assert len(spark.sql(JOIN).collect()) == 20_000
    eventually(lambda: not rig.sc.statusTracker().getActiveJobsIds())


def test_slow_broadcasts_beneath_each_other_do_not_use_up_a_querys_time(rig, spark):
    spark.conf.set("spark.sql.adaptive.enabled", False)
    query = JOIN
    for _ in range(3):
        query = JOIN.replace(TABLE, f"({query})")
    uninstall()
    expected = sorted(spark.sql(query).collect())
    install(broadcasts="always", sql="off")
    spark.conf.set("spark.sql.broadcastTimeout", 24)  # Each of the four takes 7 s.
    assert sorted(spark.sql(query).collect()) == expected


def test_multicast_is_tried_again_soon_after_an_agent_was_away(rig, spark, monkeypatch):
    router = rig.sc._codedmr_courier._router
    servers = rig.app.servers(Settings())
    assert router.route(servers, may_multicast=True).name == "multicast"
    monkeypatch.setattr(routes, "_FIRST_RETRY_SECONDS", 0.0)
    router.doubt()
    with monkeypatch.context() as away:
        away.setattr(router, "_is_heard", lambda *_: False)
        assert router.route(servers, may_multicast=True).name == "sites"
    assert router.route(servers, may_multicast=True).name == "multicast"
