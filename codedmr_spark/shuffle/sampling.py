"""Learn how large and how slow a map is, by running a few of its splits where their input is."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from pyspark import RDD

from codedmr_spark.fallbacks import REPLICA_FAILED, Fallback
from codedmr_spark.jvm.driver import collect_within, unless_job_fails
from codedmr_spark.jvm.pinning import ExecutorSlots, spare_checkpoints
from codedmr_spark.jvm.rdds import named
from codedmr_spark.shuffle.memory import MapRate
from codedmr_spark.shuffle.stages import MapSource, SourceInput
from codedmr_spark.shuffle.tasks.mapping import Replica
from codedmr_spark.shuffle.tasks.trials import OVERDUE, Haste, Sample, SampleTask

SAMPLED_SPLITS = 4
"""The most, of each input."""
_SHORT_MAP_SPLITS = 32
_TASK_START_SECONDS = 3.0
"""What a busy or new executor may need to start a task's Python."""
_UNKNOWN_SHARE = 0.25
"""The share of its split that a cut run is taken to have done, where its input does not say, as for a generator."""


class MapStats(NamedTuple):
    """The bytes and the seconds of each split's map, or None where nothing is known."""

    sizes: Sequence[float | None]
    seconds: Sequence[float | None]


class Unsampled(Exception):
    """A map gave no sample. It has an `obstacle` if that showed that it must not be repeated."""

    def __init__(self, why: Fallback | None) -> None:
        super().__init__(why.message.partition(": ")[2].partition(". docs/")[0] if why else "its job failed")
        self.obstacle = why if why and why.code != REPLICA_FAILED.code else None


def sample(
    source: MapSource,
    sizes: Sequence[int | None],
    name: str,
    *,
    among: Collection[int] | None = None,
    haste: Haste | None = None,
) -> list[MapRate | None]:
    """The rate of each input of a map, whose splits have these sizes. Raises `Unsampled`.

    An input with no split `among` those given has none. With `haste`, each split runs only for a moment.
    """
    rates: list[MapRate | None] = []
    for each, splits in zip(source.inputs, source.splits):
        units, runs = _units(sizes, splits), dict[int, Sample]()
        hurry = haste and haste._replace(cuts_input=source.guards and None not in sizes[splits.start : splits.stop])
        for chosen in _rounds([split - splits.start for split in splits if among is None or split in among]):
            runs |= zip(chosen, _run(source, each, splits.start, chosen, name, hurry))
            first, *others = (_rate({split: run}, units)._replace(seconds=0) for split, run in runs.items())
            if all(run.size for run in runs.values()) and all(map(first.agrees_with, others)):
                break
        rates.append(_rate(runs, units) if runs else None)
    return rates


def extrapolate(source: MapSource, sizes: Sequence[int | None], rates: Sequence[MapRate | None]) -> MapStats:
    """Take each input's splits to be like its sampled ones, in proportion to their sizes if those are known."""
    each = [(rate, units) for rate, splits in zip(rates, source.splits) for units in _units(sizes, splits)]
    return MapStats(
        [rate.size * units if rate else None for rate, units in each],
        [rate.seconds * units if rate else None for rate, units in each],
    )


def _rounds(splits: Sequence[int]) -> list[list[int]]:
    """The splits of each job. A short map spares only two, and its ends as well if those are empty or unalike."""
    picked = [splits[round((len(splits) - 1) * n / (SAMPLED_SPLITS - 1))] for n in range(SAMPLED_SPLITS) if splits]
    inner, every = set(picked[1:-1]), set(picked)
    rounds = [inner, every - inner] if len(inner) > 1 and len(splits) <= _SHORT_MAP_SPLITS else [every]
    return [sorted(each) for each in rounds if each]


def _run(
    source: MapSource, each: SourceInput, first: int, chosen: list[int], name: str, haste: Haste | None
) -> list[Sample]:
    sc, runs = each.base.context, list[Sample | Fallback]()
    with unless_job_fails(), named(sc, f"codedmr: sample of {name}"):
        tasks = source.tasks(each.base, first, ExecutorSlots(sc, [None]), [Replica(split, 0, 1) for split in chosen])
        spare_checkpoints(tasks)
        task = SampleTask(each.code, source.guards, chosen, haste, source.combines)
        runs = _collect(tasks.mapPartitionsWithIndex(task), haste)
    if len(samples := [run for run in runs if isinstance(run, Sample)]) < len(chosen):
        reasons = [run for run in runs if isinstance(run, Fallback)]
        raise Unsampled(min(reasons, key=lambda why: why.code == REPLICA_FAILED.code, default=None))
    return samples


def _rate(runs: Mapping[int, Sample], units: Sequence[int]) -> MapRate:
    """Each run is scaled to its whole split first, since one that gives little reads much further."""
    shares = [(run, _units_read(run, units[split]) / units[split]) for split, run in runs.items()]
    size = sum(run.size / share**run.growth for run, share in shares)
    seconds, total = sum(run.seconds / share for run, share in shares), sum(units[split] for split in runs)
    return MapRate(size / total, seconds / total, total / len(runs))


def _collect(runs: RDD[Sample | Fallback], haste: Haste | None) -> list[Sample | Fallback]:
    """A task cannot give up while it waits for the JVM's next batch of records, so the driver watches it too."""
    try:
        return collect_within(runs, haste.patience + _TASK_START_SECONDS) if haste else runs.collect()
    except TimeoutError:
        return [OVERDUE]


def _units_read(run: Sample, units: int) -> float:
    """How much of its split a run stands for."""
    if run.read_bytes is None:
        return units
    return run.read_bytes if 0 < run.read_bytes < units else units * _UNKNOWN_SHARE


def _units(sizes: Sequence[int | None], splits: range) -> list[int]:
    own = [sizes[split] for split in splits]
    return [1] * len(own) if None in own else [(size or 0) + 1 for size in own]
