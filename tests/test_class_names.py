"""A class's name is enough to find it."""

import re
from collections import Counter

import support


def test_no_two_classes_share_a_name_in_python_or_java():
    paths = [path for suffix in ("py", "java") for path in (support.ROOT / "codedmr_spark").rglob(f"*.{suffix}")]
    declaration = re.compile(r"^ *(?:(?:public|private|static|final|abstract) )*class ([A-Z_]\w*)", re.MULTILINE)
    names = Counter(name for path in paths for name in declaration.findall(path.read_text(encoding="utf-8")))
    assert names["ShuffleRun"] == names["CodedExchange"] == 1
    assert [name for name, count in names.items() if count > 1] == []
