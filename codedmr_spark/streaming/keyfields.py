"""The `-k` options of Hadoop's key-field partitioner and comparator.

Instead of comparing two keys, `KeyFields.sort_key` turns one key into bytes whose plain order is the comparator's.
Hadoop's oddities are kept wherever they amount to an order, because they show in its output.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.failure import abridged
from codedmr_spark.streaming.javatext import parse_integer

_RANGE = re.compile(r"\+?(\d+)(?:\.(\d+))?([nr]*)(?:,(\d+)(?:\.(\d+))?([nr]*))?", re.ASCII)
_NUMBER = re.compile(rb"(-?)0*(\d*)(.?)(.*)", re.DOTALL)
_INVERTED = bytes(range(255, -1, -1))
_ONLY_DIGITS = bytes(byte if byte in b"0123456789" else ord("!") for byte in range(256))
_ZEROS_BEFORE_TEXT = re.compile(rb"0+(?=!)")


@dataclass(frozen=True)
class Range:
    """The part of a key that one `-k` option selects, and how it is compared.

    Fields and bytes count from 1. A last field of 0 is the key's end, and a last byte of 0 is the field's.
    """

    first_field: int = 1
    first_byte: int = 1
    last_field: int = 0
    last_byte: int = 0
    numeric: bool = False
    reverse: bool = False


def parse_ranges(options: str, setting: str) -> tuple[Range, ...]:
    """Read options such as `-k1,1 -k2,2nr`. As in Hadoop, other words than `-k`, `-n`, `-r` and `-nr` do nothing."""
    if not options:
        return ()
    ranges, overall = [], ""
    words = iter(options.split())
    for word in words:
        if word in ("-n", "-r", "-nr"):
            overall += word
        elif word.startswith("-k") and (text := word[2:] or next(words, "")):
            ranges.append(_parse_range(text, setting))
    return tuple(
        replace(positions, numeric="n" in (letters or overall), reverse="r" in (letters or overall))
        for positions, letters in ranges or [(Range(), "")]
    )


def _parse_range(text: str, setting: str) -> tuple[Range, str]:
    """The positions of one `-k` option, and its letters."""
    if match := _RANGE.fullmatch(text):
        given = match[1], match[2] or "1", match[4] or "0", match[5] or "0"
        first_field, first_byte, last_field, last_byte = map(parse_integer, given)
        if first_field and first_byte and last_field is not None and last_byte is not None:
            return Range(first_field, first_byte, last_field, last_byte), match[3] + (match[6] or "")
    raise SettingsError(
        f"{setting} has the range -k{abridged(text)}, which cannot be read. "
        "Write -kFIELD[.BYTE][nr][,FIELD[.BYTE][nr]], with numbers from 1 and below 2^31."
    )


@dataclass(frozen=True)
class KeyFields:
    """The ranges by which keys are partitioned or sorted, with the separator that cuts a key into fields."""

    ranges: tuple[Range, ...]
    separator: bytes

    def selected(self, key: bytes) -> bytes:
        """The bytes that the partitioner hashes."""
        return b"".join([key[start:stop] for _, start, stop in self._spans(key) if start >= 0])

    def sort_key(self, key: bytes) -> bytes:
        """Encode a key as bytes that sort in the comparator's order. The key itself breaks ties.

        No range's code is a prefix of another, so inverting it reverses its order.
        """
        codes = []
        for part, start, stop in self._spans(key):
            if start < 0:
                code = b"\0"
            elif part.numeric:
                code = _number_code(key[start:stop], key[start])
            elif stop < start:
                code = b"\1" + (stop - start + 2**32).to_bytes(4, "big")
            else:
                code = b"\2" + key[start:stop].replace(b"\0", b"\0\1") + b"\0\0"
            codes.append(code.translate(_INVERTED) if part.reverse else code)
        return b"".join(codes) + key

    def _spans(self, key: bytes) -> Iterator[tuple[Range, int, int]]:
        """Each range's place in the key. It starts at -1 if the key is too short to have it."""
        # Hadoop resumes its search one byte into a separator, yet adds the separator's whole length to each
        # position. So with a separator of several bytes, later fields are found too far to the right.
        starts, stops = [0], []
        searched, surplus = 0, 0
        while (found := key.find(self.separator, searched)) >= 0:
            stops.append(found + surplus)
            starts.append(found + surplus + len(self.separator))
            searched, surplus = found + 1, surplus + len(self.separator) - 1
        size = len(key)
        stops.append(size + surplus)

        for part in self.ranges:
            start = starts[part.first_field - 1] + part.first_byte - 1 if part.first_field <= len(starts) else size
            if not 0 < part.last_field <= len(starts):
                stop = size
            elif part.last_byte:
                stop = starts[part.last_field - 1] + part.last_byte
            else:
                stop = stops[part.last_field - 1]
            yield part, start if start < size else -1, min(stop, size)


def _number_code(text: bytes, first: int) -> bytes:
    """Sign, count of digits, digits, fraction, and then Hadoop's own tie-break between whole numbers.

    That is the signed byte after the digits or, where there is none, the range's `first`. So `+4`, `0` and `abc` are
    all zero but come in that order, and `007` comes before `7`. A number with a point ties with its plain spelling.
    """
    match = _NUMBER.match(text)
    assert match is not None
    minus, whole, following, rest = match.groups()
    fraction = b""
    if following == b".":
        fraction = _fraction_code(rest)
        tie_break = (minus or whole or b"0")[0]
    else:
        tie_break = following[0] if following else first
    if minus and not whole and not fraction:
        minus, tie_break = b"", (ord("0") + ord("-") - tie_break) % 256  # -0 ties with 0
    magnitude = b"%b%b%b#%c" % (len(whole).to_bytes(4, "big"), whole, fraction, tie_break ^ 0x80)
    return b"\1" + magnitude.translate(_INVERTED) if minus else b"\2" + magnitude


def _fraction_code(text: bytes) -> bytes:
    """Hadoop reads on past the fraction, as in `10.0.0.1`, and there any other byte is less than a digit.

    The code is followed by `#`, which stands for endless zeros: above zeros that lead to text, below all digits.
    """
    digits = text.translate(_ONLY_DIGITS).rstrip(b"!").rstrip(b"0")
    return _ZEROS_BEFORE_TEXT.sub(lambda zeros: b'"' * len(zeros[0]), digits) if b"!" in digits else digits
