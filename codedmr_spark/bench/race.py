"""Run the sides of a race in turn, in one application, and check that their answers agree."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark import SparkContext

from codedmr_spark.api import coded, shuffle_report
from codedmr_spark.bench import lab
from codedmr_spark.bench.workloads import WORKLOADS, Job, Size
from codedmr_spark.errors import ShuffleError
from codedmr_spark.jvm.driver import stages_of_group

SIDES = ("spark", "r1", "r2", "r3", "r4", "uncoded", "coded", "auto")
_WARM_UP_RECORDS, _WARM_UP_TEXT, _WARM_UP_TASKS = 20_000, 50_000, 256


@dataclass(frozen=True)
class TimedRun:
    """The measurements of one timed run of a workload by one side.

    `wire_bytes` comes from the kernel's counters in the shaped network, where between zones it is what crossed.
    Elsewhere it is the side's own count.
    """

    workload: str
    side: str
    seconds: float
    wire_bytes: int
    map_seconds: float
    exchange_seconds: float | None
    reduce_seconds: float
    redundancy: int | None = None
    predicted_seconds: float | None = None
    fallbacks: tuple[str, ...] = ()
    reported_saving: float | None = None
    """What the side's own report claims, to set beside the kernel's ratio."""
    notes: tuple[str, ...] = ()


def keywords_of(side: str, redundancy: int) -> dict[str, Any] | None:
    """The keywords of `coded` that make a side, or None for stock Spark."""
    if side == "auto":
        return {"redundancy": "auto"}
    if side.startswith("spark"):
        return None
    if side.startswith("r"):
        return {"redundancy": int(side[1:])}
    return {"redundancy": redundancy, **({"transport": "tcp"} if side == "uncoded" else {})}


def _run(
    sc: SparkContext, workload: str, job: Job, side: str, keywords: Mapping[str, Any] | None
) -> tuple[TimedRun, object]:
    group = f"{workload} {side} {time.time()}"
    sc.setJobGroup(group, f"codedmr bench: {workload}, {side}")
    via: Callable[[Any], Any] = (lambda data: data) if keywords is None else partial(coded, **keywords)
    before, started = lab.kernel_bytes(), time.monotonic()
    answer, result = job(via)
    seconds, after = time.monotonic() - started, lab.kernel_bytes()
    report = None if keywords is None else shuffle_report(result)
    if report and report.ran:
        phases = (report.map_seconds, report.exchange_seconds, report.reduce_seconds)
        saving = report.crossing_saving if lab.is_zoned() else report.saving
        sent = report.wire_bytes + report.input_bytes
        run = TimedRun(
            workload, side, seconds, sent, *phases, report.redundancy, reported_saving=saving, notes=tuple(report.notes)
        )
    else:
        stages = stages_of_group(sc, group)
        mapping = sum(stage.seconds for stage in stages if stage.wrote_shuffle)
        reducing = sum(stage.seconds for stage in stages if stage.read_shuffle and not stage.wrote_shuffle)
        run = TimedRun(workload, side, seconds, sum(stage.remote_bytes for stage in stages), mapping, None, reducing)
    if report:
        run = replace(
            run, predicted_seconds=report.predicted_seconds, fallbacks=tuple(f.code for f in report.fallbacks)
        )
    return run if before is None or after is None else replace(run, wire_bytes=after - before), answer


def race(
    sc: SparkContext,
    workload: str,
    size: Size,
    sides: Sequence[str],
    redundancy: int,
    runs: int,
    answers: dict[str, object],
) -> Iterator[TimedRun]:
    """Time each side `runs` times, in turn, and yield each run as it ends.

    Each side first runs a small version, untimed. `answers` keeps each workload's first answer, and a side that gives
    another raises `ShuffleError`.
    """
    small = replace(size, records=min(size.records, _WARM_UP_RECORDS), copies=1, text=size.text[:_WARM_UP_TEXT])
    small = replace(small, splits=min(size.splits, _WARM_UP_TASKS), partitions=min(size.partitions, _WARM_UP_TASKS))
    with lab.full_speed():
        warm_up = WORKLOADS[workload](sc, small)
        job = warm_up if small == size else WORKLOADS[workload](sc, size)
    for side in sides:
        _run(sc, workload, warm_up, side, keywords_of(side, redundancy))
    for _ in range(runs):
        for side in sides:
            run, answer = _run(sc, workload, job, side, keywords_of(side, redundancy))
            if answers.setdefault(workload, answer) != answer:
                raise ShuffleError(f"The side {side} gave another answer for {workload}. Please report this as a bug.")
            yield run
