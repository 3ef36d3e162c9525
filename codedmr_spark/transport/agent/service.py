"""The agent, with one method for each request of `messages`.

Tasks talk to their own server's agent, which passes on what the coordinator must know.
"""

import logging
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import singledispatchmethod
from typing import Any

from msgspec.structs import astuple

from codedmr_spark.transport import messages
from codedmr_spark.transport.agent import broadcasts, probes
from codedmr_spark.transport.agent.announcer import Announcer
from codedmr_spark.transport.agent.desk import Caller
from codedmr_spark.transport.agent.running_shuffle import RunningShuffle
from codedmr_spark.transport.agent.silence import watch_silent_senders
from codedmr_spark.transport.agent.slices import ReadSlice, SliceServer
from codedmr_spark.transport.agent.transfers import Transports
from codedmr_spark.transport.encoding import Malformed
from codedmr_spark.transport.interfaces import path_mtu
from codedmr_spark.transport.messages import ZEROS, Address, AgentConfig, Counters, Request
from codedmr_spark.transport.multicast.congestion import Pacer
from codedmr_spark.transport.multicast.loop import MulticastLoop
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.rpc.connection import MAX_PAYLOAD_BYTES
from codedmr_spark.transport.rpc.peers import Peers
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

_FETCHERS = 4
_REMEMBERED_DROPS = 1024
_WAIT_SECONDS = 1.0


