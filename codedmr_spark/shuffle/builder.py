"""Build one coded shuffle of RDDs' frames. RDD operations and Hadoop Streaming are layers over it.

Building one runs no job, except to start agents on new executors, to sample the map, or to transfer by `broadcast`.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Any, TypeVar

from py4j.protocol import Py4JJavaError
from pyspark import RDD
from pyspark.errors import PySparkException

from codedmr_spark.cluster import shipping
from codedmr_spark.cluster.servers import Extent
from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import lineage, rdds
from codedmr_spark.jvm.pinning import ExecutorSlots, Repeats, Unlisted
from codedmr_spark.scheme.decision import Plan
from codedmr_spark.scheme.model import Job
from codedmr_spark.scheme.placement import choose_reducers, first_mappers
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto, sampling
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.eligibility import Candidate, check_limits, reasons_against
from codedmr_spark.shuffle.inputs import Located, locate, origins_of
from codedmr_spark.shuffle.memory import MapRate, code_of
from codedmr_spark.shuffle.placing import design_for, guard_obstacle
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.run import ShuffleRun
from codedmr_spark.shuffle.sampling import MapStats, Unsampled
from codedmr_spark.shuffle.stages import MapSource, SourceInput
from codedmr_spark.shuffle.steps import lightened
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import Unread
from codedmr_spark.shuffle.tasks.trials import Framer, Haste, Survey

T = TypeVar("T")

_PATIENCE_SECONDS = 4.0
"""The longest that `install` waits for a sample. A map of few waves can spare less."""
_EXPLICIT_PATIENCE_SECONDS = 600.0
_SECOND_SAMPLE_SHARE, _LEAST_SECOND_SAMPLE = 0.1, 0.3
"""Before a combiner is repeated it is sampled again, for this share of its map's time, and at least so many seconds."""


def count_splits(inputs: Sequence[RDD[Any]]) -> int:
    """Raises `LeftToSpark` if they cannot be counted. Spark's action then meets the error, unless that has passed."""
    try:
        return sum(rdd.getNumPartitions() for rdd in inputs)
    except (Py4JJavaError, PySparkException):
        raise LeftToSpark(None, "Its input cannot be listed yet.") from None


def _load_modules(_: int) -> None:
    """Load in a worker what a sample needs, so that its time does not count."""
    import_module("codedmr_spark.rdd.records.bucketing")


