"""Show the reports of several shuffles in a terminal or a notebook."""

from collections.abc import Iterable
from copy import copy

from codedmr_spark.shuffle.reporting.broadcasts import BroadcastTally
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.reporting.spark_shuffles import SparkShuffles
from codedmr_spark.shuffle.reporting.summary import summarise
from codedmr_spark.tables import html_rows, html_table, html_text, notebook_output


class ShuffleReports(list[ShuffleReport]):
    """A list of reports. It prints as their summary. A notebook also has each in full, behind a click."""

    def __init__(
        self,
        reports: Iterable[ShuffleReport] = (),
        sparks: SparkShuffles | None = None,
        broadcasts: BroadcastTally | None = None,
    ) -> None:
        super().__init__(reports)
        self._sparks, self.broadcasts = sparks, copy(broadcasts or BroadcastTally())

    def __str__(self) -> str:
        return str(summarise(self, self._sparks, [self.broadcasts]))

    def _repr_html_(self) -> str:
        tables, remarks, total = summarise(self, self._sparks, [self.broadcasts])
        parts = [f"<p><b>{html_text(total)}</b></p>", *(line for table in tables for line in html_table(table))]
        if remarks:
            parts.append(html_rows(remarks))
        if self:
            parts += ["<details><summary>Full reports</summary>", *(each._repr_html_() for each in self), "</details>"]
        return notebook_output("".join(parts))
