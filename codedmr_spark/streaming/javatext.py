"""Read and print text and numbers as Java does, for the few places where Hadoop looks inside a record."""

import logging
import math
import re
from decimal import Decimal

_log = logging.getLogger(__name__)

BLANKS = "".join(map(chr, range(33)))

_SURROGATE = re.compile(rb"\xed[\xa0-\xbf][\x80-\xbf]?")
_LONG = re.compile(r"[+-]?\d+")
_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)[fFdD]?|([+-]?(?:NaN|Infinity))", re.ASCII)
_HEXADECIMAL = re.compile(r"([+-]?0x(?:[\da-f]+\.?[\da-f]*|\.[\da-f]+)p[+-]?\d+)[fd]?", re.ASCII | re.IGNORECASE)


def decode(data: bytes) -> str:
    """Decode UTF-8 with replacement. Java replaces an encoded surrogate once, where Python replaces each byte."""
    text = data.decode(errors="replace")
    if "\ufffd" not in text:
        return text
    return _SURROGATE.sub("\ufffd".encode(), data).decode(errors="replace")


def wrap_long(number: int) -> int:
    """Overflow a number into 64 signed bits, as arithmetic on Java's `long` does."""
    return (number + 2**63) % 2**64 - 2**63


def parse_integer(text: str, bits: int = 32) -> int | None:
    """Read a signed decimal number as Java does, with no spaces or underscores. None unless it is one that fits."""
    if not _LONG.fullmatch(text):
        return None
    number = int(text) if len(text) <= 20 else Decimal(text)  # `int` refuses thousands of digits, even zeros
    return int(number) if -(1 << bits - 1) <= number < 1 << bits - 1 else None


def parse_long(text: str) -> int:
    """Read a number as `Long.parseLong` does, or raise `ValueError`."""
    if (number := parse_integer(text, 64)) is None:
        raise ValueError(f"{text[:80]!r} is not a whole number of 64 bits")
    return number


def parse_double(text: str) -> float:
    """Read a number as `Double.parseDouble` does, hexadecimal and a final `f` included, or raise `ValueError`."""
    trimmed = text.strip(BLANKS)
    if match := _DECIMAL.fullmatch(trimmed):
        return float(match[1] or match[2])
    if match := _HEXADECIMAL.fullmatch(trimmed):
        try:
            return float.fromhex(match[1])
        except OverflowError:
            _log.debug("%.80s is too large for a double, so it is infinite, as in Java.", trimmed)
            return -math.inf if trimmed[0] == "-" else math.inf
    raise ValueError(f"{text[:80]!r} is not a number")


def format_double(number: float) -> str:
    """Print a number as `Double.toString` does: in the form `1.0E7` from ten million up, and below 0.001."""
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return repr(number)
    shortest = Decimal(repr(number))
    digits = "".join(map(str, shortest.as_tuple().digits)).rstrip("0")
    return f"{'-' * (number < 0)}{digits[0]}.{digits[1:] or 0}E{shortest.adjusted()}"
