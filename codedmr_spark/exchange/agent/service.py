"""The agent: every request that it serves.

A request is a name, a shuffle's number and arguments, which are parsed by the handler's annotations. Tasks talk to
their own server's agent, which passes on what the lead must know.
"""

import json
import threading
import time
from collections.abc import Callable, Container
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, get_type_hints

from codedmr_spark.exchange.agent.transfer_state import TransferState
from codedmr_spark.exchange.agent.transfers import Transfers
from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.coordinator import Coordinator, Decision, Inventory
from codedmr_spark.exchange.messages import (
    Address,
    Channel,
    Counters,
    Digest,
    Fallback,
    FetchOrder,
    GroupOrder,
    Malformed,
    Manifest,
    ShuffleSpec,
    Stream,
    VersionChoice,
    digest_of,
    parse,
)
from codedmr_spark.exchange.multicast.congestion import Pacer
from codedmr_spark.exchange.multicast.loop import MulticastLoop
from codedmr_spark.exchange.multicast.sockets import path_mtu
from codedmr_spark.exchange.rpc.connection import MAX_PAYLOAD_BYTES, Client
from codedmr_spark.exchange.rpc.peers import Peers
from codedmr_spark.exchange.storage.store import ShuffleStore

ZEROS = Digest("0" * 32)
"""An endless parcel that every agent has, for measuring the network."""

_PIN = "pin.json"
_WAIT_SECONDS = 1.0

Handler = TypeVar("Handler", bound=Callable[..., object])
_HANDLERS: dict[str, tuple[Callable[..., object], list[Any]]] = {}


def _request(handler: Handler) -> Handler:
    shapes = [shape for name, shape in get_type_hints(handler).items() if name != "return"]
    _HANDLERS[handler.__name__] = (handler, shapes)
    return handler


class AgentConfig(NamedTuple):
    """What all of an application's agents share. `ports` is empty, or the first and last of a range."""

    secret: str
    interface: str
    ports: list[int]
    rate: float
    timeout: float

    def __repr__(self) -> str:
        return "AgentConfig(...)"

    @property
    def key(self) -> bytes:
        return bytes.fromhex(self.secret)

    @property
    def port_range(self) -> range:
        return range(self.ports[0], self.ports[1] + 1) if self.ports else range(0)


