"""Turn the stages of a log into shuffles: their sizes and times, and whether we could code each.

Stages that ran together share the time that passed, so the times of all shuffles never add up to more than the
application's. Time spent waiting for shuffle data is kept apart, as it belongs to the network that the log was made on.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from codedmr_spark.advice.events import Log, LoggedStage
from codedmr_spark.jvm.lineage import Lineage
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.eligibility import Candidate, reasons_against

Kind = Literal["sql", "pyspark", "jvm"]


@dataclass(frozen=True, slots=True)
class LoggedShuffle:
    """One stage's output, as Spark shuffled it. `reason` says why we could not code it, and is None if we could.

    `map_seconds` and `reduce_seconds` are work alone, and `wait_seconds` is what its readers waited for it. `holders`
    is how many hosts have each split's input, or None if it is equally near to all.
    """

    id: int
    name: str
    kind: Kind
    shuffle_bytes: int
    splits: int
    partitions: int
    map_seconds: float
    warm_up_seconds: float
    """The part of `map_seconds` that went on starting workers and compiling, which no replica pays again."""
    reduce_seconds: float
    wait_seconds: float
    input_bytes: int
    holders: int | None
    reads_files: bool
    travels: bool
    """False if no stage read it, or only on the hosts that wrote it."""
    reason: str | None


def find_shuffles(log: Log) -> list[LoggedShuffle]:
    """A shuffle for each map stage that ran, in order."""
    ran = sorted((stage for stage in log.stages.values() if stage.tasks), key=lambda stage: stage.id)
    sources = _sources(log, ran)
    elapsed = _elapsed(ran)
    mapping: dict[int, float] = {}
    reducing: dict[int, float] = defaultdict(float)
    waiting: dict[int, float] = defaultdict(float)
    partitions: dict[int, int] = {}
    for stage in ran:
        waited = elapsed[stage.id] * stage.wait_seconds / stage.task_seconds if stage.task_seconds else 0.0
        # A stage that reduces one shuffle and maps the next gives half its work to each.
        work = mapping[stage.id] = (elapsed[stage.id] - waited) / max(1, stage.is_map + bool(sources[stage.id]))
        total = sum(source.written_bytes for source in sources[stage.id])
        for source in sources[stage.id]:
            share = source.written_bytes / total if total else 0.0
            reducing[source.id] += share * work
            waiting[source.id] += share * waited
            partitions[source.id] = max(partitions.get(source.id, 1), stage.splits)

    shuffles: dict[int, LoggedShuffle] = {}
    for stage in filter(lambda stage: stage.is_map, ran):
        exchange = None if stage.accumulator is None else log.exchanges.get(stage.accumulator)
        inputs = [shuffles.get(source.id) for source in sources[stage.id]]
        after_spark = bool(stage.read_bytes) and not (inputs and all(map(_is_coded_rdd, inputs)))
        is_local = exchange is not None and exchange.is_read_locally
        reason = (exchange and exchange.reason) or _reason(log, stage, after_spark)
        if not reason and is_local:
            reason = "AQE read it on the hosts that wrote it, so none of it crosses the network."
        if not reason and stage.id not in partitions and log.is_complete:
            reason = "No stage read it, so none of it crosses the network."
        shuffles[stage.id] = LoggedShuffle(
            id=stage.id,
            name=stage.name,
            kind="pyspark"
            if stage.is_pyspark
            else "jvm"
            if stage.accumulator is None and not stage.is_photon
            else "sql",
            shuffle_bytes=stage.written_bytes,
            splits=stage.splits or stage.tasks,
            partitions=partitions.get(stage.id, log.servers),
            map_seconds=mapping[stage.id],
            warm_up_seconds=mapping[stage.id] * stage.warm_up_share,
            reduce_seconds=reducing[stage.id],
            wait_seconds=waiting[stage.id],
            input_bytes=(stage.input_bytes + stage.read_bytes) or stage.written_bytes,
            holders=_holders(log, stage),
            reads_files=bool(stage.input_bytes) and stage.cached_copies is None and not stage.read_bytes,
            travels=not is_local and (stage.id in partitions or not log.is_complete),
            reason=reason,
        )
    return list(shuffles.values())


def _is_coded_rdd(shuffle: LoggedShuffle | None) -> bool:
    return shuffle is not None and shuffle.kind == "pyspark" and shuffle.reason is None


def _reason(log: Log, stage: LoggedStage, after_spark: bool) -> str | None:
    if not stage.written_bytes:
        return "It wrote nothing."
    if stage.is_streaming:
        return "It belongs to a streaming query."
    if not stage.is_pyspark and stage.accumulator is None and stage.is_photon:
        return "It is an exchange of Photon, and only Spark's own Exchange is coded."
    if not stage.is_pyspark and stage.accumulator is None:
        return "It is no pair operation of PySpark and no exchange of Spark SQL, such as an RDD shuffle in Scala."
    if not stage.is_pyspark and stage.accumulator not in log.exchanges:
        return "No plan in the log has this exchange, so what lies beneath it is unknown."
    lineage = Lineage(shuffled=after_spark, special=stage.is_special)
    reasons = reasons_against(Candidate(log.conf, Settings.of({}), stage.splits or stage.tasks, 1, [lineage]))
    return reasons[0].message if reasons else None


def _holders(log: Log, stage: LoggedStage) -> int | None:
    """Spark logs no locations, but it does log whether each task ran beside its input."""
    if stage.read_bytes:
        return 1
    if stage.cached_copies is not None:
        return stage.cached_copies
    if stage.tasks_beside_input + stage.tasks_away_from_input <= stage.tasks / 2:
        return None
    return log.hdfs_copies if stage.tasks_beside_input >= stage.tasks_away_from_input else 1


def _sources(log: Log, ran: Iterable[LoggedStage]) -> dict[int, list[LoggedStage]]:
    """The stages whose output each stage read. Under AQE its parent is a skipped twin of the stage that wrote it."""
    writers: dict[int | None, LoggedStage] = {}
    sources = {}
    for stage in ran:
        parents = [log.stages[key] for key in stage.parents if key in log.stages and stage.read_bytes]
        found = [parent if parent.tasks else writers.get(parent.rdd) for parent in parents]
        sources[stage.id] = list({each.id: each for each in found if each}.values())
        if stage.is_map and stage.rdd is not None:
            writers[stage.rdd] = stage
    return sources


def _elapsed(stages: Iterable[LoggedStage]) -> dict[int, float]:
    """Each stage's share of the time that passed, by how many tasks it had running on average."""
    timed = {stage.id: stage for stage in stages if stage.task_seconds}
    edges = sorted(
        edge for each in timed.values() for edge in ((each.start, True, each.id), (each.end, False, each.id))
    )
    shares: dict[int, float] = defaultdict(float)
    running: dict[int, float] = {}
    before = 0.0
    for time, starts, key in edges:
        tasks = max(1.0, sum(running.values()))
        for other, own in running.items():
            shares[other] += (time - before) * own / tasks
        before = time
        if starts:
            running[key] = timed[key].task_seconds / (timed[key].end - timed[key].start)
        else:
            del running[key]
    return shares
