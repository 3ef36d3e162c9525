"""All that an agent holds of one shuffle. Once this object is dropped, nothing of the shuffle is left."""

import json
import logging
import os
import threading
from collections.abc import Callable, Iterable

from codedmr_spark.exchange.agent.transfer_state import TransferState
from codedmr_spark.exchange.agent.transfers import Transfers, Transports
from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.coordinator import Coordinator
from codedmr_spark.exchange.coordinator.manifests import KnownManifests, digest_of_all
from codedmr_spark.exchange.logs import tolerating
from codedmr_spark.exchange.messages import (
    Counters,
    Decide,
    DecideByDigest,
    Decision,
    Digest,
    GetCounters,
    Inventory,
    ListReplicas,
    Manifest,
    ShuffleSpec,
    StartTransfers,
    UnknownShuffle,
    VersionChoice,
)
from codedmr_spark.exchange.parsing import parse
from codedmr_spark.exchange.rpc.client import Refused
from codedmr_spark.exchange.storage.store import ShuffleStore
from codedmr_spark.scheme.topology import Distance

_log = logging.getLogger(__name__)

_CHOICE_FILE = "versions.json"
_DECIDING_TIMEOUTS = 4


class _Attempt:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.outcome: Decision | OSError | None = None


class _SharedDecision:
    """The latest decision, which all reducers of a stage that bring the same manifests get.

    A refusal may take several timeouts, so all who were waiting for it get it too. Those who come later ask again, and
    those who bring other manifests do not wait for it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._attempts: dict[tuple[int, Digest], _Attempt] = {}

    def get(self, digest: Digest, stage: int, decide: Callable[[], Decision]) -> Decision:
        with self._lock:
            attempt = self._attempts.setdefault((stage, digest), _Attempt())
        with attempt.lock:
            if attempt.outcome is None:
                try:
                    attempt.outcome = decide()
                except (versions.TooFewServers, Refused) as refusal:
                    attempt.outcome = refusal
                with self._lock:
                    latest = attempt if isinstance(attempt.outcome, Decision) else None
                    kept = self._attempts.items()
                    self._attempts = {key: each for key, each in kept if each.outcome is None or each is latest}
            if isinstance(attempt.outcome, OSError):
                raise attempt.outcome
            return attempt.outcome


class RunningShuffle:
    """One shuffle's parcels, transfers and chosen versions on this server, and its coordinator if that is here."""

    def __init__(self, number: int, store: ShuffleStore, transports: Transports, counters: Counters) -> None:
        self.store = store
        self.state = TransferState(counters)
        self._number = number
        self._peers = transports.peers
        self._transfers = Transfers(number, store, self.state, transports)
        self._lock, self._choosing = threading.Lock(), threading.Lock()
        self._spec: ShuffleSpec | None = None
        self._choice: VersionChoice | None = None
        self._coordinator: Coordinator | None = None
        self._manifests = KnownManifests()
        self._from_coordinator, self._as_coordinator = _SharedDecision(), _SharedDecision()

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
        self._spec = spec

    def count(self, hosts: Iterable[str], wire_bytes: int, payload_bytes: int) -> None:
        """Add to what has been sent, unless it stayed on this host. A host with no server is in no known zone."""
        spec = self._spec
        distances = {spec.distance(self._peers.me.host, host) if spec else None for host in hosts}
        if distances != {Distance.SAME_HOST}:
            self.state.count(wire_bytes, payload_bytes, crossing=Distance.OTHER_ZONE in distances)

    def is_needless(self, split: int, turn: int) -> bool:
        """Whether enough other replicas of a split have finished, on distinct servers that answer now."""
        spec = self.spec
        finished = self._peers.call_coordinator(spec, ListReplicas(self._number, split))
        agents = {manifest.agent for manifest in finished}
        if len(agents) < spec.redundancy or any(manifest.turn == turn for manifest in finished):
            return False
        return len(self._peers.ask_all(spec, dict.fromkeys(agents, GetCounters(self._number)))) >= spec.redundancy

    def prepare_reduce(self, manifests: list[Manifest], stage: int) -> Decision:
        """Ask the coordinator for its decision, once for all of this server's reducers."""
        spec, digest = self.spec, digest_of_all(manifests)
        timeout = _DECIDING_TIMEOUTS * self._peers.client.timeout

        def ask() -> Decision:
            if self._peers.me == spec.roster[0]:
                self._manifests.add(digest, manifests)
            brief, full = DecideByDigest(self._number, digest, stage), Decide(self._number, manifests, stage)
            return self._peers.ask_coordinator(spec, brief, full, timeout)

        return self._from_coordinator.get(digest, stage, ask)

    def decide_by_digest(self, digest: Digest, stage: int) -> Decision | None:
        """Decide as the coordinator, unless the manifests with this digest must first be sent."""
        coordinator = self.coordinator
        if (manifests := self._manifests.find(digest, coordinator.recorded, self._peers.client.timeout / 2)) is None:
            return None
        return self._as_coordinator.get(digest, stage, lambda: coordinator.decide(manifests, stage))

    def decide(self, manifests: list[Manifest], stage: int) -> Decision:
        """Decide as the coordinator, once for all servers."""
        self._manifests.add(digest := digest_of_all(manifests), manifests)
        return self._as_coordinator.get(digest, stage, lambda: self.coordinator.decide(manifests, stage))

    def inventory(self) -> Inventory:
        """What this server has or awaits."""
        # In this order, a parcel that arrives meanwhile is in at least one of the lists.
        return Inventory(self._keep(None), [*self.state.awaited(), *self.store.parcels()])

    def start_transfers(self, order: StartTransfers) -> VersionChoice | None:
        """Begin the order's transfers, and return the choice of versions that follows from its own and this agent's."""
        spec, choice = self.spec, self._keep(order.choice)
        self._transfers.start(spec, order.groups, order.fetches)
        return choice

    def halt(self) -> None:
        """Stop all transfers. A later job plans afresh from what the stores hold."""
        self._transfers.halt()
        self._coordinator, self._manifests = None, KnownManifests()
        self._from_coordinator, self._as_coordinator = _SharedDecision(), _SharedDecision()

    def drop(self) -> None:
        """Stop all transfers, and delete the parcels."""
        self.halt()
        self.store.drop()

    def _keep(self, offered: VersionChoice | None) -> VersionChoice | None:
        """Join a choice to the one kept here, which after a restart comes from the store, and return the result."""
        with self._choosing:
            if self._choice is None and os.path.exists(path := self.store.path(_CHOICE_FILE)):
                what = f"shuffle {self._number}: the chosen versions cannot be read"
                with tolerating((OSError, ValueError), _log, what), open(path, "rb") as file:
                    self._choice = parse(VersionChoice, json.load(file))
            if (choice := versions.latest([self._choice, offered])) != self._choice:
                self._choice = choice
                with tolerating(OSError, _log, f"shuffle {self._number}: the chosen versions cannot be saved"):
                    self.store.save(_CHOICE_FILE, json.dumps(choice).encode())
            return choice