class _Once:
    """Remembers the latest decision for each shuffle, so that reducers who bring the same manifests share it."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}
        self._latest: dict[int, tuple[object, Any]] = {}

    def get(self, shuffle: int, manifests: list[Manifest], stage: int, decide: Callable[[], Any]) -> Any:
        key = (stage, digest_of(json.dumps(sorted(manifests)).encode()))
        with self._locks.setdefault(shuffle, threading.Lock()):
            known, decision = self._latest.get(shuffle, (None, None))
            if known != key:
                decision = decide()
                self._latest[shuffle] = (key, decision)
            return decision

    def forget(self, shuffle: int) -> None:
        self._locks.pop(shuffle, None)
        self._latest.pop(shuffle, None)


class Agent:
    def __init__(self, me: Address, store: str, config: AgentConfig, inherited: Container[str] = ()) -> None:
        self.ledger = TransferState(inherited)
        self._store = store
        self._timeout = config.timeout
        self._pacer = Pacer(config.rate)
        self._client = Client(config.key, config.timeout, self.ledger.count)
        self._peers = Peers(me, self._client)
        self._pump = MulticastLoop(me, config.key, config.port_range, self._pacer, self.ledger.count)
        self._transfers = Transfers(me, store, self._client, self.ledger, self._pump)
        self._lead = Coordinator(self._peers)
        self._notices = ThreadPoolExecutor(1, "notice")
        self._asked, self._decided = _Once(), _Once()
        self._pins: dict[int, VersionChoice] = {}

    def handle(self, request: object) -> object:
        if type(request) is not list or not request or type(request[0]) is not str or request[0] not in _HANDLERS:
            raise Malformed("unknown request")
        handler, shapes = _HANDLERS[request[0]]
        if len(request) != len(shapes) + 1:
            raise Malformed("wrong number of arguments")
        return handler(self, *map(parse, shapes, request[1:]))

    # From this server's tasks

    @_request
    def announce(self, shuffle: int, spec: ShuffleSpec, manifest: Manifest) -> None:
        self.ledger.open(shuffle)
        self._notices.submit(self._peers.call_lead, spec.roster, "mapped", shuffle, spec, manifest)

    @_request
    def is_needless(self, shuffle: int, spec: ShuffleSpec, split: int, turn: int) -> bool:
        """Whether enough other replicas of a split have finished, on distinct servers that answer now."""
        finishers = parse(list[Manifest], self._peers.call_lead(spec.roster, "finishers", shuffle, split))
        agents = {manifest.agent for manifest in finishers}
        if len(agents) < spec.redundancy or any(manifest.turn == turn for manifest in finishers):
            return False
        answers = [self._peers.post(agent, "counters", shuffle) for agent in agents]
        return sum(answer.exception() is None for answer in answers) >= spec.redundancy

    @_request
    def prepare(self, shuffle: int, spec: ShuffleSpec, manifests: list[Manifest], stage: int) -> Any:
        self.ledger.open(shuffle)
        arguments = (spec.roster, "decide", shuffle, spec, manifests, stage)
        return self._asked.get(
            shuffle, manifests, stage, lambda: self._peers.call_lead(*arguments, timeout=4 * self._timeout)
        )

    @_request
    def wait(self, shuffle: int, digest: Digest) -> tuple[bool, Fallback | None]:
        return self.ledger.wait(shuffle, digest, _WAIT_SECONDS)

    # To the lead

    @_request
    def mapped(self, shuffle: int, spec: ShuffleSpec, manifest: Manifest) -> None:
        self.ledger.open(shuffle)
        self._lead.mapped(spec, manifest)

    @_request
    def finishers(self, shuffle: int, split: int) -> list[Manifest]:
        return self._lead.finishers(shuffle, split)

    @_request
    def decide(self, shuffle: int, spec: ShuffleSpec, manifests: list[Manifest], stage: int) -> Decision:
        decision: Decision = self._decided.get(
            shuffle, manifests, stage, lambda: self._lead.decide(spec, manifests, stage)
        )
        return decision

    # From other agents

    @_request
    def survey(self, shuffle: int) -> Inventory:
        shelf = ShuffleStore(self._store, shuffle)
        pin = self._pins.get(shuffle)
        if pin is None:
            with suppress(OSError, ValueError), open(shelf.path(_PIN), "rb") as file:
                pin = parse(VersionChoice, json.load(file))
        # In this order, a parcel that arrives meanwhile is in at least one of the lists.
        return Inventory(pin, [*self.ledger.awaited(shuffle), *shelf.parcels()])

    @_request
    def order(
        self,
        shuffle: int,
        spec: ShuffleSpec,
        pin: VersionChoice | None,
        groups: list[GroupOrder],
        fetches: list[FetchOrder],
    ) -> None:
        if pin and versions.latest([pin, self._pins.get(shuffle)]) is pin:
            self._pins[shuffle] = pin
            with suppress(OSError):
                ShuffleStore(self._store, shuffle).save(_PIN, json.dumps(pin).encode())
        self._transfers.start(spec, groups, fetches)

    @_request
    def sending(self, shuffle: int, tags: list[int], receiver: Address) -> list[int]:
        return self._pump.still_sending(tags, receiver)

    @_request
    def read(self, shuffle: int, digest: Digest, offset: int, size: int) -> bytes:
        """The start of the range: all of it, unless that would take long under the rate cap."""
        if not 0 < size <= MAX_PAYLOAD_BYTES:
            raise Malformed("the range is empty or over the size limit")
        if self._pacer.rate:
            size = min(size, max(1024, int(self._pacer.rate / 20)))
        data = bytes(size) if digest == ZEROS else ShuffleStore(self._store, shuffle).read(digest, offset, size)
        time.sleep(self._pacer.charge(size))
        self.ledger.open(shuffle)
        self.ledger.count(shuffle, 0, size)
        return data

    # From the driver

    @_request
    def counters(self, shuffle: int) -> Counters:
        return self.ledger.counters(shuffle)

    @_request
    def halt(self, shuffle: int) -> Counters:
        self._transfers.halt(shuffle)
        for keeper in self._lead, self._asked, self._decided:
            keeper.forget(shuffle)
        return self.counters(shuffle)

    @_request
    def drop(self, shuffle: int) -> Counters:
        counters = self.halt(shuffle)
        self.ledger.close(shuffle)
        self._pins.pop(shuffle, None)
        ShuffleStore(self._store, shuffle).drop()
        return counters

    @_request
    def mtu(self, shuffle: int, roster: list[Address]) -> int:
        return min(path_mtu(agent.host) for agent in roster)

    @_request
    def trial(
        self, shuffle: int, roster: list[Address], channel: Channel, streams: list[Stream], timeout: float
    ) -> bool:
        self.ledger.open(shuffle)
        return self._transfers.trial(shuffle, roster, channel, streams, timeout)

    @_request
    def pull(self, shuffle: int, holder: Address, seconds: float) -> int:
        """How many zeros can be fetched in so many seconds, as a test of TCP."""
        self._client.call(holder, "read", shuffle, ZEROS, 0, 1)
        size, total, now = 8 << 10, 0, time.monotonic()
        deadline = now + seconds
        while now < deadline:
            asked_at, count = now, len(self._client.call(holder, "read", shuffle, ZEROS, 0, size))
            now = time.monotonic()
            total += count if now < deadline else int(count * (deadline - asked_at) / (now - asked_at))
            if now - asked_at < seconds / 32:
                size = min(2 * size, MAX_PAYLOAD_BYTES)
        return total
