import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from codedmr_spark.errors import SettingsError
from codedmr_spark.units import format_rate, format_size, parse_rate, parse_seconds, parse_size

SIZES = {
    "12GB": 12e9,
    "12gb": 12e9,
    " 1.5 GiB ": 1.5 * 2**30,
    "1.5\u00a0GB": 1.5e9,
    "2g": 2**31,
    "512Mi": 2**29,
    "64 kB": 64e3,
    "1e6": 1e6,
    "7 bytes": 7,
    "3 terabytes": 3e12,
}
RATES = {
    "100mbit": 12.5e6,
    "100 Mbit/s": 12.5e6,
    "100mbps": 12.5e6,
    "100Mb/s": 12.5e6,
    "1 Gbps": 125e6,
    "12.5MB/s": 12.5e6,
    "12.5 MBps": 12.5e6,
    "1MiB/s": 2**20,
    "10 gigabits per second": 1.25e9,
}
TIMES = {"90": 90, "0": 0, "500ms": 0.5, "45 s": 45, "2m": 120, "2 Minutes": 120, "1.5h": 5400}
NONSENSE = ["", "fast", "nan", "inf", "1e999", "-5", "1,5", "1.2.3", "5 furlongs", "5; ls"]


@pytest.mark.parametrize(("parse", "table"), [(parse_size, SIZES), (parse_rate, RATES), (parse_seconds, TIMES)])
def test_values_are_read_as_people_type_them(parse, table):
    assert {text: parse(text, "--flag") for text in table} == table


@pytest.mark.parametrize(
    ("parse", "text"),
    [(parse, text) for parse in (parse_size, parse_rate, parse_seconds) for text in NONSENSE]
    + [(parse_size, text) for text in ("0", "1.5", "100mbit", "5MB/s", "1e20PB")]
    + [(parse_rate, text) for text in ("0mbit", "-1Gbps")],
)
def test_an_impossible_value_is_refused_by_name(parse, text):
    with pytest.raises(SettingsError, match=r"^--flag=.*Write "):
        parse(text, "--flag")


@pytest.mark.parametrize("text", ["100", "100M", "100mb", "100mb/s", "100MBPS"])
def test_a_rate_must_tell_bits_from_bytes(text):
    with pytest.raises(SettingsError, match=r"bits or bytes.*100M?bit or 100M?B/s"):
        parse_rate(text, "--link-rate")


def test_a_size_that_looks_like_bits_is_refused():
    with pytest.raises(SettingsError, match="write 12GB"):
        parse_size("12Gb", "--shuffle-size")


def test_figures_are_printed_to_three_digits():
    assert [format_size(n) for n in (0, 999, 1000, 999_600, 12_345_678)] == ["0 B", "999 B", "1 kB", "1 MB", "12.3 MB"]
    assert format_rate(12.5e6) == "100 Mbit/s"


@given(st.integers(1, 10**15))
@example(1234)
@example(5.6e7)
@example(8.9e12)
def test_what_is_printed_can_be_read_back(amount):
    assert parse_size(format_size(amount), "size") == pytest.approx(amount, rel=0.005)
    assert parse_rate(format_rate(amount), "rate") == pytest.approx(amount, rel=0.005)
