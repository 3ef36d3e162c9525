"""Sizes, rates and times, as people type and read them.

A value that could mean two things is refused, with both spellings offered. `name` is the flag or setting that the
error names. kB, MB and GB are powers of 1000. KiB, MiB and GiB are powers of 1024, and so is a size with a lone
letter, as in Spark's `2g`.
"""

import math
import re
from decimal import Decimal

from codedmr_spark.errors import SettingsError

_PREFIXES = ("", "k", "M", "G", "T", "P")
_POWERS = {prefix.lower(): power for power, prefix in enumerate(_PREFIXES)}
_WORDS = {"kilo": "k", "mega": "M", "giga": "G", "tera": "T", "peta": "P"}
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)\s*([a-z][a-z/ ]*)?", re.I | re.A)
_UNIT = re.compile(r"(?:([kmgtp])(i?))?(bits?|bytes?|b|)(ps| ?/ ?s(?:ec(?:ond)?)?| per second)?", re.I)
_SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_LARGEST = 1e21


def parse_size(text: str, name: str) -> int:
    """Read a size such as `500MB` as bytes, at least 1. A number alone counts bytes."""
    remedy = "Write a size such as 500MB or 1.5GiB."
    number, unit = _quantity(text, name, remedy)
    prefix, binary, base, per_second = _parts(unit, text, name, remedy)
    if per_second or base.lower().startswith("bit"):
        raise SettingsError(f"{name}={text!r} is not a number of bytes. {remedy}")
    if base == "b" and prefix.isupper():
        raise SettingsError(f"{name}={text!r} could mean bits or bytes. For bytes, write {number:g}{prefix}{binary}B.")
    size: float = number * (1024 if binary or not base else 1000) ** _POWERS[prefix.lower()]
    if not 1 <= size <= _LARGEST or (not prefix and size % 1):
        raise SettingsError(f"{name}={text!r} is not a possible size. {remedy}")
    return round(size)


def parse_rate(text: str, name: str) -> float:
    """Read a rate such as `100mbit` as bytes per second, above zero. The unit must tell bits from bytes."""
    remedy = "Write a rate such as 100mbit, 1Gbps or 12.5MB/s."
    number, unit = _quantity(text, name, remedy)
    prefix, binary, base, per_second = _parts(unit, text, name, remedy)
    if base.lower().startswith("bit") or (base == "b" and (prefix.isupper() or per_second == "ps")):
        bytes_each = 1 / 8
    elif base.lower().startswith("byte") or (base == "B" and not per_second.isupper()):
        bytes_each = 1
    else:
        start = f"{number:g}{_PREFIXES[_POWERS[prefix.lower()]]}{binary}"
        raise SettingsError(f"{name}={text!r} could mean bits or bytes a second. Write {start}bit or {start}B/s.")
    rate: float = number * bytes_each * (1024 if binary else 1000) ** _POWERS[prefix.lower()]
    if not 1 / 8 <= rate <= _LARGEST:
        raise SettingsError(f"{name}={text!r} is not a possible rate. {remedy}")
    return rate


def parse_seconds(text: str, name: str) -> float:
    """Read a time such as `2min` as seconds, zero or more. A number alone counts seconds."""
    remedy = "Write a time such as 90, 500ms, 45s, 2min or 1.5h."
    number, unit = _quantity(text, name, remedy)
    if unit.lower() not in _SECONDS:
        raise SettingsError(f"{name}={text!r} has an unknown unit. {remedy}")
    return number * _SECONDS[unit.lower()]


def format_size(n: float) -> str:
    """Write `n` bytes to three significant digits, in powers of 1000, such as `1.5 MB`."""
    return _with_prefix(n, "B")


def format_rate(bytes_per_second: float) -> str:
    """Write a rate in bits a second, to three significant digits, such as `100 Mbit/s`."""
    return _with_prefix(8 * bytes_per_second, "bit/s")


def _quantity(text: str, name: str, remedy: str) -> tuple[float, str]:
    if "," in text:
        raise SettingsError(f"{name}={text!r} has a comma, which could mark decimals or thousands. {remedy}")
    match = _QUANTITY.fullmatch(" ".join(text.split()))
    if not match:
        raise SettingsError(f"{name}={text!r} is not a number with a unit. {remedy}")
    number = float(match[1])
    if not 0 <= number <= _LARGEST:
        raise SettingsError(f"{name}={text!r} is {'negative' if number < 0 else 'too large'}. {remedy}")
    return math.fabs(number), match[2] or ""


def _parts(unit: str, text: str, name: str, remedy: str) -> tuple[str, ...]:
    """The prefix, the `i` that makes it binary, bits or bytes, and the ending that means a second. Any may be empty."""
    match = _UNIT.fullmatch(_WORDS[unit[:4].lower()] + unit[4:] if unit[:4].lower() in _WORDS else unit)
    if not match:
        raise SettingsError(f"{name}={text!r} has an unknown unit. {remedy}")
    return match.groups("")


def _with_prefix(amount: float, unit: str) -> str:
    """Three significant digits."""
    power = 0
    while abs(amount) >= 999.5 and power < len(_PREFIXES) - 1:
        amount /= 1000
        power += 1
    return f"{float(f'{amount:.3g}'):g} {_PREFIXES[power]}{unit}"


def format_money(amount: float) -> str:
    """Write an amount with no currency. A small one keeps three digits."""
    return f"{amount:,.2f}" if abs(amount) >= 0.1 or not amount else f"{Decimal(f'{amount:.3g}'):f}"
