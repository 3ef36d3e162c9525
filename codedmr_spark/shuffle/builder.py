"""Build one coded shuffle of frames. RDD operations, DataFrames and Hadoop Streaming are all layers over it.

Building one runs no job, except to start agents on new executors, to sample the map for `redundancy="auto"` or for
input that has too few holders, or to exchange by the `broadcast` transport.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any, TypeVar

from pyspark import RDD

from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver, lineage, rdds
from codedmr_spark.jvm.pinning import Repeats
from codedmr_spark.scheme.placement import choose_reducers, first_mappers
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto, broadcast
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import Candidate, check_limits, reasons_against
from codedmr_spark.shuffle.inputs import locate
from codedmr_spark.shuffle.placing import Placer, design_for, guard_obstacle, unrepeated
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.shuffle.sampling import MapSample
from codedmr_spark.shuffle.stages import Source, map_stages, reduce_stage
from codedmr_spark.shuffle.steps import lightened
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import Survey, Unread
from codedmr_spark.shuffle.tasks.mapping import Framer, MapInput
from codedmr_spark.shuffle.tasks.reducing import ReduceTask

T = TypeVar("T")


class Shuffle:
    """A shuffle that can be coded. Making one raises `LeftToSpark` if it cannot, and so may `run` under `auto`."""

    def __init__(self, inputs: Sequence[RDD[Any]], partitions: int, settings: Settings, name: str) -> None:
        self._app = app = Application.of(inputs[0].context)
        self._inputs, self._partitions, self._settings, self._name = inputs, partitions, settings, name
        self._counts = [rdd.getNumPartitions() for rdd in inputs]
        lineages = [lineage.inspect(rdd, app.history.results) for rdd in inputs]
        if reasons := reasons_against(Candidate(app.conf, settings, sum(self._counts), partitions, lineages)):
            raise LeftToSpark(*reasons[0])
        if partitions < 1:
            raise SettingsError(f"The result cannot have {partitions} partitions. Ask for at least 1.")
        self._staged = any(found.hidden_steps for found in lineages)
        self._fills_cache = any(found.unfilled for found in lineages)
        self._servers = app.servers(settings)
        check_limits(sum(self._counts), len(self._servers.roster))
        if settings.redundancy != "auto":
            design_for(settings, len(self._servers.roster), sum(self._counts))
        self._pipelines = [rdds.take_apart(rdd) for rdd in inputs]
        reads_result = any(found.reads_result for found in lineages)
        self._located = locate(app, self._servers, [each.base for each in self._pipelines], reads_result=reads_result)
        self._repeats = Repeats(guarded=not settings.pure, forgiven=not settings.pure)

    def pinned_input(self) -> RDD[Any]:
        """The shuffle's one input, with each split pinned to a server that holds it, for a pass of the caller's own."""
        (pipeline,) = self._pipelines
        if not any(split.holders for split in self._located.splits):
            return self._inputs[0]
        return self._pinned(turn=0).mapPartitionsWithIndex(pipeline.step)

    def survey(self, function: Callable[[int, Iterable[Any]], T]) -> list[T] | None:
        """What a function makes of each split of the one input, or None if anyone could tell that the map had run."""
        if self._fills_cache or lineage.has_accumulators():
            return None
        (pipeline,), settings = self._pipelines, self._settings
        if not settings.pure and guard_obstacle(self._servers, [pipeline.base]):
            return None
        task = Survey(Deferred(pipeline.step), function, guards=not settings.pure)
        results = rdds.read_through(self._pinned(turn=1), Unread).mapPartitionsWithIndex(task).collect()
        return results if len(results) == self._counts[0] else None

    def _pinned(self, turn: int) -> RDD[Any]:
        servers = first_mappers(self._servers.topology, self._located.splits)
        tasks = [(split, server, turn) for split, server in enumerate(servers)]
        return self._servers.slots.replicas(self._pipelines[0].base, 0, tasks, self._repeats)

    def run(self, framers: Sequence[Framer], partition_function: Callable[[Any], int] | None = None) -> RDD[bytes]:
        """The shuffled RDD. Partition q has the frames that each input's framer made for q, in split order."""
        app, servers, settings = self._app, self._servers, self._settings
        origins, inputs, _ = self._located
        meter = self._located.meter(app.sc)
        sources = []
        for (base, step), framer, first in zip(self._pipelines, framers, accumulate(self._counts, initial=0)):
            if meter:
                base = meter.metered(base, first, origins[first : first + base.getNumPartitions()])
            map_input = MapInput(
                Deferred((lightened(step), framer)), first, app.cluster.locator.key, guards=not settings.pure
            )
            sources.append(Source(base, map_input, self._repeats))
        state = app.history.begin(ShuffleReport(self._name, notes=self._located.notes()))
        state.agents.update(servers.roster)
        try:
            reducers = choose_reducers(servers.topology, self._partitions)
            sample = MapSample(app, servers, state, sources, inputs, reducers)
            if settings.needs_guard and (obstacle := guard_obstacle(servers, (each.base for each in self._pipelines))):
                settings = unrepeated(settings, state, obstacle)
            elif settings.redundancy == "auto" and self._fills_cache and not settings.pure:
                settings, state.draft.reason = settings.mapped_once(), "Its map fills a cache, so it cannot be sampled."
            elif settings.redundancy == "auto":
                settings = auto.choose(settings, sample)
            spec = Placer(app, servers, settings, state, staged=self._staged).spec(inputs, reducers, sample)
            sampled = {} if self._staged else sample.reusable()
            with rdds.named(app.sc, f"codedmr: map of {self._name}"):
                arguments = spec, servers.slots, app.cluster.locator, sources, sampled
                manifests = map_stages(*arguments, staged=self._staged, strict=settings.strict)
        except BaseException:
            app.discard(state)
            raise
        state.input_traffic = self._located.traffic(servers, spec.placement, meter)
        app.cleaner.watch(state, manifests)
        if spec.transport == "broadcast":
            with driver.unless_job_fails():
                broadcast.exchange(app, servers, spec, state, manifests)
        task = ReduceTask(app.cluster.locator, spec, settings.strict, app.metrics)
        with rdds.named(app.sc, f"codedmr: reduce of {self._name}"):
            result = reduce_stage(task, servers.slots, manifests, partition_function)
        app.attach(state, result)
        app.history.results[lineage.base_id(result)] = state
        return result
