"""Executors that are busy, late, or do not know their ids."""

from unittest import mock

import psutil
import pytest

from codedmr_spark.cluster import discovery, servers
from codedmr_spark.cluster.servers import Cluster
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.transport.multicast.datagrams import piece_size

import support

pytestmark = pytest.mark.skipif(not support.MASTER.startswith("local-cluster"), reason="needs real executors")


@pytest.fixture
def cluster(sc):
    """One that has met no executor yet, but shares the application's agents."""
    app = Application.of(sc)
    fresh = Cluster(sc, {**app.conf, "spark.codedmr.wait": "0s"}, app.cluster.locator.ledger)
    fresh.locator, fresh.client = app.cluster.locator, app.cluster.client
    return fresh


def test_executor_that_was_busy_joins_a_later_shuffle(cluster, monkeypatch):
    start_agents = discovery.start_agents
    with monkeypatch.context() as busy:
        busy.setattr(servers, "_RETRY_SECONDS", 0)
        busy.setattr(discovery, "start_agents", lambda *a, **k: dict(list(start_agents(*a, **k).items())[1:]))
        assert len(cluster.servers(Settings()).roster) == 3
    assert len(cluster.servers(Settings()).roster) == 4


@pytest.mark.short
def test_agents_for_sql_leave_no_python_of_their_start_and_end_none_of_the_users(sc, cluster):
    def pythons():
        everyone = [
            each for each in psutil.process_iter(["cmdline"]) if "pyspark.daemon" in (each.info["cmdline"] or ())
        ]
        return set(everyone) & set(psutil.Process().children(recursive=True))

    sc.parallelize(range(16), 16).count()
    before = pythons()
    assert len(cluster.servers(Settings(), for_python=False).roster) == 4
    assert before
    support.eventually(lambda: pythons() == before, 10)


def test_slow_start_is_a_fallback_and_no_error(cluster, monkeypatch):
    with monkeypatch.context() as slow:
        slow.setattr(driver, "executors", lambda _: {})
        with pytest.raises(LeftToSpark) as left:
            cluster.servers(Settings())
    assert left.value.code == "too-few-executors"
    assert len(cluster.servers(Settings()).roster) == 4


def test_mtu_caps_the_datagrams(sc):
    app = Application.of(sc)
    capped = Cluster(sc, {**app.conf, "spark.codedmr.mtu": "1400"}, app.cluster.locator.ledger)
    capped.locator, capped.client = app.cluster.locator, app.cluster.client
    assert capped.servers(Settings()).channel.piece == piece_size(1400) < app.servers(Settings()).channel.piece


def test_host_is_known_before_the_executor_has_a_port():
    summaries = [mock.Mock(id=lambda: "1", hostPort=lambda: "a"), mock.Mock(id=lambda: "2", hostPort=lambda: "b:7079")]
    sc = mock.Mock()
    sc._jsc.sc().statusStore().executorList.return_value = mock.Mock(size=lambda: 2, apply=summaries.__getitem__)
    assert driver.executors(sc) == {"1": "a", "2": "b"}
