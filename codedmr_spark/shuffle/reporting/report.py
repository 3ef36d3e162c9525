"""What a shuffle did. Every byte in a report was counted, and every fallback is named."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

from codedmr_spark.fallbacks import Fallback
from codedmr_spark.tables import html_rows, html_text, notebook_output
from codedmr_spark.units import format_money, format_size

ONE_LARGE_SPLIT = (
    "One split makes most of the shuffle. Spark would run its reducers beside that split, and might send far less, so "
    "no saving is claimed. Read the input in more splits (by minPartitions, numSlices or maxPartitionBytes)."
)
UNFINISHED = "No task has finished reading it: its job failed, was cancelled or is still running."


@dataclass
class ShuffleReport:
    """What one shuffle sent, how long it took, and what did not go as planned. docs/api.md has each field."""

    name: str
    ran: bool = False
    servers: int = 0
    redundancy: int = 1
    assignment: int = 1
    transport: str = "spark"
    design: str = "none"
    splits: int = 0
    partitions: int = 0
    abandoned: int = 0
    block_bytes: int = 0
    conventional_bytes: int = 0
    uncoded_bytes: int = 0
    coded_bytes: int = 0
    wire_bytes: int = 0
    map_seconds: float = 0.0
    exchange_seconds: float = 0.0
    reduce_seconds: float = 0.0
    seconds: float = 0.0
    predicted_seconds: float | None = None
    reason: str | None = None
    fallbacks: list[Fallback] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    number: int = 0
    hosts: int = 0
    zones: int = 1
    input_bytes: int = 0
    input_estimated: bool = False
    conventional_input_bytes: int = 0
    crossing_bytes: int = 0
    conventional_crossing_bytes: int = 0
    saving: float | None = None
    crossing_saving: float | None = None
    measuring_bytes: int = 0
    repeated_seconds: float = 0.0
    money_saved: float = 0.0
    money_spent: float = 0.0

    @property
    def sent_bytes(self) -> int:
        """What the shuffle sent, its maps fetched and measuring took. On one host, with no wire, it is the payload."""
        return self.input_bytes + self.measuring_bytes + max(self.coded_bytes, self.wire_bytes if self.hosts > 1 else 0)

    @property
    def baseline_bytes(self) -> int:
        """What `sent_bytes` would have been with one map of each split."""
        return self.conventional_bytes + self.conventional_input_bytes

    @property
    def how(self) -> str:
        """Who carried the shuffle, and by what means."""
        if self.transport == "spark":
            return "left to Spark"
        spare = f" of {self.assignment}" if self.assignment > self.redundancy else ""
        return f"{self.servers} servers, redundancy {self.redundancy}{spare}, {self.transport}"

    def to_json(self) -> str:
        """All the fields, as one JSON object."""
        return json.dumps({**asdict(self), "fallbacks": [each._asdict() for each in self.fallbacks]})

    def __str__(self) -> str:
        return "\n".join([f"{self.name}: {self.how}", *(f"  {label:<13}{text}" for label, text in self._rows())])

    def _repr_html_(self) -> str:
        title = html_text(f"#{self.number} {self.name}: {self.how}")
        return notebook_output(f"<p><b>{title}</b></p>{html_rows(self._rows())}")

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        if self.transport != "spark":
            rows = self._figures() if self.ran else [("state", "nothing has run yet")] * (UNFINISHED not in self.notes)
        if self.measuring_bytes:
            rows.append(("measuring", f"{format_size(self.measuring_bytes)} to test the network"))
        if self.reason:
            rows.append(("chosen", self.reason))
        if self.predicted_seconds is not None:
            rows.append(("predicted", f"{self.predicted_seconds:.1f} s"))
        rows += [("fallback", f"{code}: {message}") for code, message in self.fallbacks]
        return rows + [("note", note) for note in self.notes]

    def _figures(self) -> list[tuple[str, str]]:
        fetched = f"{format_size(self.input_bytes)} fetched" + (" (an estimate)" if self.input_estimated else "")
        crossing = f"{format_size(self.crossing_bytes)} between zones{compared(self.crossing_saving, '  ({})')}"
        phases = f"map {self.map_seconds:.1f}, exchange {self.exchange_seconds:.1f}, reduce {self.reduce_seconds:.1f}"
        saving = compared(self.saving, "{} bytes in all" if self.hosts > 1 else "{} bytes of payload")
        return [
            ("conventional", format_size(self.conventional_bytes)),
            ("uncoded", format_size(self.uncoded_bytes)),
            ("coded", format_size(self.coded_bytes)),
            ("on the wire", format_size(self.wire_bytes)),
            *([("input", fetched)] if self.hosts > 1 else []),
            *([("saving", saving)] if saving else []),
            *([("crossing", crossing)] if self.zones > 1 else []),
            *([("money", money)] if (money := in_money([self])) else []),
            ("time", f"{self.seconds:.1f} s  ({phases}; they overlap)"),
            *([("abandoned", f"{self.abandoned} replicas")] if self.abandoned else []),
        ]


def with_savings(report: ShuffleReport) -> ShuffleReport:
    """The report, with the savings that follow from its bytes. On one host, with no wire, they compare payloads."""
    if ONE_LARGE_SPLIT in report.notes or (report.transport == "broadcast" and report.hosts > 1):
        return replace(report, saving=None, crossing_saving=None)
    sent, crossing = report.sent_bytes, report.crossing_bytes
    return replace(
        report,
        saving=report.baseline_bytes / sent if sent else None,
        crossing_saving=report.conventional_crossing_bytes / crossing if crossing else None,
    )


def in_money(reports: Sequence[ShuffleReport]) -> str:
    """What these shuffles saved and what that cost, in words; or nothing if they had no prices."""
    saved, spent = sum(each.money_saved for each in reports), sum(each.money_spent for each in reports)
    if not (saved or spent):
        return ""
    return f"{format_money(saved)} saved on traffic, {format_money(spent)} spent on repeated maps"


def compared(saving: float | None, form: str = "{}") -> str:
    """A saving in words, put into `form`; or nothing if there is none."""
    if not saving:
        return ""
    if saving >= 100:
        return form.format("over 100x fewer")
    return form.format(f"{saving:.2f}x fewer" if saving >= 0.995 else f"{1 / saving:.2f}x more")
