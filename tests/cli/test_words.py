import bz2
import gzip
import lzma
from collections import Counter

import pytest

from codedmr_spark.cli import words
from codedmr_spark.errors import SettingsError

CLEAN = "naïve words, and 数据\n  and\tmore words\n" * 3000

SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "no final newline": CLEAN.rstrip().encode(),
    ".gz": gzip.compress(CLEAN[:50].encode("utf-8-sig")) + gzip.compress(CLEAN[50:].encode()),
    ".bz2": bz2.compress(CLEAN.encode()),
    ".XZ": lzma.compress(CLEAN.encode()),
}


def count(*names, encoding="utf-8"):
    splits = words.cut_into_splits(words.find_files(list(map(str, names))), encoding, 12)
    return Counter(word for split in splits for part in split for found in words.read(part) for word in found)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_counts_the_same_however_it_was_saved(tmp_path, form):
    path = tmp_path / f"my book, [1].txt{form}"
    path.write_bytes(SAVED[form])

    assert count(path) == Counter(CLEAN.split())


def test_a_word_longer_than_a_split_is_counted_once(tmp_path):
    (tmp_path / "a").write_text("x " + "é" * 700_000 + " y")

    assert count(tmp_path / "a") == {"x": 1, "é" * 700_000: 1, "y": 1}


def test_folder_skips_hidden_files_and_words_do_not_join_across_files(tmp_path):
    (tmp_path / "inner").mkdir()
    for name, content in {"a": "one", "empty": "", "inner/b": "two", "_SUCCESS": "no", ".crc": "no"}.items():
        (tmp_path / name).write_text(content)

    assert count(tmp_path) == {"one": 1, "two": 1}


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("café".encode("latin-1"), "latin-1"),
        ("café".encode("utf-16"), "utf-16"),
        ("café".encode("utf-32"), "utf-32"),
        ("café".encode("utf-16-le"), "utf-16-le"),
        ("cafe".encode("utf-16-le"), "utf-16-le"),
    ],
)
def test_other_encodings_are_named_and_then_read(tmp_path, content, encoding):
    (tmp_path / "old.txt").write_bytes(content)

    with pytest.raises(SettingsError, match=r"old\.txt.*--encoding"):
        count(tmp_path)
    assert count(tmp_path, encoding=words.check_encoding(encoding)) == {content.decode(encoding): 1}


@pytest.mark.parametrize("form", [".gz", ".bz2", ".XZ"])
def test_archive_whose_name_does_not_say_so_is_an_error_that_does(tmp_path, form):
    (tmp_path / "a").write_bytes(SAVED[form])

    with pytest.raises(SettingsError, match=r"must end in \.gz"):
        count(tmp_path)


def test_cut_archive_is_an_error_and_not_a_smaller_count(tmp_path):
    (tmp_path / "a.gz").write_bytes(SAVED[".gz"][:-30])

    with pytest.raises(SettingsError, match=r"a\.gz cannot be read"):
        count(tmp_path)
