"""Loads and times at every redundancy, for one cluster and job.

Formulas fill every row. Simulations go to the lowest redundancies first and stop at a fixed effort, so the answer
comes in seconds at any size and does not depend on the machine.
"""

from dataclasses import asdict, dataclass

from codedmr_spark.scheme import theory
from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.model import Job, Network, best_design
from codedmr_spark.scheme.simulation import effort, simulate

_TOTAL_EFFORT = 2_500_000


@dataclass(frozen=True)
class Resolvable:
    """The resolvable design at one redundancy: its coded load in blocks, and how many batches and groups it has."""

    coded: float
    batches: int
    groups: int


@dataclass(frozen=True)
class Row:
    """The loads and times at one redundancy.

    Loads are in blocks. None marks a figure that was not asked for, does not exist, or is too slow to simulate.
    """

    redundancy: int
    assignment: int
    conventional: float
    uncoded: float
    coded: float
    lower_bound: float
    equal_segments: float | None
    uneven_segments: float | None
    batches: int
    groups: int
    resolvable: Resolvable | None
    split_time: float | None
    map_time: float | None
    job_seconds: float | None
    job_design: str | None


def survey(
    servers: int,
    splits: int,
    partitions: int,
    assignment: int | None = None,
    map_rate: float | None = None,
    setting: tuple[Job, Network] | None = None,
) -> list[Row]:
    """Work out a row for each r up to `assignment`, or with p = r up to `servers`.

    Map times need `map_rate`, and job times need `setting`.
    """
    rows = []
    spare = _TOTAL_EFFORT
    for redundancy in range(1, (assignment or servers) + 1):
        design = Design("combinatorial", servers, redundancy, assignment or redundancy)
        simulated = None
        if (cost := effort(design, splits)) <= spare:
            spare -= cost
            simulated = simulate(design, splits, partitions)
        best = best_design(*setting, redundancy) if setting else None
        row = Row(
            redundancy=redundancy,
            assignment=design.assignment,
            **asdict(theory.loads(design, splits, partitions)),
            equal_segments=simulated.equal_segments if simulated else None,
            uneven_segments=simulated.uneven_segments if simulated else None,
            batches=design.batches,
            groups=design.groups,
            resolvable=_resolvable(design, splits, partitions),
            split_time=theory.split_time(design, splits, map_rate) if map_rate else None,
            map_time=theory.map_time(design, splits, map_rate) if map_rate else None,
            job_seconds=best[1] if best else None,
            job_design=best[0] if best else None,
        )
        rows.append(row)
    return rows


def _resolvable(paper: Design, splits: int, partitions: int) -> Resolvable | None:
    k, r = paper.servers, paper.redundancy
    if paper.assignment != r or not 3 <= r < k or k % r:
        return None
    design = Design("resolvable", k, r, r)
    return Resolvable(theory.loads(design, splits, partitions).coded, design.batches, design.groups)
