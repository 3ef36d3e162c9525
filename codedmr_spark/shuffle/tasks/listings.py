"""Learn which parcels a reducer reads, and who holds them.

The coordinator says, so a task sees no manifest. Only if the coordinator lacks some, as after it has been replaced,
does one task fetch them from Spark for it.
"""

import logging
from collections.abc import Callable

from codedmr_spark.cluster.local_agent import LocalAgent
from codedmr_spark.errors import ShuffleError
from codedmr_spark.scheme.topology import Distance
from codedmr_spark.shuffle.tasks.metrics import ReduceMetrics
from codedmr_spark.shuffle.tasks.outputs import AcceptedOutputs
from codedmr_spark.transport.coordinator.manifests import in_batches, task_ids
from codedmr_spark.transport.coordinator.selection import Selection
from codedmr_spark.transport.encoding import decode_manifest
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Listing, Manifest, PrepareReduce, ShuffleSpec, TaskIds
from codedmr_spark.transport.rpc.client import Refused

_log = logging.getLogger(__name__)

_FETCH_BYTES = 250
"""About what Spark's fetch of one small block costs beside its data: a request, a header and their packets."""
_PLANNING_PATIENCE = 12
_ROUNDS = 3
"""How often the manifests are offered. The coordinator may change between their batches."""

_own_selection: dict[tuple[int, tuple[TaskIds, ...]], Selection] = {}
"""The last that this worker made, by its shuffle and its map tasks."""


class Listings:
    """Gets one task its listings of parcels. `on_lost` is told if its own agent does not answer."""

    def __init__(
        self,
        spec: ShuffleSpec,
        outputs: AcceptedOutputs,
        agent: LocalAgent,
        metrics: ReduceMetrics,
        on_lost: Callable[[OSError], None],
    ) -> None:
        self._spec, self._outputs, self._agent, self._metrics, self._on_lost = spec, outputs, agent, metrics, on_lost
        self._tasks = outputs.tasks
        self._lost: OSError | None = None

    def agreed(self, server: int) -> Listing:
        """The coordinator's listing of a server's parcels. By then it has ordered all that servers lack."""

        def ask(manifests: list[Manifest]) -> Listing | None:
            return self._call(PrepareReduce(self._spec.shuffle, self._tasks, self._metrics.stage, server, manifests))

        if self._tasks and (listing := ask([])):
            return listing
        _log.info("shuffle %d: the coordinator is brought the manifests", self._spec.shuffle)
        for batch in [*in_batches(self.fetch_manifests(), len(self._spec.roster))] * _ROUNDS:
            if listing := ask(batch):
                return listing
        raise ShuffleError("The agents kept changing their coordinator. Read their logs, then run the job again.")

    def own(self, server: int) -> Listing:
        """A listing that needs no agent and orders nothing."""
        spec = self._spec
        if (spec.shuffle, tuple(self._tasks)) not in _own_selection:
            selection = Selection(spec, self.fetch_manifests())
            _own_selection.clear()
            _own_selection[spec.shuffle, tuple(self._tasks)] = selection
        return _own_selection[spec.shuffle, tuple(self._tasks)].listing(server)

    def fetch_manifests(self) -> list[Manifest]:
        """All manifests, from Spark's shuffle. Those that come from other zones are counted."""
        manifests: list[Manifest] = []
        for data in self._outputs.fetch():
            manifests.append(decode_manifest(data))
            if self._spec.distance(self._agent.address.host, manifests[-1].agent.host) == Distance.OTHER_ZONE:
                self._metrics.crossing_bytes += len(data) + _FETCH_BYTES
        self._tasks = task_ids(manifests)
        return manifests

    def _call(self, request: PrepareReduce) -> Listing | None:
        """Any agent can pass the request to the coordinator, so a reducer can do without its own."""
        if not self._lost:
            try:
                return self._agent.call(request, self._spec, patience=_PLANNING_PATIENCE)
            except Refused:
                raise
            except OSError as error:
                self._lost = error
                self._on_lost(error)
        client = self._agent.client
        for other in client.doubted_last(each for each in self._spec.roster if each != self._agent.address):
            with tolerating(OSError, _log, f"shuffle {request.shuffle}: {other} gave no listing"):
                return client.call(other, request, spec=self._spec, timeout=_PLANNING_PATIENCE * client.timeout)
            client.doubt(other)
        raise self._lost
