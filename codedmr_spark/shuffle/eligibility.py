"""Decide whether a shuffle can be coded. Nothing here runs a job, starts an agent or records anything."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from codedmr_spark import fallbacks
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm.lineage import Lineage
from codedmr_spark.settings import Settings, is_on, moves_shuffle_files

MOST_SPLITS, MOST_PARCELS = 200_000, 1_000_000
"""Within these, the coordinator's memory stays near 1 GB, and each request within the size that agents accept."""


class Reason(NamedTuple):
    """Why a shuffle is left to Spark. It has a fallback's code, unless that is as the user wants or nothing is sent."""

    code: str | None
    message: str


class Candidate(NamedTuple):
    """What is known of a shuffle before anything is done about it. `conf` has the application's Spark settings."""

    conf: Mapping[str, str]
    settings: Settings
    splits: int
    partitions: int
    lineages: Sequence[Lineage]


def reasons_against(shuffle: Candidate) -> list[Reason]:
    """Every reason not to code a shuffle, the weightiest first."""
    reasons = [] if shuffle.settings.enabled else [Reason(None, "enabled is false.")]
    reasons += _application_reasons(shuffle.conf)
    if not shuffle.splits:
        reasons.append(Reason(None, "The input has no splits."))
    for lineage in shuffle.lineages:
        code, message = fallbacks.INPUT_IS_SHUFFLED()
        found = {
            Reason(*fallbacks.SPECIAL_STAGE()): lineage.special,
            Reason(code, f"{message} If an RDD's method made it, code that shuffle too."): lineage.shuffled,
            Reason(*fallbacks.HIDDEN_ACCUMULATOR()): lineage.hidden_accumulator,
        }
        reasons += [reason for reason, applies in found.items() if applies]
    return list(dict.fromkeys(reasons))


def check_application(conf: Mapping[str, str]) -> None:
    """Raise `LeftToSpark` if Spark's settings rule out every coded shuffle."""
    if reasons := _application_reasons(conf):
        raise LeftToSpark(*reasons[0])


def check_limits(splits: int, servers: int) -> None:
    """Raise `LeftToSpark` if a shuffle is too large to coordinate."""
    if splits > (most := min(MOST_SPLITS, MOST_PARCELS // servers)):
        raise LeftToSpark(*fallbacks.TOO_MANY_SPLITS(splits=f"{splits:,}", most=f"{most:,}", servers=servers))


def _application_reasons(conf: Mapping[str, str]) -> list[Reason]:
    if moves_shuffle_files(conf) and is_on(conf, "spark.shuffle.useOldFetchProtocol"):
        return [Reason(*fallbacks.EXECUTORS_MAY_LEAVE())]
    return []
