import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from codedmr_spark.streaming.records import Records, column, from_frame, join_lines, split_lines, to_frame, whole_lines


def pairs(records):
    return list(zip(records.keys.to_pylist(), records.values.to_pylist()))


def strings(alphabet, longest):
    return st.lists(st.sampled_from(alphabet), max_size=longest).map(bytes)


@settings(max_examples=300)
@given(st.lists(strings(b"ab\r\n", 12).filter(bool), max_size=6))
@example([b"a\r", b"\n", b"\n", b"b"])
def test_lines_do_not_depend_on_where_blocks_end(blocks):
    pieces = list(whole_lines(blocks))
    assert b"".join(pieces) == b"".join(line + b"\n" for line in b"".join(blocks).splitlines())
    assert all(piece.endswith(b"\n") for piece in pieces)


@pytest.mark.short
@pytest.mark.parametrize("separator", [b"\t", b"::", b":a:", b"\n", b":\n", b"longer than any of the lines"])
@given(lines=st.lists(strings(b"a\t::\xff", 8), min_size=1, max_size=3))
@example(lines=[b"a\t\t\xff\ta", b":::::::a", b":a:a::a::a:"])
def test_a_line_is_cut_at_its_nth_separator(separator, lines):
    for key_fields in 0, 1, 2, 3, 10**9:
        expected = []
        for line in lines:
            marks = list(re.finditer(re.escape(separator), line))[max(key_fields, 1) - 1 :]
            expected.append((line[: marks[0].start()], line[marks[0].end() :]) if marks else (line, b""))
        assert pairs(split_lines(b"\n".join(lines) + b"\n", separator, key_fields)) == expected, key_fields


@pytest.mark.parametrize("longest", [0, 255, 256, 70_000])
def test_a_slice_survives_a_frame(longest):
    records = Records(column([b"left out", b"", b"k\n"]), column([b"too", b"v" * longest, b""])).slice(1, 3)
    again = from_frame(to_frame(records))
    assert pairs(again) == [(b"", b"v" * longest), (b"k\n", b"")]
    assert join_lines(again, b"=>") == b"=>" + b"v" * longest + b"\nk\n=>\n"
