"""Sum up an application's shuffles in one screen, however many they are.

Shuffles that we ran get a row each, up to a limit, and so do Spark's own. What is said of several shuffles alike is
said once. Reasons and notes beyond the commonest few are only counted, but every kind of fallback is named.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from codedmr_spark.shuffle.reporting.broadcasts import BroadcastTally
from codedmr_spark.shuffle.reporting.report import UNFINISHED, ShuffleReport, compared, in_money
from codedmr_spark.shuffle.reporting.spark_shuffles import SparkShuffles
from codedmr_spark.tables import Table, printable, shortened, text_table
from codedmr_spark.units import format_size

_MOST_ROWS = 15
_MOST_REMARKS = 5
_MOST_NUMBERS = 3
_DETAIL = re.compile(r"\(.*\)|\d[\d.,]*( [kMGTP]?(B|bit/s))?")
"""Sentences that differ only in these, such as a size or an operator's name, are alike."""
_Said = tuple[ShuffleReport, str]
"""A shuffle, and a sentence about it."""


class Summary(NamedTuple):
    """Tables of the shuffles that ran; `(label, text)` remarks on all; and the total, in a sentence."""

    tables: list[Table]
    remarks: list[tuple[str, str]]
    total: str

    def __str__(self) -> str:
        lines = [line for table in self.tables for line in text_table(table)]
        lines += [printable(f"{label}: {text}") for label, text in self.remarks]
        return "\n".join([*lines, f"codedmr: {self.total}"])


def summarise(
    reports: Sequence[ShuffleReport], sparks: SparkShuffles | None = None, broadcasts: Iterable[BroadcastTally] = ()
) -> Summary:
    """The summary of these reports and broadcasts, and of the shuffles that Spark itself ran, if those are known."""
    ran = [each for each in reports if each.ran]
    left = [each for each in reports if each.transport == "spark"]
    remarks = [
        *_remarks("Left to Spark", ((each, each.reason) for each in left if each.reason)),
        *_remarks("Note", ((each, note) for each in ran for note in each.notes)),
        *_fallbacks(reports),
        *(("Broadcasts", said) for said in map(str, broadcasts) if said),
    ]
    tables = [_table(ran)] if ran else []
    if not sparks:
        return Summary(tables, remarks, _total(reports, 0))
    tables += [_sparks_table(sparks)] if sparks.number else []
    return Summary(tables, remarks, _total(reports, sparks.number) + _share(ran, sparks))


def _sparks_table(sparks: SparkShuffles) -> Table:
    rows = [[str(stage), format_size(size), name] for stage, size, name in sparks.largest]
    caption = "Shuffles" if len(rows) >= sparks.number else f"The {len(rows)} largest of {sparks.number:,} shuffles"
    return Table(f"{caption} run by Spark", ["stage", "written", "name"], rows, 2)


def _share(ran: Sequence[ShuffleReport], sparks: SparkShuffles) -> str:
    if not (whole := sparks.written_bytes + sum(each.block_bytes for each in ran)):
        return ""
    coded = sum(each.block_bytes for each in ran if each.redundancy > 1)
    percent = min(round(100 * coded / whole), 100 if coded == whole else 99)
    own = f", and Spark's own wrote {format_size(sparks.written_bytes)}" if sparks.number else ""
    return f" Of {format_size(whole)} shuffled, {percent}% was coded{own}."


def _table(ran: Sequence[ShuffleReport]) -> Table:
    places = sorted(range(len(ran)), key=lambda place: ran[place].block_bytes, reverse=True)[:_MOST_ROWS]
    rows = [
        [
            str(each.number),
            format_size(each.sent_bytes),
            format_size(each.baseline_bytes),
            compared(each.saving) or "-",
            f"{each.seconds:.1f} s",
            each.name,
            ", ".join([each.how, *(f"fallback {code}" for code, _ in each.fallbacks)]),
        ]
        for each in map(ran.__getitem__, sorted(places))
    ]
    caption = "Shuffles" if len(rows) == len(ran) else f"The {len(rows)} largest of {len(ran):,} shuffles"
    return Table(f"{caption} run by codedmr", ["#", "sent", "at r = 1", "saving", "time", "name", "how"], rows, 5)


