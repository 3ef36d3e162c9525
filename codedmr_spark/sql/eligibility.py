"""Decide whether a SQL exchange can be coded, from what lies beneath it. Nothing here runs a job or records anything.

`install` repeats only what nobody can tell has run twice, as with Python UDFs under the guard.
A mark from `coded` asks for the rest too.
"""

from collections.abc import Mapping

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import lineage
from codedmr_spark.scheme.decision import is_too_small
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.eligibility import Candidate, Reason, reasons_against
from codedmr_spark.sql.rule import Findings
from codedmr_spark.units import format_size

_MUST_RUN_ONCE = {
    "jvm": "It calls {} in the JVM, where nothing can keep code from acting twice.",
    "operator": "It has an operator that is not known to be safe to repeat ({}).",
    "profiled": "Its UDFs are being profiled ({}), and their repeats would count too.",
    "random": "It is not deterministic ({}).",
    "source": "It reads a source that is not known to be safe to read twice ({}).",
    "rdd": "It reads an RDD or a list from Python ({}), which may run code that must run only once.",
}


def is_plain(findings: Findings) -> bool:
    """Whether the map is Spark's own code over files, caches and ranges, and gives the same rows each time.

    A cache is "unstable" if it would be filled with other rows after a loss.
    """
    return not findings.kinds.keys() & {*_MUST_RUN_ONCE, "python", "unstable"}


def check_size(findings: Findings, splits: int, partitions: int = 1) -> None:
    """Raise `LeftToSpark` if, by Spark's estimate, an exchange is too small for coding to save bytes."""
    if findings.size is not None and is_too_small(findings.size, splits, partitions):
        raise LeftToSpark(None, f"Spark expects only {format_size(round(findings.size))}, too little to save.")


def reasons(findings: Findings, conf: Mapping[str, str], settings: Settings, *, marked: bool) -> list[Reason]:
    """Every reason not to code an exchange, the weightiest first."""
    kinds, found = findings.kinds, []
    if "streaming" in kinds and not marked:
        return [Reason(*fallbacks.STREAMING())]
    if "single" in kinds and not (marked and kinds["single"].startswith("REPARTITION")):
        return [Reason(None, "There is no key to shuffle by, so all rows go to one task.")]
    if "shuffled" in kinds:  # What lies beneath that shuffle would not be repeated.
        return [Reason(*fallbacks.INPUT_IS_SHUFFLED())]
    may_count = findings.may_count or ("source" in kinds and lineage.has_accumulators())
    own = lineage.Lineage(hidden_accumulator=may_count)
    found += reasons_against(Candidate(conf, settings, 1, 1, [own, *findings.scanned]))
    if "partition-dependent" in kinds and "inexact" in kinds:
        found.append(Reason(*fallbacks.PARTITIONS_MATTER(what=kinds["partition-dependent"])))
    if "observed" in kinds:
        found.append(Reason(*fallbacks.OBSERVED_INPUT()))
    if not marked:
        if settings.sql == "off":
            found.insert(0, Reason(None, "spark.codedmr.sql is off."))
        found += [
            Reason(None, f"{sentence.format(kinds[kind])} To code it anyway, wrap the DataFrame in coded().")
            for kind, sentence in _MUST_RUN_ONCE.items()
            if kind in kinds
        ]
    return found
