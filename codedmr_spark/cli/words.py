"""The words of text files, for `codedmr wordcount`. A file's ending says how it is compressed, as in Hadoop.

A plain file in an ASCII-like encoding is cut into ranges, and a word belongs to the range in which the white space
before it lies. Any other file is read whole.
"""

import bz2
import codecs
import glob
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from io import BufferedIOBase
from typing import NamedTuple

from codedmr_spark.errors import SettingsError
from codedmr_spark.scheme.plan import ceil_div

_OPENERS: dict[str, Callable[[str], BufferedIOBase]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_CUTTABLE = re.compile(r"utf-8|ascii|iso8859-\d+|cp125\d")
_SPACE = re.compile(rb"\s")
_READ_BYTES = 1 << 20
_SMALLEST_SPLIT, _LARGEST_SPLIT = 512, 64 << 20


class TextRange(NamedTuple):
    """A range of a file's bytes, with the file's encoding. It is the whole file if `end` is None."""

    path: str
    encoding: str
    start: int = 0
    end: int | None = None


def check_encoding(name: str) -> str:
    """Return Python's own name for a text encoding, or raise `SettingsError` if `name` is not one."""
    try:
        b"    ".decode(name, "ignore")
    except LookupError:
        raise SettingsError(f"--encoding {name} is not a text encoding. Give one such as latin-1 or utf-16.") from None
    return codecs.lookup(name).name


def find_files(names: Sequence[str]) -> list[str]:
    """Expand files, folders and globs into the absolute paths of regular files, or raise `SettingsError`.

    A folder stands for all the files beneath it, except those whose names start with `.` or `_`.
    """
    files = []
    for name in names:
        if not (matches := [name] if os.path.exists(name) else sorted(glob.glob(name))):
            raise SettingsError(f"The input {name} does not exist. Check its spelling.")
        for match in matches:
            if not os.path.isdir(match):
                files.append(match)
            for folder, folders, inside in os.walk(match):
                folders[:] = sorted(each for each in folders if each[0] not in "._")
                files += [os.path.join(folder, each) for each in sorted(inside) if each[0] not in "._"]
    for path in files:
        if not os.path.isfile(path):
            raise SettingsError(f"The input {path} is not a regular file, so it cannot be read twice. Save it first.")
        if not os.access(path, os.R_OK):
            raise SettingsError(f"The input {path} may not be read. Check its permissions.")
    if not files:
        raise SettingsError(f"There are no files in {', '.join(names)}. Give a text file, or a folder that has some.")
    return [os.path.abspath(path) if _ending(path) in _OPENERS else os.path.realpath(path) for path in files]


def cut_into_splits(files: Sequence[str], encoding: str, multiple: int) -> list[list[TextRange]]:
    """Cut files into splits of about equal size. Given enough text, their number is a multiple of `multiple`."""
    total = sum(map(os.path.getsize, files))
    size = max(_SMALLEST_SPLIT, ceil_div(total, multiple * max(1, ceil_div(total, multiple * _LARGEST_SPLIT))))
    splits: list[list[TextRange]] = [[]]
    room = size
    for path in files:
        whole, cuttable = TextRange(path, encoding), _ending(path) not in _OPENERS and _CUTTABLE.fullmatch(encoding)
        start, length = 0, os.path.getsize(path)
        while start < length:
            if room <= 0:
                splits.append([])
                room = size
            end = min(length, start + room) if cuttable else length
            splits[-1].append(whole._replace(start=start, end=end) if cuttable else whole)
            start, room = end, room - (end - start)
    return splits


def _ending(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _open(path: str) -> BufferedIOBase:
    return _OPENERS[ending](path) if (ending := _ending(path)) in _OPENERS else open(path, "rb")


def _unreadable(path: str, error: Exception) -> SettingsError:
    if isinstance(error, FileNotFoundError):
        return SettingsError(f"An executor cannot see {path}. Put it on a disk that all hosts share, or give a URL.")
    return SettingsError(f"The input {path} cannot be read ({error}). Check that it is whole, and what its name says.")


def _chunks(file_range: TextRange) -> Iterator[bytes]:
    with _open(file_range.path) as file:
        if file_range.end is None:
            yield from iter(lambda: file.read(_READ_BYTES), b"")
            return
        end = _next_space(file, file_range.end)
        start = file.seek(_next_space(file, file_range.start) if file_range.start else 0)
        for at in range(start, end, _READ_BYTES):
            yield file.read(min(_READ_BYTES, end - at))


def _next_space(file: BufferedIOBase, offset: int) -> int:
    file.seek(offset)
    while data := file.read(4096):
        if space := _SPACE.search(data):
            return offset + space.start()
        offset += len(data)
    return offset


def undecodable(name: str, encoding: str) -> SettingsError:
    """Build the error for an input that is not text in this encoding."""
    return SettingsError(
        f"{name} is not {encoding.upper()} text, or holds NULs. Give its encoding, as in --encoding utf-16 or latin-1. "
        "If it is compressed, its name must end in .gz, .bz2 or .xz."
    )


def read(file_range: TextRange) -> Iterator[list[str]]:
    """Yield the words of a range, a list at a time. Raises `SettingsError` if it cannot be read or decoded."""
    decoder, partial, first = codecs.getincrementaldecoder(file_range.encoding)(), "", not file_range.start
    try:
        for chunk in _chunks(file_range):
            text = partial + decoder.decode(chunk)
            if first:
                text, first = text.removeprefix("\ufeff"), False
            if "\0" in text:  # UTF-16 without a mark is valid UTF-8, and would count as nonsense.
                raise UnicodeError
            found = text.split()
            partial = found.pop() if found and not text[-1].isspace() else ""
            yield found
        yield (partial + decoder.decode(b"", final=True)).split()
    except UnicodeError:
        raise undecodable(file_range.path, file_range.encoding) from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise _unreadable(file_range.path, error) from None
