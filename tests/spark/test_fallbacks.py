"""Fallbacks are declared once, and the manual lists exactly those."""

import re

from codedmr_spark import fallbacks

import support

KINDS = {name: kind for name, kind in vars(fallbacks).items() if isinstance(kind, fallbacks.FallbackKind)}
SOURCES = [path for path in (support.ROOT / "codedmr_spark").rglob("*.py") if path.name != "fallbacks.py"]


def test_the_manual_has_each_fallback_as_it_is_declared():
    declared = {
        f"| `{code}` | {re.sub(r'{.*?}', '…', sentence)} | {remedy} |" for code, sentence, remedy in KINDS.values()
    }
    page = (support.ROOT / "docs/troubleshooting.md").read_text()
    listed = set(re.findall(r"^\| `[a-z-]+` \|.*$", page, re.MULTILINE))
    assert listed == declared, "\n".join(["Add:", *sorted(declared - listed), "Remove:", *sorted(listed - declared)])


def test_each_fallback_has_its_own_code_and_is_used():
    text = "".join(path.read_text() for path in SOURCES)
    assert len({kind.code for kind in KINDS.values()}) == len(KINDS)
    assert [name for name in KINDS if not re.search(rf"(?<!_)\b{name}\b", text)] == []


def test_no_fallback_is_made_up_where_it_happens():
    made_up = re.compile(r"""\b(LeftToSpark|Fallback|Reason)\(\s*f?["']""")
    assert [path.name for path in SOURCES if made_up.search(path.read_text())] == []
