"""Build one coded shuffle of RDDs' frames. RDD operations and Hadoop Streaming are layers over it.

Building one runs no job, except to start agents on new executors, to sample the map, or to transfer by `broadcast`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from py4j.protocol import Py4JJavaError
from pyspark import RDD
from pyspark.errors import PySparkException

from codedmr_spark.cluster.servers import Extent, Servers
from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import lineage, rdds
from codedmr_spark.jvm.pinning import Repeats, Unlisted
from codedmr_spark.scheme.placement import choose_reducers, first_mappers
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.choosing import Chooser
from codedmr_spark.shuffle.eligibility import Candidate, check_limits, reasons_against
from codedmr_spark.shuffle.inputs import Located, locate
from codedmr_spark.shuffle.memory import code_of
from codedmr_spark.shuffle.placing import design_for, guard_obstacle
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.run import ShuffleRun
from codedmr_spark.shuffle.sampling import MapStats
from codedmr_spark.shuffle.stages import MapSource, SourceInput
from codedmr_spark.shuffle.steps import lightened
from codedmr_spark.shuffle.tasks.deferred import Deferred
from codedmr_spark.shuffle.tasks.guarding import Unread
from codedmr_spark.shuffle.tasks.trials import Framer, Survey

T = TypeVar("T")


def count_splits(inputs: Sequence[RDD[Any]]) -> int:
    """Raises `LeftToSpark` if they cannot be counted. Spark's action then meets the error, unless that has passed."""
    try:
        return sum(rdd.getNumPartitions() for rdd in inputs)
    except (Py4JJavaError, PySparkException):
        raise LeftToSpark(None, "Its input cannot be listed yet.") from None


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
        (pipeline,), located = self._pipelines, self._locate(self._servers)
        if not any(split.holders for split in located.splits):
            return self._inputs[0]
        return self._pinned(located, turn=0).mapPartitionsWithIndex(pipeline.step)

    def survey(self, function: Callable[[int, Iterable[Any]], T]) -> list[T] | None:
        """What a function makes of each split of the one input, or None if anyone could tell that the map had run."""
        (pipeline,), (found,), guards = self._pipelines, self._lineages, not self._settings.pure
        if found.unfilled or lineage.has_accumulators() or (guards and guard_obstacle(self._servers, self._bases)):
            return None
        tasks = rdds.read_through(self._pinned(self._locate(self._servers), turn=1), Unread)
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

    def _locate(self, servers: Servers) -> Located:
        return locate(self._app, servers, self._bases, reads_result=self._reads_result)

    def _pinned(self, located: Located, turn: int) -> RDD[Any]:
        servers = first_mappers(self._servers.topology, located.splits)
        tasks = [(split, server, turn) for split, server in enumerate(servers)]
        return self._servers.slots.replicas(self._bases[0], 0, tasks, self._repeats)

    def _choose(self, extent: Extent, framer: Framer) -> None:
        app = self._app
        if any(found.unfilled for found in self._lineages):
            raise LeftToSpark(None, "Its map fills a cache, so it cannot be sampled.")
        if not all(app.history.results[number].draft.ran for found in self._lineages for number in found.results):
            raise LeftToSpark(None, "It reads a shuffle that has not run yet, so it cannot be sampled.")
        chooser = Chooser(app, self._settings, self._state, self._source(framer), self._partitions, extent)
        code = tuple(code_of(step, framer) for _, step in self._pipelines)
        self._servers, self._settings, self._stats = chooser.choose(code, self._locate)