class Agent:
    """Carries the data of one server's shuffles."""

    def __init__(self, me: Address, store: str, config: AgentConfig, inherited: Container[str] = ()) -> None:
        """`inherited` names the shuffles that an earlier run of this agent had begun."""
        self._store, self._inherited, self._run = store, inherited, f"{secrets.randbits(64):x}"
        self._shuffles: dict[int, RunningShuffle] = {}
        self._dropped: deque[int] = deque(maxlen=_REMEMBERED_DROPS)
        """Lets no late order bring a shuffle back."""
        self._lock = threading.Lock()
        self._is_short = False
        self._pacer = Pacer(config.rate)
        self._peers = Peers(me, Client(config.key, config.timeout, self.count))
        self._multicast = MulticastLoop(me, config, self._pacer, self.count)
        fetchers, checker = ThreadPoolExecutor(_FETCHERS, "fetch"), ThreadPoolExecutor(1, "check")
        self._transports = Transports(self._peers, self._multicast, fetchers, checker)
        self._announcer = Announcer(self._peers)
        threading.Thread(target=watch_silent_senders, args=(self._multicast, self._peers), daemon=True).start()

    def count(self, shuffle: int, hosts: Iterable[str], wire_bytes: int, payload_bytes: int) -> None:
        """Add to what has been sent to these hosts for a shuffle, if it is running here."""
        if running := self._shuffles.get(shuffle):
            running.count(hosts, wire_bytes, payload_bytes)

    def tidy(self) -> None:
        """Delete what late tasks have stored of dropped shuffles, and all spares when the disk has run short."""
        for name in filter(str.isdecimal, os.listdir(self._store)):
            with self._lock:
                is_dropped = int(name) in self._dropped
            if is_dropped:
                ShuffleStore(self._store, int(name)).drop()
        was_short, self._is_short = self._is_short, room.is_short(self._store)
        if self._is_short and not was_short:
            room.delete_spares(self._store)

    @singledispatchmethod
    def handle(self, request: Request[Any]) -> object:
        """Serve a request, and return its answer."""
        raise Malformed("unknown request")

    def serve_desk(self, request: Request[Any] | ReadSlice, caller: Caller) -> object:
        """Serve a task of the executor's JVM."""
        if not isinstance(request, ReadSlice):
            return self.handle(request)
        SliceServer(request, self._running(request), self._peers, caller).serve()
        return None

    def _running(self, request: Request[Any] | ReadSlice) -> RunningShuffle:
        with self._lock:
            if (number := request.shuffle) not in self._shuffles:
                if number in self._dropped:
                    raise FileNotFoundError("the shuffle has been dropped")
                store = ShuffleStore(self._store, number)
                self._shuffles[number] = RunningShuffle(number, store, self._transports, self._nothing_sent(number))
            return self._shuffles[number]

    def _nothing_sent(self, shuffle: int) -> Counters:
        return Counters(self._run, 0, 0, 0.0, 0.0, restarted=str(shuffle) in self._inherited)

    @handle.register
    def _register(self, request: messages.Register) -> None:
        self._running(request).register(request.spec)

    @handle.register
    def _announce_replica(self, request: messages.AnnounceReplica) -> None:
        self._announcer.add(self._running(request).spec, request.manifest)

    @handle.register
    def _is_replica_needless(self, request: messages.IsReplicaNeedless) -> bool:
        return self._running(request).is_needless(request.split, request.turn)

    @handle.register
    def _time_first_replica(self, request: messages.TimeFirstReplica) -> float | None:
        finished = self._running(request).finished_replicas(request.split)
        return next((max(0.0, each.ended - each.started) for each in finished if not each.turn), None)

    @handle.register
    def _prepare_reduce(self, request: messages.PrepareReduce) -> messages.Listing | None:
        return self._running(request).prepare_reduce(messages.ListParcels(*astuple(request)))

    @handle.register
    def _await_parcel(self, request: messages.AwaitParcel) -> messages.ParcelStatus:
        return self._running(request).state.wait(request.digest, _WAIT_SECONDS)

    @handle.register
    def _store_parcel(self, request: messages.StoreParcel) -> None:
        self._running(request).store_range(request)

    @handle.register
    def _record_replicas(self, request: messages.RecordReplicas) -> None:
        self._running(request).record(request.manifests)

    @handle.register
    def _list_replicas(self, request: messages.ListReplicas) -> list[messages.Manifest]:
        return self._running(request).coordinator.replicas_of(request.split)

    @handle.register
    def _list_parcels(self, request: messages.ListParcels) -> messages.Listing | None:
        return self._running(request).list_parcels(request)

    @handle.register
    def _take_inventory(self, request: messages.TakeInventory) -> list[str]:
        return self._running(request).inventory()

    @handle.register
    def _start_transfers(self, request: messages.StartTransfers) -> None:
        self._running(request).start_transfers(request)

    @handle.register
    def _still_sending(self, request: messages.StillSending) -> list[int]:
        return self._multicast.still_sending(request.tags, request.receiver)

    @handle.register
    def _read_parcel(self, request: messages.ReadParcel) -> bytes | messages.FileRange:
        if not 0 < (size := request.size) <= MAX_PAYLOAD_BYTES:
            raise Malformed("the range is empty or over the size limit")
        if self._pacer.rate:
            size = min(size, max(1024, int(self._pacer.rate / 20)))
        store = self._running(request).store
        time.sleep(self._pacer.charge(size))
        return bytes(size) if request.digest == ZEROS else store.open_range(request.digest, request.offset, size)

    @handle.register
    def _get_counters(self, request: messages.GetCounters) -> Counters:
        running = self._shuffles.get(request.shuffle)
        return running.state.counters if running else self._nothing_sent(request.shuffle)

    @handle.register
    def _halt(self, request: messages.Halt) -> Counters:
        running = self._running(request)
        running.halt()
        return running.state.counters

    @handle.register
    def _clear(self, request: messages.Clear) -> Counters:
        running = self._running(request)
        running.drop()
        return running.state.counters

    @handle.register
    def _drop(self, request: messages.Drop) -> Counters:
        running = self._running(request)
        with self._lock:
            self._dropped.append(request.shuffle)
        running.drop()
        self._shuffles.pop(request.shuffle, None)
        counters = running.state.counters
        _log.info("shuffle %d: dropped, after %d bytes on the wire", request.shuffle, counters.wire_bytes)
        return counters

    @handle.register
    def _spread(self, request: messages.Spread) -> None:
        self._running(request).spread(request)

    @handle.register
    def _hand_over(self, request: messages.HandOver) -> None:
        broadcasts.hand_over(request, self._running(request).store, self._peers.client.timeout)

    @handle.register
    def _get_mtu(self, request: messages.GetMtu) -> int:
        return min(path_mtu(agent.host) for agent in request.roster)

    @handle.register
    def _get_socket_buffer(self, request: messages.GetSocketBuffer) -> int:
        return self._multicast.buffer_bytes

    @handle.register
    def _try_multicast(self, request: messages.TryMulticast) -> bool:
        return probes.try_multicast(request, self._peers.me, self._multicast)

    @handle.register
    def _time_fetching(self, request: messages.TimeFetching) -> tuple[int, float]:
        return probes.time_fetching(request, self._peers.client)
