"""The servers of one application, as the driver knows them. They are found and probed again when executors change."""

import logging
import os
import random
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyspark import Accumulator, SparkContext

from codedmr_spark import fallbacks
from codedmr_spark.cluster import discovery, shipping
from codedmr_spark.cluster.kubernetes import Pods
from codedmr_spark.cluster.local_agent import AgentLocator
from codedmr_spark.cluster.threads import at_once
from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver
from codedmr_spark.jvm.pinning import ExecutorSlots
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.settings import PREFIX, VIRTUAL_SERVERS, NetworkSettings, Settings, encrypts, is_local, is_on
from codedmr_spark.transport.coordinator.planning import new_tag
from codedmr_spark.transport.messages import (
    NETWORK_TEST,
    Address,
    AgentConfig,
    Answer,
    Channel,
    GetMtu,
    InboxAddress,
    Request,
    Stream,
    TryMulticast,
)
from codedmr_spark.transport.multicast.datagrams import piece_size
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.zones import zone_of

_log = logging.getLogger(__name__)

_POOL, _LARGEST_POOL = 500, 2048
"""The most addresses that an application uses by default, which is Google Cloud's limit, and of a range that is set."""
NAME_ZONES = "Set CODEDMR_ZONE there, or spark.codedmr.zones."
_PORTS = range(20_000, 32_768)
_PROBE_SECONDS, _ZONES_PROBE_SECONDS, _TEST_SECONDS = 3.0, 1.5, 30.0
_RETRY_SECONDS, _REFUSAL_SECONDS = 30.0, 300.0
_NARROWER_MTUS = (8500, 1500, 1400, 1280)
"""Those of AWS's Transit Gateway, of Ethernet, and of tunnels."""
_REPROBE_SECONDS = 120.0


@dataclass
class Servers:
    """The servers that one shuffle uses: their agents, their executors, and how they multicast."""

    roster: list[Address]
    slots: ExecutorSlots
    channel: Channel
    """Its datagrams shrink if the probe finds a path that is narrower than the interfaces."""
    topology: Topology
    hosts: list[str]
    """Spark's name for each one's host."""
    zones: list[str | None]
    machines: list[str]
    """The name of each one's node under Kubernetes, and else its agent's address."""
    inboxes: list[InboxAddress]
    guard_problem: str | None = None
    """Why users' code cannot be guarded on some of them."""
    zones_problem: str | None = None
    """Why Kubernetes gave no zone for some of them."""

    @property
    def notes(self) -> list[str]:
        """What a report should say of these servers."""
        if self.channel.loopback:
            return ["All servers are on one host, so no network was involved."]
        lacking = sorted({machine for machine, zone in zip(self.machines, self.zones) if not zone})
        if not lacking and not self.topology.is_zoned:
            return [in_one_zone(self.zones[0])]
        if not lacking or not (any(self.zones) or self.zones_problem):
            return []
        outcome = "each counts as a zone of its own" if self.topology.is_zoned else "zones were not used"
        which = ", ".join(lacking) if any(self.zones) else "any executor"
        return [f"No zone is known for {which}, so {outcome}. {self.zones_problem or NAME_ZONES}"]


def in_one_zone(zone: str | None) -> str:
    """What to say of executors that share this zone."""
    return f"All executors are in one zone, {zone}, so no bytes cross zones and there are none to save."


class Extent(NamedTuple):
    """How many servers, hosts and cores an application has."""

    servers: int
    hosts: int
    cores: int


def call_all(
    client: Client, agents: Sequence[Address], request: Request[Answer], *, timeout: float | None = None
) -> list[Answer | OSError]:
    """Each agent's answer to the same request, or the `OSError` in its place."""

    def call(agent: Address) -> Answer | OSError:
        try:
            return client.call(agent, request, timeout=timeout)
        except OSError as error:
            _log.info("shuffle %d: %s did not answer %s: %r", request.shuffle, agent, type(request).__name__, error)
            return error

    return at_once(call, agents)


