"""Choose the plan of an RDD's shuffle under `auto`, from a sample of its map or the memory of one."""

import time
from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from typing import NamedTuple

from codedmr_spark.cluster import shipping
from codedmr_spark.cluster.servers import Extent, Servers
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import rdds
from codedmr_spark.jvm.pinning import ExecutorSlots
from codedmr_spark.scheme.decision import Plan
from codedmr_spark.scheme.model import Job
from codedmr_spark.scheme.plan import ceil_div
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle import auto, sampling
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.inputs import Located, origins_of
from codedmr_spark.shuffle.memory import MapRate
from codedmr_spark.shuffle.placing import guard_obstacle
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.sampling import MapStats, Unsampled
from codedmr_spark.shuffle.stages import MapSource
from codedmr_spark.shuffle.tasks.trials import Haste

_PATIENCE_SECONDS = 4.0
"""The longest that `install` waits for a sample. A map of few waves can spare less."""
_EXPLICIT_PATIENCE_SECONDS = 600.0
_SECOND_SAMPLE_SHARE, _LEAST_SECOND_SAMPLE = 0.1, 0.3
"""Before a combiner is repeated it is sampled again, for this share of its map's time, and at least so many seconds."""


class Choice(NamedTuple):
    """A shuffle's servers, its settings with a fixed redundancy, and what is expected of its map."""

    servers: Servers
    settings: Settings
    stats: MapStats


def _load_modules(_: int) -> None:
    """Load in a worker what a sample needs, so that its time does not count."""
    import_module("codedmr_spark.rdd.records.bucketing")


class Chooser:
    """Chooses for one shuffle. Its `state` is given the reason, and the time that samples took."""

    def __init__(
        self,
        app: Application,
        settings: Settings,
        state: ShuffleState,
        source: MapSource,
        partitions: int,
        extent: Extent,
    ) -> None:
        self._app, self._settings, self._state, self._source = app, settings, state, source
        self._partitions, self._extent, self._bases = partitions, extent, [each.base for each in source.inputs]
        self._sizes = [origin.size for origin in origins_of(app, self._bases)[0]]

    def choose(self, code: Hashable, locate: Callable[[Servers], Located]) -> Choice:
        """The choice for a map that is known by this `code`. Raises `LeftToSpark` if coding would not pay."""
        memory, settings, state = self._app.samples, self._settings, self._state
        key = code, None in self._sizes, len(self._sizes).bit_length(), settings.pure
        sampled, saved = None, 0.0
        waves = ceil_div(len(self._sizes), self._extent.cores)
        patience = min(1 + waves / 4, _PATIENCE_SECONDS) if settings.lenient else _EXPLICIT_PATIENCE_SECONDS
        try:
            if not (rates := memory.recall(key)):
                if settings.lenient and not memory.can_afford():
                    raise LeftToSpark(None, "Samples of earlier shuffles found nothing to gain, so this one had none.")
                rates = sampled = self._sample(Haste(patience))
            choice, job, plan = self._plan(rates, locate)
            if sampled and self._source.combines and plan.redundancy != 1:  # Its keys may run out later than that.
                moment = min(max(job.map_seconds * _SECOND_SAMPLE_SHARE, _LEAST_SECOND_SAMPLE), _PATIENCE_SECONDS)
                sampled = self._sample(Haste(patience + 2 * moment, moment))
                choice, job, plan = self._plan(sampled, locate)
            saved = max(0.0, plan.spark_seconds - plan.seconds)
        finally:
            if sampled:
                memory.note(key, sampled)
            if state.sample_seconds:
                memory.charge(state.sample_seconds - saved)
        memory.follow(key, state, job.shuffle_bytes)
        return choice

    def _plan(self, rates: Sequence[MapRate | None], locate: Callable[[Servers], Located]) -> tuple[Choice, Job, Plan]:
        app, settings, draft = self._app, self._settings, self._state.draft
        stats = sampling.extrapolate(self._source, self._sizes, rates)
        auto.screen(app, settings, auto.job_of(auto.check_network(app, settings), stats, self._partitions), draft)
        servers = app.servers(settings)
        job = auto.job_on(servers, stats, self._partitions, locate(servers))
        chosen, plan = auto.choose(app, servers, settings, job, draft)
        return Choice(servers, chosen, stats), job, plan

    def _sample(self, haste: Haste) -> list[MapRate | None]:
        started = time.monotonic()
        try:
            self._prepare_sample()
            return sampling.sample(self._source, self._sizes, self._state.draft.name, haste=haste)
        except Unsampled as why:
            reason = f"Its map gave no sample: {why}. To code it anyway, set redundancy=2."
            raise LeftToSpark(*why.obstacle or (None, reason)) from None
        finally:
            self._state.sample_seconds += time.monotonic() - started

    def _prepare_sample(self) -> None:
        app = self._app
        if not self._settings.pure and (obstacle := guard_obstacle(None, self._bases)):
            raise Unsampled(obstacle)
        if not (app.cluster.has_agents or app.has_package):
            shipping.check_working_folder(app.sc)
            with rdds.named(app.sc, "codedmr: load the package"):
                tasks = min(self._extent.servers, sampling.SAMPLED_SPLITS)
                shipping.run_ours(ExecutorSlots(app.sc, [None] * tasks).tasks(range(tasks)), _load_modules)
            app.has_package = True
