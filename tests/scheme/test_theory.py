import math
import random
from statistics import fmean

import pytest

from codedmr_spark.scheme.assignment import Design, assign
from codedmr_spark.scheme.plan import plan
from codedmr_spark.scheme.simulation import simulate
from codedmr_spark.scheme.theory import Loads, expected_gain, loads, map_time, split_time


def paper(servers, redundancy, assignment=None):
    return Design("combinatorial", servers, redundancy, assignment or redundancy)


def test_loads_of_the_worked_example():
    assert loads(paper(4, 2), 12, 4) == Loads(conventional=36, uncoded=24, coded=12, lower_bound=8)


def test_the_coded_load_is_within_the_papers_factor_of_the_lower_bound():
    ratios = [
        (load := loads(paper(k, r), 1, k)).coded / load.lower_bound for k in (*range(2, 60), 1000) for r in range(1, k)
    ]
    assert min(ratios) == pytest.approx(1)
    assert max(ratios) < 3 + math.sqrt(5)


@pytest.mark.parametrize(("redundancy", "assignment"), [(1, 1), (1, 4), (2, 4), (3, 4), (4, 4)])
def test_map_times_agree_with_drawing_them(redundancy, assignment):
    design, splits, rng = paper(5, redundancy, assignment), 6, random.Random(0)
    rate = 3.0 * design.servers / (assignment * splits)
    runs = [
        [sorted(rng.expovariate(rate) for _ in range(assignment))[redundancy - 1] for _ in range(splits)]
        for _ in range(3000)
    ]
    assert split_time(design, splits, 3.0) == pytest.approx(fmean(map(fmean, runs)), rel=0.03)
    assert map_time(design, splits, 3.0) == pytest.approx(fmean(map(max, runs)), rel=0.03)


@pytest.mark.parametrize(("redundancy", "assignment"), [(1, 1000), (500, 1000), (999, 1000), (1000, 1000), (2, 3)])
def test_with_one_split_the_integral_equals_the_sum(redundancy, assignment):
    design = paper(1000, redundancy, assignment)
    assert map_time(design, 1, 2.0) == pytest.approx(split_time(design, 1, 2.0), rel=1e-5)


@pytest.mark.parametrize("design", [paper(4, 2), paper(7, 3), paper(8, 1), Design("resolvable", 12, 4, 4)], ids=str)
def test_whole_batches_reach_the_formula(design):
    splits = 2 * design.batches
    formula, simulated = loads(design, splits, design.servers), simulate(design, splits, design.servers)
    assert simulated.uncoded == pytest.approx(formula.uncoded)
    assert simulated.equal_segments == simulated.uneven_segments == pytest.approx(formula.coded)
    assert expected_gain(design, splits) == pytest.approx(formula.uncoded / formula.coded)


@pytest.mark.parametrize("design", [paper(6, 2), paper(8, 4), Design("resolvable", 9, 3, 3)], ids=str)
@pytest.mark.parametrize(("splits", "partitions"), [(1, 9), (7, 2), (40, 13), (101, 72)])
def test_the_simulation_counts_what_the_planner_sends(design, splits, partitions):
    block = 1200
    holders = dict(enumerate(assign(design, splits)))
    parcels = {k: block * sum(q % design.servers == k for q in range(partitions)) for k in range(design.servers)}
    lacking = {s: {k: size for k, size in parcels.items() if size and k not in holders[s]} for s in holders}
    sent = sum(group.cost for group in plan(design, holders, lacking))
    assert simulate(design, splits, partitions).uneven_segments == pytest.approx(sent / block)


@pytest.mark.parametrize("splits", [5, 60, 150, 300, 1000])
def test_the_formula_for_few_splits_is_close_to_the_simulation(splits):
    simulated = simulate(paper(12, 3), splits, 12)
    assert expected_gain(paper(12, 3), splits) == pytest.approx(simulated.uncoded / simulated.uneven_segments, rel=0.15)
