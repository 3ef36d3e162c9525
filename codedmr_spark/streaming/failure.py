"""Carry the message of a failed task to the driver.

Spark hands the driver only the text of a stack trace, so the sentence meant for the user travels between two marks.
"""

from codedmr_spark.errors import CodedError

OPENING, CLOSING = "[codedmr[", "]codedmr]"
"""`Bridge.java` spells out the same two marks."""


class TaskFailure(CodedError):
    """A program or a record has failed the job. The message prints between the marks."""

    def __str__(self) -> str:
        return OPENING + super().__str__() + CLOSING


def abridged(value: str) -> str:
    """Cut a value that is too long to quote in a message."""
    return value if len(value) <= 80 else f"{value[:40]}... ({len(value)} characters)"


def marked_message(trace: str) -> str | None:
    """Find the first marked sentence in a stack trace, or None if it has none."""
    sentence, closed, _ = trace.partition(OPENING)[2].partition(CLOSING)
    return sentence if closed else None