class Shuffle:
    """A shuffle that is to be coded. Making one raises `LeftToSpark` if it cannot be, or under `auto` would not pay.

    `framer` is the one that `run` will be given, or one of much the same cost. It `combines` if it folds records.
    """

    def __init__(
        self,
        inputs: Sequence[RDD[Any]],
        framer: Framer,
        partitions: int,
        settings: Settings,
        state: ShuffleState,
        *,
        combines: bool = False,
    ) -> None:
        self._combines = combines
        self._app = app = Application.of(inputs[0].context)
        self._inputs, self._partitions, self._settings, self._state = inputs, partitions, settings, state
        extent = auto.check_network(app, settings) if settings.redundancy == "auto" else None
        self._unlisted = Unlisted(inputs)
        try:
            self._prepare(extent, framer)
        except LeftToSpark:
            self._unlisted.restore()
            raise

    def _prepare(self, extent: Extent | None, framer: Framer) -> None:
        app, inputs, partitions, settings = self._app, self._inputs, self._partitions, self._settings
        self._splits = count_splits(inputs)
        self._lineages = [lineage.inspect(rdd, app.history.results) for rdd in inputs]
        if reasons := reasons_against(Candidate(app.conf, settings, self._splits, partitions, self._lineages)):
            if extent and settings.lenient and not settings.strict:  # Nobody asked, so it is no fallback.
                raise LeftToSpark(None, f"{reasons[0].message.partition('. ')[0].rstrip('.')}.")
            raise LeftToSpark(*reasons[0])
        if partitions < 1:
            raise SettingsError(f"The result cannot have {partitions} partitions. Ask for at least 1.")
        self._pipelines = [rdds.take_apart(rdd) for rdd in inputs]
        self._bases = [each.base for each in self._pipelines]
        self._reads_result = any(found.results for found in self._lineages)
        self._repeats = Repeats(guarded=not settings.pure, forgiven=not settings.pure)
        self._stats: MapStats | None = None
        if extent:
            self._choose(extent, framer)
        else:
            self._servers = app.servers(settings)
        check_limits(self._splits, len(self._servers.roster))
        design_for(self._settings, len(self._servers.roster), self._splits)

    def pinned_input(self) -> RDD[Any]:
        """The shuffle's one input, with each split pinned to a server that holds it, for a pass of the caller's own."""
        (pipeline,), located = self._pipelines, self._locate()
        if not any(split.holders for split in located.splits):
            return self._inputs[0]
        return self._pinned(located, turn=0).mapPartitionsWithIndex(pipeline.step)

    def survey(self, function: Callable[[int, Iterable[Any]], T]) -> list[T] | None:
        """What a function makes of each split of the one input, or None if anyone could tell that the map had run."""
        (pipeline,), (found,), guards = self._pipelines, self._lineages, not self._settings.pure
        if found.unfilled or lineage.has_accumulators() or (guards and guard_obstacle(self._servers, self._bases)):
            return None
        tasks = rdds.read_through(self._pinned(self._locate(), turn=1), Unread)
        results = tasks.mapPartitionsWithIndex(Survey(Deferred(pipeline.step), function, guards)).collect()
        return results if len(results) == self._splits else None

    def run(
        self, framer: Framer, partition_function: Callable[[Any], int] | None = None, *, was_read: bool = False
    ) -> RDD[bytes]:
        """The shuffled RDD. Partition q has the frames that were made for q, in split order.

        Unless the input `was_read` already, as by a sort, the action lists its files afresh.
        """
        app, servers, state = self._app, self._servers, self._state
        reducers = choose_reducers(servers.topology, self._partitions)
        arguments = app, servers, self._settings, state, self._source(framer), reducers
        run = ShuffleRun(*arguments, reads_result=self._reads_result)
        run.replicate(run.settings, self._stats)
        result = run.read(reducers, run.reduce_task, partition_function)
        if not was_read and run.spec.transport != "broadcast":
            self._unlisted.restore(run.bases)
        app.attach(state, result)
        app.history.results[lineage.base_id(result)] = state
        return result

    def _source(self, framer: Framer) -> MapSource:
        inputs = [SourceInput(base, Deferred((lightened(step), framer))) for base, step in self._pipelines]
        staged = any(found.hidden_steps for found in self._lineages)
        return MapSource(inputs, not self._settings.pure, self._repeats, staged, combines=self._combines)

    def _locate(self) -> Located:
        return locate(self._app, self._servers, self._bases, reads_result=self._reads_result)

    def _pinned(self, located: Located, turn: int) -> RDD[Any]:
        servers = first_mappers(self._servers.topology, located.splits)
        tasks = [(split, server, turn) for split, server in enumerate(servers)]
        return self._servers.slots.replicas(self._bases[0], 0, tasks, self._repeats)

    def _choose(self, extent: Extent, framer: Framer) -> None:
        app, settings, saved = self._app, self._settings, 0.0
        if any(found.unfilled for found in self._lineages):
            raise LeftToSpark(None, "Its map fills a cache, so it cannot be sampled.")
        if not all(app.history.results[number].draft.ran for found in self._lineages for number in found.results):
            raise LeftToSpark(None, "It reads a shuffle that has not run yet, so it cannot be sampled.")
        source, sizes = self._source(framer), [origin.size for origin in origins_of(app, self._bases)[0]]
        key = tuple(code_of(step, framer) for _, step in self._pipelines), None in sizes, settings.pure
        waves, sampled = ceil_div(self._splits, extent.cores), None
        patience = min(1 + waves / 4, _PATIENCE_SECONDS) if settings.lenient else _EXPLICIT_PATIENCE_SECONDS
        try:
            if not (rates := app.samples.recall(key)):
                if settings.lenient and not app.samples.can_afford():
                    raise LeftToSpark(None, "Samples of earlier shuffles found nothing to gain, so this one had none.")
                rates = sampled = self._sample(extent, source, sizes, Haste(patience))
            job, plan = self._plan(settings, sampling.extrapolate(source, sizes, rates))
            if sampled and source.combines and plan.redundancy != 1:  # Its keys may run out later than that showed.
                moment = min(max(job.map_seconds * _SECOND_SAMPLE_SHARE, _LEAST_SECOND_SAMPLE), _PATIENCE_SECONDS)
                sampled = self._sample(extent, source, sizes, Haste(patience + 2 * moment, moment))
                job, plan = self._plan(settings, sampling.extrapolate(source, sizes, sampled))
            saved = max(0.0, plan.spark_seconds - plan.seconds)
        finally:
            if sampled:
                app.samples.note(key, sampled)
            if self._state.sample_seconds:
                app.samples.charge(self._state.sample_seconds - saved)
        app.samples.follow(key, self._state, job.shuffle_bytes)

    def _plan(self, settings: Settings, stats: MapStats) -> tuple[Job, Plan]:
        app, draft, self._stats = self._app, self._state.draft, stats
        auto.screen(app, settings, auto.job_of(auto.check_network(app, settings), stats, self._partitions), draft)
        self._servers = app.servers(settings)
        job = auto.job_on(self._servers, stats, self._partitions, self._locate())
        self._settings, plan = auto.choose(app, self._servers, settings, job, draft)
        return job, plan

    def _sample(self, extent: Extent, source: MapSource, sizes: list[int | None], haste: Haste) -> list[MapRate | None]:
        started = time.monotonic()
        try:
            self._prepare_sample(extent)
            return sampling.sample(source, sizes, self._state.draft.name, haste=haste)
        except Unsampled as why:
            reason = f"Its map gave no sample: {why}. To code it anyway, set redundancy=2."
            raise LeftToSpark(*why.obstacle or (None, reason)) from None
        finally:
            self._state.sample_seconds += time.monotonic() - started

    def _prepare_sample(self, extent: Extent) -> None:
        app = self._app
        if not self._settings.pure and (obstacle := guard_obstacle(None, self._bases)):
            raise Unsampled(obstacle)
        if not (app.cluster.has_agents or app.has_package):
            shipping.check_working_folder(app.sc)
            with rdds.named(app.sc, "codedmr: load the package"):
                tasks = min(extent.servers, sampling.SAMPLED_SPLITS)
                shipping.run_ours(ExecutorSlots(app.sc, [None] * tasks).tasks(range(tasks)), _load_modules)
            app.has_package = True