def _remarks(label: str, said: Iterable[_Said]) -> Iterator[tuple[str, str]]:
    alike = defaultdict(list)
    for report, sentence in said:
        alike[_DETAIL.sub("", sentence)].append((report, sentence))
    groups = sorted(alike.values(), key=len, reverse=True)
    yield from (_remark(label, group) for group in groups[:_MOST_REMARKS])
    if others := groups[_MOST_REMARKS:]:
        yield _remark(label, [(report, "See the full reports.") for group in others for report, _ in group])


def _fallbacks(reports: Sequence[ShuffleReport]) -> Iterator[tuple[str, str]]:
    by_code = defaultdict(list)
    for report in reports:
        for code, message in report.fallbacks:
            by_code[code].append((report, message))
    return (_remark(f"Fallback {code}", group) for code, group in by_code.items())


def _remark(label: str, group: Sequence[_Said]) -> tuple[str, str]:
    """The first sentence stands for all. If their details differ, it says whose it is."""
    first, sentence = group[0]
    whose = "" if all(other == sentence for _, other in group) else f"For #{first.number}: "
    return f"{label} ({_which([report for report, _ in group])})", whose + sentence


def _which(reports: Sequence[ShuffleReport]) -> str:
    if len(reports) == 1:
        return f"#{reports[0].number}, {shortened(reports[0].name)}"
    shown = reports if len(reports) == _MOST_NUMBERS + 1 else reports[:_MOST_NUMBERS]
    numbers = ", ".join(f"#{each.number}" for each in shown)
    return numbers + (f" and {len(reports) - len(shown):,} more" if len(shown) < len(reports) else "")


def _total(reports: Sequence[ShuffleReport], by_spark: int) -> str:
    """Some of the shuffles that ran `by_spark` have reports, and others were never offered to us."""
    left = sum(each.transport == "spark" for each in reports)
    if not (count := len(reports) + max(0, by_spark - left)):
        return "There was no shuffle to code."
    ran = [each for each in reports if each.ran]
    kinds = {
        "coded": sum(each.redundancy > 1 for each in ran),
        "at redundancy 1": sum(each.redundancy == 1 for each in ran),
        "left to Spark": max(left, by_spark),
        "failed or unfinished": sum(UNFINISHED in each.notes for each in reports),
    }
    kinds["never read"] = count - sum(kinds.values())
    counts = ", ".join(f"{number:,} {kind}" for kind, number in kinds.items() if number)
    sentence = f"{count:,} shuffle{'s' * (count > 1)}: {counts}."
    if measuring := sum(each.measuring_bytes for each in reports):
        sentence += f" Measuring the network took {format_size(measuring)}."
    if not ran:
        return sentence
    sent = measuring + sum(each.sent_bytes - each.measuring_bytes for each in ran)
    baseline = sum(each.baseline_bytes for each in ran)
    is_claimed = all(each.saving is not None or not each.sent_bytes for each in ran)
    sentence += f" Ours sent {_against(sent, baseline if is_claimed else 0)}."
    if zoned := [each for each in ran if each.zones > 1]:
        crossing = sum(each.crossing_bytes for each in zoned)
        baseline = sum(each.conventional_crossing_bytes for each in zoned)
        sentence += f" Between zones: {_against(crossing, baseline if is_claimed else 0)}."
    return sentence + (f" Money: {money}." if (money := in_money(ran)) else "")


def _against(sent: int, baseline: int) -> str:
    if not baseline:
        return format_size(sent)
    saving = compared(baseline / sent, " ({})") if sent else ""
    return f"{format_size(sent)}, against {format_size(baseline)} at r = 1{saving}"
