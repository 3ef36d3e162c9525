"""One coded shuffle of frames. RDD operations, DataFrames and Hadoop Streaming are all layers over it.

Building one runs no job, except to greet new executors, to sample the map for `redundancy="auto"`, or to exchange by
the `broadcast` transport.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, product
from typing import Any

from pyspark import RDD

from codedmr_spark.errors import SettingsError
from codedmr_spark.exchange.messages import Fallback, ShuffleSpec
from codedmr_spark.scheme.assignment import Design, assign, choose_design, in_turns, spares_last
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private import driver, lineage, rdds
from codedmr_spark.spark.private.rdds import ManifestShuffle
from codedmr_spark.spark.report import LeftToSpark, ShuffleReport, refusal
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.shuffle import auto, broadcast
from codedmr_spark.spark.shuffle.stock import stock_methods
from codedmr_spark.spark.tasks.mapping import Framer, MapInput, MapTask, Replica, Sampled
from codedmr_spark.spark.tasks.reducing import ReduceTask

_ENCRYPTION = (
    "spark.network.crypto.enabled",
    "spark.authenticate.enableSaslEncryption",
    "spark.ssl.rpc.enabled",
    "spark.io.encryption.enabled",
)


def check_application(conf: Mapping[str, str]) -> None:
    def is_on(key: str) -> bool:
        return conf.get(key, "").strip().lower() == "true"

    for key in filter(is_on, _ENCRYPTION):
        raise LeftToSpark("encryption", f"{key} is on, and coded blocks would be sent and stored in the clear.")
    if (is_on("spark.dynamicAllocation.enabled") and is_on("spark.shuffle.service.enabled")) or (
        is_on("spark.decommission.enabled") and is_on("spark.storage.decommission.enabled")
    ):
        raise LeftToSpark(
            "executors-may-leave",
            "Spark may remove executors whose shuffle files it keeps elsewhere, and their coded blocks would be lost. "
            "Use dynamic allocation with shuffle tracking, and with no shuffle service or block migration.",
        )


def _check_lineage(found: lineage.Lineage) -> None:
    if found.special:
        raise LeftToSpark("special-stage", "The input needs barrier mode or a resource profile.")
    if found.shuffled:
        raise LeftToSpark(
            "input-is-shuffled",
            "The input comes out of another shuffle, which every replica would fetch again. Cache it to have it coded.",
        )
    if found.hidden_accumulator:
        raise LeftToSpark(
            "hidden-accumulator",
            "A step beneath a union, zip, coalesce or SQL operator may use an accumulator, which each replica would "
            "add to. Cache the input, or move the accumulator above that step.",
        )


class Shuffle:
    """Making one raises `LeftToSpark` if the inputs cannot be coded. So can `run`, under `redundancy="auto"`."""

    def __init__(
        self,
        inputs: Sequence[RDD[Any]],
        settings: Settings,
        name: str,
        *,
        plain_sql: bool = False,
        sql_may_count: bool = True,
    ) -> None:
        self._app = app = Application.of(inputs[0].context)
        self._inputs, self._settings, self._name = inputs, settings, name
        if not settings.enabled:
            raise LeftToSpark(None, "enabled is false.")
        check_application(app.conf)
        self._counts = [rdd.getNumPartitions() for rdd in inputs]
        if not sum(self._counts):
            raise LeftToSpark(None, "The input has no splits.")
        lineages = [lineage.inspect(rdd, plain_sql=plain_sql, sql_may_count=sql_may_count) for rdd in inputs]
        for found in lineages:
            _check_lineage(found)
        self._staged = any(found.hidden_steps for found in lineages)
        with app.lock:
            if any(
                each.code == "multicast-failed" for last in app.history.records[-1:] for each in last.draft.fallbacks
            ):
                app.cluster.doubt_multicast()
            self._servers = app.cluster.servers(settings)
        if settings.redundancy != "auto":
            self._design(settings)

    def run(
        self, framers: Sequence[Framer], partitions: int, partition_function: Callable[[Any], int] | None = None
    ) -> RDD[bytes]:
        """Partition q of the result has the frames that each input's framer made for q, in split order."""
        app, servers, settings = self._app, self._servers, self._settings
        if partitions < 1:
            raise SettingsError(f"The result cannot have {partitions} partitions. Ask for at least 1.")
        pipelines = [rdds.take_apart(rdd) for rdd in self._inputs]
        bases = [pipeline.base for pipeline in pipelines]
        firsts = accumulate(self._counts, initial=0)
        sides = [MapInput(pipeline.step, framer, first) for pipeline, framer, first in zip(pipelines, framers, firsts)]
        record = app.history.begin(ShuffleReport(self._name))
        record.agents.update(servers.roster)
        try:
            sampled: Sampled = {}
            if settings.redundancy == "auto":
                settings, kept = auto.choose(app, servers, settings, record, bases, sides, partitions)
                # A hidden step saw the sample's task number, which need not be its split's.
                sampled = {} if self._staged else kept
            spec = self._spec(record, settings, partitions)
            gathered = self._map(spec, bases, sides, sampled)
        except BaseException:
            app.discard(record)
            raise
        app.janitor.watch(record, gathered[-1].dependency)
        with rdds.named(app.sc, f"codedmr: reduce of {self._name}"):
            readers = servers.pins.readers(gathered, len(servers.roster), partitions)
        if spec.transport == "broadcast":
            with driver.unless_job_fails():
                broadcast.exchange(app, servers, spec, record, gathered)
        if partition_function:
            rdds.declare_partitioner(readers, partitions, partition_function)
        task = ReduceTask(app.cluster.site, spec, settings.strict, app.tallies)
        result = readers.mapPartitionsWithIndex(task, preservesPartitioning=True)
        app.attach(record, result)
        return result

    def _design(self, settings: Settings) -> Design:
        assert settings.redundancy != "auto"
        r, servers = settings.redundancy, len(self._servers.roster)
        try:
            return choose_design(settings.design, servers, sum(self._counts), r, settings.assignment or r)
        except SettingsError as error:
            if settings.lenient:
                raise LeftToSpark("design-unfit", str(error)) from None
            raise

    def _spec(self, record: ShuffleState, settings: Settings, partitions: int) -> ShuffleSpec:
        design, servers, transport = self._design(settings), self._servers, settings.transport
        if transport == "auto" and design.assignment == 1:
            transport = "tcp"
        if transport in ("auto", "multicast"):
            with self._app.lock:
                problem = self._app.cluster.multicast_problem(servers)
            transport = "tcp" if problem else "multicast"
            if problem:
                message = f"Multicast does not work: {problem}. Blocks go uncoded over TCP; run `codedmr doctor`."
                fallback = Fallback("multicast-unavailable", message)
                if settings.strict:
                    raise refusal(fallback)
                record.fall_back(fallback)
        if servers.channel.loopback:
            record.note("All servers are on one host, so no network was involved.")
        draft = record.draft
        draft.servers, draft.redundancy, draft.assignment = design.servers, design.redundancy, design.assignment
        draft.transport, draft.design, draft.splits, draft.partitions = (
            transport,
            design.name,
            sum(self._counts),
            partitions,
        )
        return ShuffleSpec(
            record.number, servers.roster, design.name, design.redundancy, design.assignment,
            draft.splits, partitions, transport, servers.channel,
        )  # fmt: skip

    def _map(
        self, spec: ShuffleSpec, bases: Sequence[RDD[Any]], sides: Sequence[MapInput], sampled: Sampled
    ) -> list[ManifestShuffle]:
        """One stage of all replicas, in an order that lets the exchange start early. Spare ones come last, so that
        they run only for splits that are late.

        Where steps are hidden in the JVM there is a stage for each turn instead, so that a task's number is its
        split's. Later turns then wait for the first, which fills any cache with the one version that all will read.
        """
        placed, turns = assign(spec.design, spec.splits), range(spec.assignment)
        layout = [[turns[: spec.redundancy], turns[spec.redundancy :]]]
        if self._staged:
            placed, layout = in_turns(placed), [[range(turn, turn + 1)] for turn in turns]
        elif spec.assignment > spec.redundancy:
            placed = spares_last(placed, spec.redundancy)
        stages: list[ManifestShuffle] = []
        for waves in layout:
            pinned, tasks = [], []
            with rdds.named(self._app.sc, f"codedmr: map of {self._name}"):
                for wave, (base, side, count) in product(waves, zip(bases, sides, self._counts)):
                    replicas = [Replica(n, placed[side.first + n][turn], turn) for n in range(count) for turn in wave]
                    if replicas:
                        source = stages[0].before(base) if stages else base
                        pinned.append(self._servers.pins.replicas(source, (replica[:2] for replica in replicas)))
                        tasks.append(MapTask(self._app.cluster.site, spec, side, replicas, sampled))
                stages.append(ManifestShuffle(pinned, tasks))
        return stages


def _as_they_are(frames: Iterable[tuple[int, bytes]]) -> Iterable[tuple[int, bytes]]:
    return frames


def shuffle_frames(
    sources: Sequence[RDD[tuple[int, bytes]]],
    partitions: int,
    settings: Settings,
    name: str,
    *,
    plain_sql: bool = False,
    sql_may_count: bool = True,
) -> RDD[bytes]:
    """Shuffle `(partition, frame)` pairs, or raise `LeftToSpark`."""
    shuffle = Shuffle(sources, settings, name, plain_sql=plain_sql, sql_may_count=sql_may_count)
    return shuffle.run([_as_they_are] * len(sources), partitions)


def shuffle_frames_or_spark(
    sources: Sequence[RDD[tuple[int, bytes]]], partitions: int, settings: Settings, name: str
) -> RDD[bytes]:
    """Where the shuffle is left to Spark, splits arrive in any order."""
    try:
        return shuffle_frames(sources, partitions, settings, name)
    except LeftToSpark as why:
        app = Application.of(sources[0].context)
        record = app.leave_to_spark(name, settings, why)
    with stock_methods():
        result: RDD[bytes] = app.sc.union(list(sources)).partitionBy(partitions, int).values()
    app.attach(record, result)
    return result
