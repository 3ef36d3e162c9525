"""Broadcasts that we carry must be read from where we put them, and be Spark's in every other way."""

import gc
import json
import random
import zlib
from pathlib import Path

import pytest
from pyspark.sql import SparkSession

from codedmr_spark import install, shuffle_reports, uninstall
from codedmr_spark.broadcast.delivery import Delivery
from codedmr_spark.broadcast.routes import Router
from codedmr_spark.jvm.objects import get_field, items
from codedmr_spark.scheme.decision import Prices, broadcast_gain
from codedmr_spark.scheme.model import FASTEST, Network
from codedmr_spark.shuffle.application import Application

import support

VALUE = random.Random(1).randbytes(5_000_000)


@pytest.fixture(autouse=True)
def _uninstall():
    yield
    uninstall()


def holders(sc, variable):
    """How many executors have each piece, by Spark's own books."""
    master = get_field(sc, sc._jsc.sc().dagScheduler(), "org.apache.spark.scheduler.DAGScheduler", "blockManagerMaster")
    names = (sc._jvm.org.apache.spark.storage.BroadcastBlockId(variable, f"piece{n}") for n in range(2))
    return [sum(not each.isDriver() for each in items(master.getLocations(name))) for name in names]


def read_everywhere(sc, variable):
    return set(sc.parallelize(range(8), 8).map(lambda _: zlib.crc32(variable.value)).collect())


def tally_of(sc, action):
    before, result, after = shuffle_reports(sc).broadcasts, action(), shuffle_reports(sc).broadcasts
    return result, {name: getattr(after, name) - getattr(before, name) for name in ("number", "sent_bytes", "missed")}


@pytest.mark.short
@pytest.mark.parametrize(("route", "copies"), [("multicast", 1), ("relay", 2), ("sites", 4)])
def test_every_executor_has_the_pieces_before_any_task_asks(sc, monkeypatch, route, copies):
    is_heard = Router._is_heard
    monkeypatch.setattr(Router, "_is_heard", lambda *given: given[1].name in ("relay", route) and is_heard(*given))
    install(broadcasts="always", transport="tcp" if route == "sites" else "auto")
    sc.broadcast(0)
    sc._codedmr_courier._router.doubt()
    variable, tally = tally_of(sc, lambda: sc.broadcast(VALUE))
    sc._codedmr_courier._router.doubt()

    assert holders(sc, variable._jbroadcast.id()) == [4, 4]
    assert tally["sent_bytes"] == pytest.approx(copies * len(VALUE), rel=0.15)
    assert read_everywhere(sc, variable) == {zlib.crc32(VALUE)}
    assert "Broadcasts: We carried" in str(shuffle_reports(sc))


def test_the_file_of_reports_has_what_broadcasts_sent(sc, monkeypatch, tmp_path):
    install(broadcasts="always")
    sc.broadcast(VALUE)
    sc.parallelize([(1, 2)]).groupByKey()
    monkeypatch.setattr(app := Application.of(sc), "_reports_path", str(tmp_path / "reports.json"))
    app.save_reports()
    saved = json.loads((tmp_path / "reports.json").read_text())[-1]["application_broadcasts"]
    assert saved["sent_bytes"] == shuffle_reports(sc).broadcasts.sent_bytes > len(VALUE)


@pytest.mark.parametrize("how", ["destroyed", "forgotten"])
def test_it_is_freed_when_spark_frees_its_own(sc, how):
    install(broadcasts="always")
    variable = sc.broadcast(VALUE)
    number, store = variable._jbroadcast.id(), Path(sc._codedmr_courier._router.store)
    assert holders(sc, number) == [4, 4]
    assert not list(store.glob("[0-9]*"))
    if how == "destroyed":
        variable.destroy()
    del variable
    support.eventually(lambda: (gc.collect(), sc._jvm.System.gc()) and holders(sc, number) == [0, 0])


def test_a_damaged_parcel_is_not_used(sc, monkeypatch):
    run = Delivery.run

    def damage_and_run(delivery):
        with open(delivery._store.path(delivery._parcel.digest), "r+b") as file:
            file.seek(1_000_000)
            file.write(b"damage")
        return run(delivery)

    monkeypatch.setattr(Delivery, "run", damage_and_run)
    install(broadcasts="always")
    variable, tally = tally_of(sc, lambda: sc.broadcast(VALUE))
    assert (tally["missed"], holders(sc, variable._jbroadcast.id())) == (4, [0, 0])
    assert read_everywhere(sc, variable) == {zlib.crc32(VALUE)}
    assert "does not match" in str(shuffle_reports(sc))


@pytest.mark.parametrize("transport", ["auto", "tcp"])
def test_executors_that_lack_room_get_it_from_spark(sc, monkeypatch, transport):
    make = Delivery.__init__
    monkeypatch.setattr(  # No disk has room for what is announced.
        Delivery, "__init__", lambda self, *given: make(self, *given[:3], given[3]._replace(size=1 << 50), given[4])
    )
    install(broadcasts="always", transport=transport)
    variable, tally = tally_of(sc, lambda: sc.broadcast(VALUE))
    assert tally["missed"] == 4
    assert "would be left on the device" in shuffle_reports(sc).broadcasts.problem
    assert read_everywhere(sc, variable) == {zlib.crc32(VALUE)}


@pytest.mark.parametrize("keywords", [{}, {"linkRate": "10gbit"}, {"broadcasts": "off", "linkRate": "1mbit"}, None])
def test_it_is_left_to_spark_where_nothing_gains_or_coding_is_off(sc, keywords):
    install(broadcasts="always")
    sc.broadcast(0)
    uninstall() if keywords is None else install(**keywords)
    assert holders(sc, sc.broadcast(VALUE)._jbroadcast.id()) == [0, 0]


@pytest.mark.short
@pytest.mark.parametrize("adaptive", [True, False])
def test_on_a_slow_link_auto_carries_the_table_of_a_join(sc, adaptive):
    spark = SparkSession(sc).newSession()
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    query = (
        "SELECT /*+ BROADCAST(b) */ sum(crc32(b.v)) FROM range(0, 100000, 1, 8) a "
        "JOIN (SELECT id, sha2(string(id), 256) AS v FROM range(50000)) b ON a.id % 60000 = b.id"
    )
    expected = spark.sql(query).collect()
    install(linkRate="1mbit", linkShape="shared")
    answer, tally = tally_of(sc, lambda: spark.sql(query).collect())
    assert (answer, tally["number"], tally["missed"]) == (expected, 1, 0)


def test_it_gains_on_slow_and_billed_networks_only():
    slow, zones = Network(25e6 / 8, "shared", True), Network(FASTEST.rate, "duplex", False, 3)
    assert broadcast_gain(10**7, 4, 1, slow) == pytest.approx(10, abs=0.5)
    assert broadcast_gain(10**7, 4, 4, slow) < 0 > broadcast_gain(10**9, 4, 1, FASTEST)
    assert (
        broadcast_gain(10**8, 30, 3, zones, Prices(0.02, 0.048)) > 0 > broadcast_gain(10**8, 3, 3, zones, Prices(1, 1))
    )
