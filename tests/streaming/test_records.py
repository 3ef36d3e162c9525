import random
import re

import pytest

from codedmr_spark.streaming.records import Records, column, from_frame, join_lines, split_lines, to_frame, whole_lines


def pairs(records):
    return list(zip(records.keys.to_pylist(), records.values.to_pylist()))


def test_lines_do_not_depend_on_where_blocks_end():
    rng = random.Random(1)
    for _ in range(500):
        data = bytes(rng.choices(b"ab\r\n", k=rng.randrange(12)))
        expected = b"".join(line + b"\n" for line in data.splitlines())
        for size in 1, 2, 5, 100:
            pieces = list(whole_lines(data[at : at + size] for at in range(0, len(data), size)))
            assert b"".join(pieces) == expected
            assert all(piece.endswith(b"\n") for piece in pieces)


@pytest.mark.short
@pytest.mark.parametrize("separator", [b"\t", b"::", b":a:", b"\n", b":\n", b"longer than any of the lines"])
@pytest.mark.parametrize("key_fields", [0, 1, 2, 3, 10**9])
def test_a_line_is_cut_at_its_nth_separator(separator, key_fields):
    rng = random.Random(2)
    for _ in range(150):
        lines = [bytes(rng.choices(b"a\t::\xff", k=rng.randrange(9))) for _ in range(rng.randint(1, 3))]
        expected = []
        for line in lines:
            marks = list(re.finditer(re.escape(separator), line))[max(key_fields, 1) - 1 :]
            expected.append((line[: marks[0].start()], line[marks[0].end() :]) if marks else (line, b""))
        assert pairs(split_lines(b"\n".join(lines) + b"\n", separator, key_fields)) == expected


@pytest.mark.parametrize("longest", [0, 255, 256, 70_000])
def test_a_slice_survives_a_frame(longest):
    records = Records(column([b"left out", b"", b"k\n"]), column([b"too", b"v" * longest, b""])).slice(1, 3)
    again = from_frame(to_frame(records))
    assert pairs(again) == [(b"", b"v" * longest), (b"k\n", b"")]
    assert join_lines(again, b"=>") == b"=>" + b"v" * longest + b"\nk\n=>\n"
