import pytest

from codedmr_spark.errors import SettingsError
from codedmr_spark.settings import NetworkSettings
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
