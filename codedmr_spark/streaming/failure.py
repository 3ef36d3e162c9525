"""Carry the message of a failed task to the driver.

Spark hands the driver only the text of a stack trace, so the sentence meant for the user travels between two marks.
"""

from codedmr_spark.errors import CodedError

OPENING, CLOSING = "[codedmr[", "]codedmr]"
"""`Bridge.java` spells out the same two marks."""


class TaskFailure(CodedError):
    """A program or a record that fails the job."""

    def __str__(self) -> str:
        return OPENING + super().__str__() + CLOSING


def marked_message(trace: str) -> str | None:
    """The first marked sentence in a stack trace."""
    sentence, closed, _ = trace.partition(OPENING)[2].partition(CLOSING)
    return sentence if closed else None
