import pytest

from codedmr_spark.errors import SettingsError
from codedmr_spark.jvm.inputs import Origin, Reading
from codedmr_spark.settings import NetworkSettings
from codedmr_spark.shuffle.reporting.input_traffic import InputTraffic
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.zones import zone_of


def zones(text):
    return NetworkSettings.of({"spark.codedmr.zones": text}).zones


def test_zones_are_read_as_people_type_them():
    ranges = zones(" east = 10.0.1.0/24, west=10.0.2.0/24,east=10.0.3.7 ,")
    assert [zone_of(ranges, f"10.0.{n}.7") for n in range(5)] == [None, "east", "west", "east", None]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("a=10.0.1.0/24,10.0.2.0/24", "entry '10.0.2.0/24'. Give each as NAME=RANGE"),
        ("=10.0.1.0/24", "entry '=10.0.1.0/24'"),
        ("a=10.0.1.5/24", "entry 'a=10.0.1.5/24', which is no IPv4 range"),
        ("a=10.0.1.0/24;b=10.0.2.0/24", "entry 'a=10.0.1.0/24;b=10.0.2.0/24'"),
        ("a=fd00::/8", "entry 'a=fd00::/8'"),
        ("a=10.0.0.0/16,c=10.1.0.0/16,b=10.0.2.0/24", "entries 'a=10.0.0.0/16' and 'b=10.0.2.0/24', which overlap"),
    ],
)
def test_bad_entry_is_named(text, named):
    with pytest.raises(SettingsError, match=f"spark.codedmr.zones has the {named}"):
        zones(text)


@pytest.mark.parametrize(("hosts", "crossing"), [((), 0), (("a",), 1000), (("b", "c"), 1000)])
def test_only_input_that_some_zone_holds_can_cross_zones(hosts, crossing):
    """An object store names no host, and Hadoop counts all that is read from it as remote."""
    readings = [Reading(0, host, 1000 * (host not in hosts), 0, False) for host in "ab"]
    traffic = InputTraffic([Origin("files", 1000, hosts)], [["a", "b"]], {"a": 0, "b": 1, "c": 2}, None, readings)
    traffic.fill_in(report := ShuffleReport("read"))
    assert report.crossing_bytes == crossing
