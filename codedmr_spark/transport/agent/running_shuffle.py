"""All that an agent holds of one shuffle. Once this object is dropped, nothing of the shuffle is left."""

import logging
import threading
from collections.abc import Callable, Iterable, Sequence

from codedmr_spark.scheme.topology import Distance
from codedmr_spark.transport.agent.shared_answers import SharedAnswer
from codedmr_spark.transport.agent.transfer_state import TransferState
from codedmr_spark.transport.agent.transfers import Transfers, Transports
from codedmr_spark.transport.coordinator.coordinator import Coordinator
from codedmr_spark.transport.coordinator.manifests import KnownManifests
from codedmr_spark.transport.coordinator.selection import Selection
from codedmr_spark.transport.messages import (
    Counters,
    GetCounters,
    Listing,
    ListParcels,
    ListReplicas,
    Manifest,
    ShuffleSpec,
    Spread,
    StartTransfers,
    StoreParcel,
    TaskIds,
    UnknownShuffle,
)
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.groups import Assembly, Demand
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

_DECIDING_TIMEOUTS = 4


class RunningShuffle:
    """One shuffle's parcels and transfers on this server, and its coordinator if that is here."""

    def __init__(self, number: int, store: ShuffleStore, transports: Transports, counters: Counters) -> None:
        self.store = store
        self.state = TransferState(counters)
        self._number = number
        self._peers = transports.peers
        self._transfers = Transfers(number, store, self.state, transports)
        self._lock = threading.Lock()
        self._spec: ShuffleSpec | None = None
        self._coordinator: Coordinator | None = None
        self._manifests = KnownManifests()
        self._selection, self._own_selection = SharedAnswer[Selection](), SharedAnswer[Selection]()
        self._listings: dict[int, SharedAnswer[Listing | None]] = {}
        """By the server whose partitions are read."""

    @property
    def spec(self) -> ShuffleSpec:
        """The spec that was registered. Raises `UnknownShuffle` if none has been."""
        if self._spec is None:
            raise UnknownShuffle(self._number)
        return self._spec

    @property
    def coordinator(self) -> Coordinator:
        """This agent's coordinator for the shuffle, which is made when an agent first calls on it."""
        with self._lock:
            self._coordinator = self._coordinator or Coordinator(self.spec, self._peers)
            return self._coordinator

    def register(self, spec: ShuffleSpec) -> None:
        """Keep the shuffle's spec."""
        if self._spec is None:
            message = "shuffle %d: %d splits on %d servers at redundancy %d, by %s"
            _log.info(message, self._number, spec.splits, len(spec.roster), spec.redundancy, spec.transport)
        self._spec, self._own_selection = spec, SharedAnswer()

    def count(self, hosts: Iterable[str], wire_bytes: int, payload_bytes: int) -> None:
        """Add to what has been sent, unless it stayed on this host. A host with no server is in no known zone."""
        spec = self._spec
        distances = {spec.distance(self._peers.me.host, host) if spec else None for host in hosts}
        if distances != {Distance.SAME_HOST}:
            self.state.count(wire_bytes, payload_bytes, crossing=Distance.OTHER_ZONE in distances)

    def finished_replicas(self, split: int) -> list[Manifest]:
        """The replicas of a split that the coordinator has been told of."""
        return self._peers.call_coordinator(self.spec, ListReplicas(self._number, split))

    def is_needless(self, split: int, turn: int) -> bool:
        """Whether enough other replicas of a split have finished, on distinct servers that answer now."""
        spec, finished = self.spec, self.finished_replicas(split)
        agents = {manifest.agent for manifest in finished}
        if len(agents) < spec.redundancy or any(manifest.turn == turn for manifest in finished):
            return False
        return len(self._peers.ask_all(spec, dict.fromkeys(agents, GetCounters(self._number)))) >= spec.redundancy

    def record(self, manifests: Iterable[Manifest]) -> None:
        """Note replicas that have ended, as the coordinator."""
        coordinator = self.coordinator
        for manifest in self._manifests.add(manifests):
            if manifest.sizes:
                coordinator.record_replica(manifest)

    def prepare_reduce(self, request: ListParcels) -> Listing | None:
        """Ask the coordinator for its listing, once for all of this server's reducers."""
        spec, timeout = self.spec, _DECIDING_TIMEOUTS * self._peers.client.timeout

        def ask() -> Listing | None:
            return self._peers.call_coordinator(spec, request, timeout)

        if request.manifests:  # Those who asked without them may be waiting for just these.
            return ask()
        shared = self._listings.setdefault(request.server, SharedAnswer())
        return shared.get((request.stage, *request.tasks), ask)

    def list_parcels(self, request: ListParcels) -> Listing | None:
        """List the parcels as the coordinator, once for all servers."""
        coordinator, stage = self.coordinator, request.stage
        self._manifests.add(request.manifests)
        manifests = self._manifests.find(request.tasks, 0.0 if request.manifests else self._peers.client.timeout)
        if manifests is None:
            return None
        selection = self._selection.get((stage, *request.tasks), lambda: coordinator.list_parcels(manifests, stage))
        return selection.listing(request.server)

    def own_selection(self, tasks: Sequence[TaskIds], manifests: Callable[[], list[Manifest]]) -> Selection:
        """What is read of these tasks' outputs, for readers that fetch for themselves. It orders nothing."""
        return self._own_selection.get((*tasks,), lambda: Selection(self.spec, manifests()))

    def inventory(self) -> list[str]:
        """The names of the parcels that this server has or awaits."""
        # In this order, a parcel that arrives meanwhile is in at least one of the lists.
        return [*self.state.awaited(), *self.store.parcels()]

    def start_transfers(self, order: StartTransfers) -> None:
        """Begin the order's transfers."""
        self._transfers.start(self.spec, order.groups, order.fetches)

    def spread(self, order: Spread) -> None:
        """Begin this server's part in a broadcast."""
        self._transfers.spread(self.spec, order)

    def store_range(self, request: StoreParcel) -> None:
        """Store a range of another server's parcel, and check the parcel after its last."""
        parcel, data = request.parcel, request.data
        assembly = Assembly(Demand(self.store, [parcel]), request.task)
        self.store.create()
        try:
            if request.spare:
                room.check_room_for_spare(self.store, 2 * parcel.size - request.offset)
            elif not request.offset:
                room.keep(self.store, [parcel.digest])
            assembly.write(request.offset, data)
        except OSError:
            assembly.discard()
            raise
        if request.offset + len(data) == parcel.size:
            assembly.conclude()
            if not self.store.has(parcel.digest):
                raise OSError("the parcel did not arrive whole")

    def halt(self) -> None:
        """Stop all transfers. A later job plans afresh from what the stores hold."""
        self._transfers.halt()
        self._coordinator, self._selection, self._listings = None, SharedAnswer(), {}

    def drop(self) -> None:
        """Stop all transfers, and delete the parcels."""
        self.halt()
        self.store.drop()