def _spread(hosts: Mapping[str, str | None]) -> tuple[str, ...]:
    """The executors by id, but with one of each host before the second of any."""
    seen, ranks = Counter[str | None](), {}
    for key in sorted(hosts, key=lambda key: (len(key), key)):
        ranks[key] = seen[hosts[key]]
        seen[hosts[key]] += 1
    return tuple(sorted(ranks, key=ranks.__getitem__))


class Cluster:
    """Finds an application's servers, and tests the multicast between them."""

    def __init__(self, sc: SparkContext, conf: Mapping[str, str], ledger: Accumulator[Any]) -> None:
        self._sc, self._conf = sc, conf
        self._network = network = NetworkSettings.of(conf)
        config = AgentConfig(
            secrets.token_hex(32),
            network.interface,
            list(network.ports),
            float(network.rate),
            network.timeout,
            network.trace,
            network.socketBuffer,
        )
        logs = os.path.join(network.logs, sc.applicationId) if network.logs else None
        key = BlockKey.generate(encrypts=encrypts(conf))
        self.locator = AgentLocator(config, key, is_local(conf["spark.master"]), logs, ledger)
        self.broadcast_key = secrets.token_bytes(32) if key.encrypts else None
        """Only JVMs are given it, and executors only inside tasks."""
        self.client = Client(config.key, config.timeout)
        pool = min(_LARGEST_POOL if PREFIX + "addresses" in conf else _POOL, network.addresses.num_addresses)
        chance = random.SystemRandom()
        first = int(network.addresses[0]) + pool * chance.randrange(network.addresses.num_addresses // pool)
        self._channel = Channel(first, pool, chance.choice(config.port_range or _PORTS), 0, network.ttl, True)
        self._pods = Pods(sc)
        self._has_waited = False
        self._counted: tuple[set[str], Extent] = set(), Extent(0, 0, 0)
        self._agents: dict[str, discovery.FoundAgent] = {}
        self._discovered: set[str] = set()
        """The executors that have been asked to start their agents, whether or not they were free to."""
        self._retry_at = 0.0
        self._refusal: tuple[float, tuple[str | None, str]] | None = None
        """Until when `install` takes it that executors cannot start agents, and why."""
        self._servers: dict[tuple[str, ...], Servers] = {}
        self._probes: dict[tuple[Address, ...], tuple[float, str | None]] = {}

    def servers(self, settings: Settings, *, for_python: bool = True) -> Servers:
        """The servers for these settings, with their agents running.

        If there are too few, it raises `LeftToSpark` where that may pass, and `SettingsError` where it will not.
        """
        hosts = self._executors(settings)
        wanted = {key: host and discovery.location(key, host) for key, host in hosts.items()}
        self.check_agents(settings)
        try:
            shipping.check_working_folder(self._sc)
            self._discover(hosts, for_python=for_python)
        except LeftToSpark as why:
            self._refusal = time.monotonic() + _REFUSAL_SECONDS, (why.code, why.message)
            raise
        machines = self._machines(hosts)
        chosen = _spread({key: machines[key] for key in hosts if key in self._agents})[: settings.servers]
        if len(chosen) < settings.fewest_servers:
            self._discovered.clear()
            problem = f"only {len(chosen)} of {len(wanted)} were free to answer."
            raise LeftToSpark(*fallbacks.TOO_FEW_EXECUTORS(problem=problem))
        if chosen not in self._servers:
            self._servers = {key: kept for key, kept in self._servers.items() if wanted.keys() >= set(key)}
            self._servers[chosen] = self._describe({key: wanted[key] for key in chosen}, hosts)
        return self._servers[chosen]

    def check_agents(self, settings: Settings) -> None:
        """Under `install`, raise `LeftToSpark` if executors have lately failed to start agents."""
        if settings.lenient and self._refusal and time.monotonic() < self._refusal[0]:
            raise LeftToSpark(*self._refusal[1])

    @property
    def has_agents(self) -> bool:
        """Whether any agents have been started."""
        return bool(self._agents)

    def extent(self, settings: Settings) -> Extent:
        """The application's size, found at once. An executor that is still expected counts as a host of its own."""
        if self.locator.virtual:
            count = settings.servers or VIRTUAL_SERVERS
            return Extent(count, 1, count)
        if (ids := driver.executor_ids(self._sc)) != self._counted[0]:
            hosts, cores = driver.executors(self._sc), driver.cores(self._sc)
            machines = set(self._machines(hosts).values())
            self._counted = ids, Extent(len(hosts), len(machines), sum(cores.get(key, 0) for key in hosts))
        live, hosts_known, cores_known = self._counted[1]
        count = max(live, discovery.expected_executors(self._conf) or 2)
        is_one_machine = self._conf["spark.master"].startswith("local")
        servers = min(count, settings.servers or count)
        sites = 1 if is_one_machine else min(servers, hosts_known + count - live)
        return Extent(servers, sites, max(servers, servers * cores_known // max(live, 1)))

    def only_zone(self) -> str | None:
        """The zone of all executors, if Kubernetes says that they have one and no more are expected."""
        if self.locator.virtual or self._network.zones or not self._conf["spark.master"].startswith("k8s"):
            return None
        hosts = driver.executors(self._sc)
        pods = self._pods.of(hosts)
        zones = {pods[host].zone if host in pods else None for host in hosts.values()}
        return (
            zones.pop() if len(zones) == 1 and len(hosts) >= (discovery.expected_executors(self._conf) or 1) else None
        )

    def multicast_problem(self, servers: Servers) -> str | None:
        """Why some agent does not hear a full datagram from another, or None. A failure is probed again later."""
        key = tuple(servers.roster)
        probed_at, problem = self._probes.get(key, (0.0, "not probed"))
        # Between zones it is the rule that none passes, and a probe that fails takes seconds.
        is_stale = time.monotonic() - probed_at > _REPROBE_SECONDS and not servers.topology.is_zoned
        if problem and (not probed_at or is_stale):
            smallest = min(servers.channel.piece, piece_size(_NARROWER_MTUS[-1]))
            problem = self._probe(servers, smallest, _ZONES_PROBE_SECONDS) if servers.topology.is_zoned else None
            problem = problem or (self._probe(servers, servers.channel.piece) and self._narrow(servers))
            self._probes[key] = (time.monotonic(), problem)
            _log.info("Multicast between %d servers: %s", len(key), problem or "works")
        return problem

    def doubt_multicast(self) -> None:
        """Forget what the probes found, so that the next shuffle probes again."""
        self._probes.clear()

    def try_multicast(
        self, servers: Servers, streams: Iterable[tuple[int, list[int], int]], patience: float
    ) -> str | None:
        """Multicast zeros, as `(sender, receivers, bytes)` say and all at once. Return what went wrong, if anything."""
        tagged = [Stream(new_tag(), *stream) for stream in streams if stream[1]]
        request = TryMulticast(NETWORK_TEST, servers.roster, servers.channel, tagged, patience)
        answers = call_all(self.client, servers.roster, request, timeout=_TEST_SECONDS)
        for agent, answer in zip(servers.roster, answers):
            if answer is not True:
                return f"not every agent hears {agent.host}" + (f" ({answer})" if answer else "")
        return None

    def _probe(self, servers: Servers, piece: int, patience: float = _PROBE_SECONDS) -> str | None:
        everyone = range(len(servers.roster))
        streams = [(k, [other for other in everyone if other != k], piece) for k in everyone]
        sized = replace(servers, channel=servers.channel._replace(piece=piece))
        return self.try_multicast(sized, streams, patience)

    def _narrow(self, servers: Servers) -> str | None:
        """Find the largest datagram that passes, now that a full one has not. Return the problem if none does."""
        full = servers.channel.piece
        *larger, smallest = [piece for piece in map(piece_size, _NARROWER_MTUS) if piece < full] or [full]
        if problem := self._probe(servers, smallest):
            return problem
        piece = next((piece for piece in larger if not self._probe(servers, piece)), smallest)
        _log.info("Datagrams of %d bytes do not pass, so they will carry %d.", full, piece)
        servers.channel = servers.channel._replace(piece=piece)
        return None

    def _machines(self, hosts: Mapping[str, str | None]) -> dict[str, str | None]:
        """Each executor's node under Kubernetes, and else its host."""
        pods = self._pods.of({key: host for key, host in hosts.items() if host})
        return {key: pods[host].node if host in pods else host for key, host in hosts.items()}

    def _discover(self, hosts: Mapping[str, str | None], *, for_python: bool) -> None:
        """Start the agents of new executors. Those that were busy are asked again, now and then."""
        known = self._discovered & self._agents.keys()
        missing = {key: host for key, host in hosts.items() if key not in known}
        if missing and (missing.keys() - self._discovered or time.monotonic() > self._retry_at):
            # A virtual server is known by its task's number, so all of them are asked.
            self._agents.update(
                discovery.start_agents(
                    self._sc,
                    self.locator,
                    hosts if self.locator.virtual else missing,
                    self.broadcast_key,
                    for_python=for_python,
                )
            )
            self._discovered |= hosts.keys()
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _executors(self, settings: Settings) -> dict[str, str | None]:
        """The host of each executor, by id. A virtual server has none."""
        dynamic = is_on(self._conf, "spark.dynamicAllocation.enabled")
        if self.locator.virtual:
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
            executors = dict(hosts)
            count = len(executors)
            found, remedy = f"this application has {count} executor{'s' * (count != 1)}", "raise --num-executors"
        try:
            settings.check_fits(count, found, remedy)
        except SettingsError as error:
            # Executors that were lost, are slow to start or are yet to be allocated are no fault of the settings.
            asked_for = max(len(self._agents), discovery.expected_executors(self._conf) or 0)
            if settings.lenient or dynamic or (not self.locator.virtual and asked_for >= settings.fewest_servers):
                raise LeftToSpark(*fallbacks.TOO_FEW_EXECUTORS(problem=error)) from None
            raise
        return executors

    def _describe(self, locations: Mapping[str, str | None], hosts: Mapping[str, str | None]) -> Servers:
        """A zone comes from the setting, else the executor's environment, else its node, else Spark's rack."""
        roster, names = [self._agents[key].address for key in locations], [hosts[key] or "" for key in locations]
        channel, cores = self._channel_for(roster), driver.cores(self._sc)
        pods = self._pods.of(dict(zip(locations, names)))
        zones = [
            zone_of(self._network.zones, agent.host)
            or self._agents[key].zone
            or (pods[name].zone if name in pods else driver.rack(self._sc, name))
            for key, agent, name in zip(locations, roster, names)
        ]
        machines = [pods[name].node if name in pods else agent.host for agent, name in zip(roster, names)]
        places = [""] * len(roster) if channel.loopback else machines
        topology = Topology.of(places, zones, [cores.get(key) or 1 for key in locations])
        inboxes = [self._agents[key].inbox for key in locations]
        no_guard = next(filter(None, (self._agents[key].guard_problem for key in locations)), None)
        no_zone = self._pods.why_no_zone([name for name, zone in zip(names, zones) if not zone])
        slots = ExecutorSlots(self._sc, list(locations.values()), self.broadcast_key)
        return Servers(roster, slots, channel, topology, names, zones, machines, inboxes, no_guard, no_zone)

    def _channel_for(self, roster: list[Address]) -> Channel:
        """Datagrams fit the smallest MTU. With all agents on one address, they never leave loopback."""
        mtus = []
        for agent, mtu in zip(roster, call_all(self.client, roster, GetMtu(NETWORK_TEST, roster))):
            if isinstance(mtu, OSError):
                self._discovered.clear()  # Only a task can start an agent whose supervisor has died.
                raise LeftToSpark(*fallbacks.AGENTS_UNAVAILABLE(problem=f"the driver cannot reach {agent} ({mtu})"))
            mtus.append(mtu)
        loopback = len({agent.host for agent in roster}) == 1 or any(agent.host.startswith("127.") for agent in roster)
        return self._channel._replace(piece=piece_size(min(self._network.mtu or max(mtus), *mtus)), loopback=loopback)
