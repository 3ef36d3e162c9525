import pytest

from codedmr_spark import coded
from codedmr_spark.errors import SettingsError
from codedmr_spark.settings import NetworkSettings, Settings

pytestmark = pytest.mark.semantics


def test_keywords_beat_spark_settings_which_beat_defaults():
    conf = {"spark.codedmr.redundancy": "3", "spark.codedmr.strict": "TRUE", "spark.codedmr.transport": "tcp"}

    assert Settings.of(conf, transport="broadcast", design=None) == Settings(3, transport="broadcast", strict=True)


def test_network_settings_are_read_as_people_type_them():
    conf = {"spark.codedmr.ports": "7400 - 7410", "spark.codedmr.rate": "80mbit", "spark.codedmr.timeout": "500ms"}

    assert NetworkSettings.of(conf) == NetworkSettings(ports=(7400, 7410), rate=1e7, timeout=0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"redundancy": 0}, "redundancy=0 is impossible"),
        ({"redundancy": 2.5}, "whole number"),
        ({"redundancy": True}, "whole number"),
        ({"redundancy": 3, "assignment": 2}, "assignment=2 is below redundancy=3"),
        ({"redundancy": 3, "servers": 2}, "needs at least 3 servers"),
        ({"pricePerGb": 0.02}, "Set both"),
        ({"pricePerGb": "$0.02", "pricePerCoreHour": 1}, "no currency"),
        ({"linkRate": 100}, "bits or bytes"),
        ({"redundancy": "auto", "assignment": 2}, "Leave assignment unset"),
        ({"transport": "udp"}, "auto, multicast, broadcast, tcp"),
        ({"design": "latin"}, "resolvable"),
        ({"strict": "perhaps"}, "true, false"),
    ],
)
def test_impossible_keywords_are_refused_by_name(keywords, message):
    with pytest.raises(SettingsError, match=message):
        Settings.of({}, **keywords)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ports", "80"),
        ("addresses", "10.0.0.0/8"),
        ("addresses", "224.0.0.0/24"),
        ("ttl", "300"),
        ("mtu", "100"),
        ("mtu", "9k"),
        ("logs", "relative/folder"),
        ("timeout", "0"),
        ("tll", "1"),
    ],
)
def test_impossible_spark_settings_are_refused_by_name(name, value):
    with pytest.raises(SettingsError, match=f"spark.codedmr.{name}"):
        Settings.of({f"spark.codedmr.{name}": value})


def test_more_replicas_than_executors_is_an_error_with_a_remedy(sc):
    with pytest.raises(SettingsError, match=r"redundancy=5 needs at least 5 servers.*Lower redundancy"):
        coded(sc.parallelize([(1, 1)]), redundancy=5).groupByKey()


@pytest.mark.parametrize(
    ("records", "operation", "message"),
    [
        ([1, 2], lambda rdd: rdd.reduceByKey(max), "cannot unpack non-iterable int"),
        ([(1, 2, 3)], lambda rdd: rdd.partitionBy(2), "too many values to unpack"),
        ([(1, 0), ("a", 0)], lambda rdd: rdd.sortByKey(numPartitions=2), "'<' not supported"),
        ([(1, 1), (1, 2)], lambda rdd: rdd.reduceByKey(lambda a, b: next(iter(()))), "StopIteration"),
    ],
)
def test_bad_records_fail_as_in_spark(sc, records, operation, message):
    for source in sc.parallelize(records, 1), coded(sc.parallelize(records, 1), redundancy=1):
        with pytest.raises(Exception, match=message):
            operation(source).collect()
