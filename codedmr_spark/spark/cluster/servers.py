"""The servers of one application, as the driver knows them. It greets and probes again when the executors change."""

import logging
import random
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from pyspark import SparkContext

from codedmr_spark.errors import SettingsError
from codedmr_spark.exchange.agent.service import AgentConfig
from codedmr_spark.exchange.coordinator.planning import new_tag
from codedmr_spark.exchange.messages import Address, Channel, Stream
from codedmr_spark.exchange.multicast.datagrams import piece_size
from codedmr_spark.exchange.rpc.connection import Client
from codedmr_spark.spark.cluster import discovery
from codedmr_spark.spark.private import driver
from codedmr_spark.spark.private.rdds import ExecutorSlots
from codedmr_spark.spark.report import LeftToSpark
from codedmr_spark.spark.settings import VIRTUAL_SERVERS, NetworkSettings, Settings, is_local
from codedmr_spark.spark.tasks.local_agent import AgentLocator

_log = logging.getLogger(__name__)

_POOL = 128
_PORTS = range(20_000, 32_768)
_PROBE_SECONDS = 3.0
_REPROBE_SECONDS = 120.0


@dataclass(frozen=True)
class Servers:
    """Those that one shuffle uses."""

    roster: list[Address]
    pins: ExecutorSlots
    channel: Channel


def call_all(
    client: Client, agents: Sequence[Address], name: str, shuffle: int, *arguments: object, timeout: float | None = None
) -> list[Any]:
    """Each agent's answer to the same request, or the `OSError` in its place."""

    def call(agent: Address) -> Any:
        try:
            return client.call(agent, name, shuffle, *arguments, timeout=timeout)
        except OSError as error:
            return error

    with ThreadPoolExecutor(max(1, len(agents))) as pool:
        return list(pool.map(call, agents))


class Cluster:
    def __init__(self, sc: SparkContext, conf: Mapping[str, str]) -> None:
        self._sc, self._conf = sc, conf
        self._network = network = NetworkSettings.of(conf)
        config = AgentConfig(
            secrets.token_hex(32), network.interface, list(network.ports), float(network.rate), network.timeout
        )
        self.site = AgentLocator(config, virtual=is_local(conf["spark.master"]))
        self.client = Client(config.key, config.timeout)
        pool = min(_POOL, network.addresses.num_addresses)
        chance = random.SystemRandom()
        first = int(network.addresses[0]) + pool * chance.randrange(network.addresses.num_addresses // pool)
        self._channel = Channel(first, pool, chance.choice(config.port_range or _PORTS), 0, network.ttl, True)
        self._has_waited = False
        self._agents: dict[str, Address] = {}
        self._greeted: set[str] = set()
        self._servers: dict[tuple[str, ...], Servers] = {}
        self._probes: dict[tuple[Address, ...], tuple[float, str | None]] = {}

    def servers(self, settings: Settings) -> Servers:
        """Raises `LeftToSpark` if there are too few and that may pass, or `SettingsError` if it will not."""
        wanted = self._executors(settings)
        if not self._greeted >= wanted.keys():
            known = set() if self.site.virtual else self._greeted & self._agents.keys()
            missing = {key: wanted[key] for key in wanted if key not in known}
            self._agents.update(discovery.start_agents(self._sc, self.site, missing))
            self._greeted |= wanted.keys()
        chosen = tuple(sorted(wanted.keys() & self._agents.keys(), key=lambda key: (len(key), key)))[: settings.servers]
        if len(chosen) < settings.fewest_servers:
            self._greeted.clear()
            raise LeftToSpark(
                "too-few-executors", f"Only {len(chosen)} of {len(wanted)} executors were free to answer."
            )
        if chosen not in self._servers:
            self._servers = {key: kept for key, kept in self._servers.items() if wanted.keys() >= set(key)}
            roster = [self._agents[key] for key in chosen]
            self._servers[chosen] = Servers(
                roster, ExecutorSlots(self._sc, [wanted[key] for key in chosen]), self._fit(roster)
            )
        return self._servers[chosen]

    def multicast_problem(self, servers: Servers) -> str | None:
        """None if every agent hears a full-sized datagram from every other. A failure is tried again after a while."""
        key = tuple(servers.roster)
        probed_at, problem = self._probes.get(key, (0.0, "not probed"))
        if problem and (not probed_at or time.monotonic() - probed_at > _REPROBE_SECONDS):
            everyone = range(len(servers.roster))
            streams = [(k, [other for other in everyone if other != k], servers.channel.piece) for k in everyone]
            problem = self.trial(servers, streams, _PROBE_SECONDS)
            self._probes[key] = (time.monotonic(), problem)
            _log.info("Multicast between %d servers: %s", len(key), problem or "works")
        return problem

    def doubt_multicast(self) -> None:
        self._probes.clear()

    def trial(
        self, servers: Servers, streams: Iterable[tuple[int, list[int], int]], patience: float, limit: float = 30.0
    ) -> str | None:
        """Multicast zeros, as `(sender, receivers, bytes)` say and all at once. Return what went wrong, if anything."""
        tagged = [Stream(new_tag(), *stream) for stream in streams if stream[1]]
        answers = call_all(
            self.client, servers.roster, "trial", 0, servers.roster, servers.channel, tagged, patience, timeout=limit
        )
        for agent, answer in zip(servers.roster, answers):
            if answer is not True:
                return f"not every agent hears {agent.host}" + (f" ({answer})" if answer else "")
        return None

    def _executors(self, settings: Settings) -> dict[str, str | None]:
        """The location of each executor, by id."""
        dynamic = self._conf.get("spark.dynamicAllocation.enabled", "").lower() == "true"
        if self.site.virtual:
            count = settings.servers or VIRTUAL_SERVERS
            executors: dict[str, str | None] = {str(server): None for server in range(count)}
            found, remedy = f"a local master has {count} virtual servers", "raise servers"
        else:
            hosts = driver.executors(self._sc)
            if not self._has_waited:
                expected = discovery.expected_executors(self._conf)
                seconds = min(self._network.wait, 5.0) if dynamic else self._network.wait
                hosts = discovery.await_executors(self._sc, expected, settings.fewest_servers, seconds)
                self._has_waited = True
            executors = {key: discovery.location(key, host) for key, host in hosts.items()}
            count = len(executors)
            found, remedy = f"this application has {count} executor{'s' * (count != 1)}", "raise --num-executors"
        try:
            settings.check_fits(count, found, remedy)
        except SettingsError as error:
            # Executors that were lost, or are yet to be allocated, are no fault of the settings.
            if settings.lenient or dynamic or (not self.site.virtual and len(self._agents) >= settings.fewest_servers):
                raise LeftToSpark("too-few-executors", str(error)) from None
            raise
        return executors

    def _fit(self, roster: list[Address]) -> Channel:
        """Datagrams fit the smallest MTU. With all agents on one address, they never leave loopback."""
        mtus = call_all(self.client, roster, "mtu", 0, roster)
        for agent, mtu in zip(roster, mtus):
            if isinstance(mtu, OSError):
                self._greeted.clear()  # Only a task can start an agent whose supervisor has died.
                raise LeftToSpark(
                    "agents-unavailable",
                    f"The driver cannot reach the agent at {agent} ({mtu}). Open spark.codedmr.ports in the firewall.",
                )
        loopback = len({agent.host for agent in roster}) == 1 or any(agent.host.startswith("127.") for agent in roster)
        return self._channel._replace(piece=piece_size(min(mtus)), loopback=loopback)
