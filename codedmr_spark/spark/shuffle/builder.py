"""Build one coded shuffle of frames. RDD operations, DataFrames and Hadoop Streaming are all layers over it.

Building one runs no job, except to start agents on new executors, to sample the map for `redundancy="auto"`, or to
exchange by the `broadcast` transport.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from pyspark import RDD

from codedmr_spark.errors import SettingsError
from codedmr_spark.exchange.messages import ShuffleSpec
from codedmr_spark.scheme.assignment import Design, choose_design
from codedmr_spark.scheme.placement import place
from codedmr_spark.spark import fallbacks
from codedmr_spark.spark.cluster.application import Application
from codedmr_spark.spark.cluster.history import ShuffleState
from codedmr_spark.spark.private import driver, lineage, rdds
from codedmr_spark.spark.report import LeftToSpark, ShuffleReport, refusal
from codedmr_spark.spark.settings import Settings
from codedmr_spark.spark.shuffle import auto, broadcast
from codedmr_spark.spark.shuffle.eligibility import reasons_against
from codedmr_spark.spark.shuffle.stages import Source, map_stages, reduce_stage
from codedmr_spark.spark.shuffle.stock import stock_methods
from codedmr_spark.spark.tasks.mapping import Framer, MapInput, Sampled
from codedmr_spark.spark.tasks.reducing import ReduceTask


class Shuffle:
    """A shuffle that can be coded. Making one raises `LeftToSpark` if it cannot, and so may `run` under `auto`."""

    def __init__(
        self,
        inputs: Sequence[RDD[Any]],
        settings: Settings,
        name: str,
        *,
        plain_sql: bool = False,
        sql_may_count: bool = True,
    ) -> None:
        """`plain_sql` and `sql_may_count` say what the caller knows of SQL operators; see `lineage.inspect`."""
        self._app = app = Application.of(inputs[0].context)
        self._inputs, self._settings, self._name = inputs, settings, name
        self._counts = [rdd.getNumPartitions() for rdd in inputs]
        lineages = [lineage.inspect(rdd, plain_sql=plain_sql, sql_may_count=sql_may_count) for rdd in inputs]
        if reasons := reasons_against(app.conf, settings, sum(self._counts), lineages):
            raise LeftToSpark(*reasons[0])
        self._staged = any(found.hidden_steps for found in lineages)
        self._servers = app.servers(settings)
        if settings.redundancy != "auto":
            self._design(settings)

    def run(
        self, framers: Sequence[Framer], partitions: int, partition_function: Callable[[Any], int] | None = None
    ) -> RDD[bytes]:
        """The shuffled RDD. Partition q has the frames that each input's framer made for q, in split order."""
        app, servers, settings = self._app, self._servers, self._settings
        if partitions < 1:
            raise SettingsError(f"The result cannot have {partitions} partitions. Ask for at least 1.")
        sources = [
            Source(pipeline.base, MapInput(pipeline.step, framer, first))
            for pipeline, framer, first in zip(
                map(rdds.take_apart, self._inputs), framers, accumulate(self._counts, initial=0)
            )
        ]
        state = app.history.begin(ShuffleReport(self._name))
        state.agents.update(servers.roster)
        try:
            sampled: Sampled = {}
            if settings.redundancy == "auto":
                settings, kept = auto.choose(app, servers, settings, state, sources, partitions)
                # A hidden step saw the sample's task number, which need not be its split's.
                sampled = {} if self._staged else kept
            spec = self._spec(state, settings, partitions)
            with rdds.named(app.sc, f"codedmr: map of {self._name}"):
                manifests = map_stages(spec, servers.slots, app.cluster.locator, sources, sampled, staged=self._staged)
        except BaseException:
            app.discard(state)
            raise
        app.cleaner.watch(state, manifests[-1].dependency)
        if spec.transport == "broadcast":
            with driver.unless_job_fails():
                broadcast.exchange(app, servers, spec, state, manifests)
        task = ReduceTask(app.cluster.locator, spec, settings.strict, app.metrics)
        with rdds.named(app.sc, f"codedmr: reduce of {self._name}"):
            result = reduce_stage(task, servers.slots, manifests, partition_function)
        app.attach(state, result)
        return result

    def _design(self, settings: Settings) -> Design:
        assert settings.redundancy != "auto"
        r, servers = settings.redundancy, len(self._servers.roster)
        try:
            return choose_design(settings.design, servers, sum(self._counts), r, settings.assignment or r)
        except SettingsError as error:
            if settings.lenient:
                raise LeftToSpark(*fallbacks.DESIGN_UNFIT(problem=error)) from None
            raise

    def _transport(self, state: ShuffleState, settings: Settings, design: Design) -> str:
        if settings.transport == "auto" and design.assignment == 1:
            return "tcp"
        if settings.transport not in ("auto", "multicast"):
            return settings.transport
        with self._app.lock:
            problem = self._app.cluster.multicast_problem(self._servers)
        if not problem:
            return "multicast"
        fallback = fallbacks.MULTICAST_UNAVAILABLE(problem=problem)
        if settings.strict:
            raise refusal(fallback)
        state.fall_back(fallback)
        return "tcp"

    def _spec(self, state: ShuffleState, settings: Settings, partitions: int) -> ShuffleSpec:
        design, servers, splits = self._design(settings), self._servers, sum(self._counts)
        transport = self._transport(state, settings, design)
        placement = place(design, splits, partitions, staged=self._staged)
        if servers.channel.loopback:
            state.note("All servers are on one host, so no network was involved.")
        r, p = design.redundancy, design.assignment
        state.draft = replace(
            state.draft,
            servers=design.servers,
            redundancy=r,
            assignment=p,
            transport=transport,
            design=design.name,
            splits=splits,
            partitions=partitions,
        )
        return ShuffleSpec(state.number, servers.roster, design.name, r, p, placement, transport, servers.channel)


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
    """Shuffle `(partition, frame)` pairs, by Spark's shuffle if need be. There, splits arrive in any order."""
    try:
        return shuffle_frames(sources, partitions, settings, name)
    except LeftToSpark as why:
        app = Application.of(sources[0].context)
        state = app.leave_to_spark(name, settings, why)
    with stock_methods():
        result: RDD[bytes] = app.sc.union(list(sources)).partitionBy(partitions, int).values()
    app.attach(state, result)
    return result
