"""Real agents, on loopback."""

import ipaddress
import os
import random
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

from codedmr_spark.scheme.placement import Placement
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.agent import launch
from codedmr_spark.transport.coordinator.manifests import task_ids
from codedmr_spark.transport.interfaces import bound
from codedmr_spark.transport.messages import (
    ZEROS,
    Address,
    AgentConfig,
    AwaitParcel,
    Channel,
    Drop,
    FetchOrder,
    GetCounters,
    GroupOrder,
    Halt,
    Manifest,
    ParcelRef,
    PrepareReduce,
    ReadParcel,
    ShuffleSpec,
    StartTransfers,
    Stream,
    TryMulticast,
)
from codedmr_spark.transport.multicast.datagrams import HEAD, OVERHEAD, POLL
from codedmr_spark.transport.multicast.sockets import Transmitter, joined
from codedmr_spark.transport.rpc.client import Client, Refused
from codedmr_spark.transport.storage.checks import Damaged
from codedmr_spark.transport.storage.fetch import download, local_block, remote_blocks
from codedmr_spark.transport.storage.parcels import Index, ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore

import support

HOST = "127.0.0.1"
GROUP = "239.255.201.9"
PORTS = range(28_100, 28_200)
RATE = 4e6
SERVERS = 3
PLACEMENT = Placement([[1, 2], [2, 0], [0, 1]], [0, 1, 2])


class Host:
    """A store with its agent, whose owner stands for an executor."""

    def __init__(self, store, config, others=()):
        self.store, self.config, self.others = str(store), config, others
        self.owner = subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE)
        self.address = self.ensure()

    def ensure(self):
        address = launch.ensure_agent(self.store, HOST, self.owner.pid, self.config, others=self.others)
        self.supervisor = psutil.Process(launch._children[-1].pid)
        return address

    @property
    def agent(self):
        return support.eventually(self.supervisor.children)[0]

    def end(self):
        self.owner.kill()
        self.owner.communicate()
        support.eventually(lambda: not os.path.exists(self.store))


def config_with(timeout):
    return AgentConfig(os.urandom(32).hex(), "", [PORTS[0], PORTS[-1]], RATE, timeout)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    config = config_with(30.0)
    started = [Host(tmp_path_factory.mktemp("host") / "store", config) for _ in range(SERVERS)]
    yield started
    with ThreadPoolExecutor() as pool:
        list(pool.map(Host.end, started))


@pytest.fixture
def client(hosts):
    with closing(Client(hosts[0].config.key, 60.0)) as client:
        yield client


@pytest.fixture
def channel():
    with bound(socket.SOCK_DGRAM, HOST, ()) as sock:
        return Channel(int(ipaddress.IPv4Address(GROUP)), 1, sock.getsockname()[1], 1460, 3, True)


def block(split, partition):
    return random.Random(split * SERVERS + partition).randbytes(200_000)


def mapped(host, shuffle, split, turn=0):
    with closing(ReplicaWriter(ShuffleStore(host.store, shuffle), split, [[k] for k in range(SERVERS)])) as writer:
        for partition in range(SERVERS):
            writer.add(partition, block(split, partition))
        digests, sizes = zip(*writer.finish())
    return Manifest(split, turn, 2 * split + turn, host.address, list(sizes), list(digests), 0.0, 0.0)


def spec_of(hosts, shuffle, channel):
    return ShuffleSpec(
        shuffle,
        [host.address for host in hosts],
        "combinatorial",
        2,
        2,
        PLACEMENT,
        "multicast",
        channel,
        Topology.flat(SERVERS),
    )


def exchange(hosts, client, shuffle, channel):
    """Server k lacks split k. Check that it gets its block of that, and return the payload bytes that were sent."""
    manifests = [mapped(hosts[(n + 1 + turn) % SERVERS], shuffle, n, turn) for n in range(SERVERS) for turn in (0, 1)]
    client.call(
        hosts[0].address,
        PrepareReduce(shuffle, task_ids(manifests), 1, 0, manifests),
        spec=spec_of(hosts, shuffle, channel),
    )
    for k, host in enumerate(hosts):
        digest = manifests[2 * k].digests[k]
        assert outcome(client, host, shuffle, digest) is None
        file, size = local_block(ShuffleStore(host.store, shuffle), Index(k, k, [k]), digest, k)
        assert file.read(size) == block(k, k)
    return sum(client.call(host.address, GetCounters(shuffle)).coded_bytes for host in hosts)


def outcome(client, host, shuffle, digest):
    """Why the parcel failed, once it is no longer awaited."""
    support.eventually(lambda: not client.call(host.address, AwaitParcel(shuffle, digest))[0])
    return client.call(host.address, AwaitParcel(shuffle, digest))[1]


def test_exchange_sends_half_of_what_is_lacking_among_stray_datagrams(hosts, client, channel):
    chance = random.Random(1)
    with ThreadPoolExecutor(1) as pool, closing((stranger := Transmitter(HOST, (), 0)).sock):
        sent = pool.submit(exchange, hosts, client, 1, channel)
        while not sent.done():
            ports = [each.laddr for host in hosts for each in host.agent.net_connections("udp4")]
            for target in ports:
                poll = HEAD.pack(chance.getrandbits(62), POLL) + bytes(16)
                for stray in b"", poll, chance.randbytes(chance.choice([5, 12, 30, 1472, 20_000])):
                    stranger.sock.sendto(stray, tuple(target))
    assert sent.result() == pytest.approx(SERVERS * 200_000 / 2, rel=0.01)
    assert not any(client.call(host.address, GetCounters(1)).restarted for host in hosts)


def test_agents_keep_to_their_ports_and_addresses(hosts, client, channel):
    exchange(hosts, client, 2, channel)
    for host in hosts:
        sockets = host.agent.net_connections("udp4")
        assert {each.laddr.ip for each in sockets} == {HOST, GROUP}
        assert {each.laddr.port for each in sockets if each.laddr.ip == HOST} | {host.address.port} <= set(PORTS)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the TTL as Linux gives it")
def test_datagrams_have_the_channels_ttl_and_fit_its_piece(hosts, client, channel):
    with joined(GROUP, channel.port, HOST) as listener:
        listener.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
        exchange(hosts, client, 3, channel)
        heard = []
        with suppress(BlockingIOError):
            while True:
                datagram, notes, *_ = listener.recvmsg(65536, 128)
                [ttl] = (value for level, _, value in notes if level == socket.IPPROTO_IP)
                heard.append((len(datagram), *struct.unpack("i", ttl)))
    assert {ttl for _, ttl in heard} == {channel.ttl}
    assert max(heard)[0] == channel.piece + OVERHEAD


def test_rate_cap_holds_for_tcp_and_for_multicast(hosts, client, channel):
    roster, size, started = [host.address for host in hosts], int(RATE / 2), time.monotonic()
    assert sum(map(len, download(client, roster[0], 0, ZEROS, 0, size))) == size
    assert time.monotonic() - started > 0.4
    streams, started = [Stream(1, 0, [1], size)], time.monotonic()
    assert all(client.call(roster[k], TryMulticast(0, roster, channel, streams, 30.0)) for k in (1, 0))
    assert time.monotonic() - started > 0.4


def test_full_port_range_is_an_error_that_names_the_setting(hosts):
    with pytest.raises(OSError, match=r"spark\.codedmr\.ports"):
        bound(socket.SOCK_STREAM, HOST, [host.address.port for host in hosts])


def test_client_without_the_secret_gets_only_a_nonce(hosts, client):
    address, manifest = hosts[0].address, mapped(hosts[0], 4, 0)
    with pytest.raises(ConnectionError):
        Client(b"a guess", 60.0).call(address, Drop(4))
    with socket.create_connection(address, 60) as sock, sock.makefile("rb") as answer:
        sock.sendall(bytes(32))
        assert len(answer.read()) == 16
    assert client.call(address, ReadParcel(4, manifest.digests[0], 0, 1))


def test_bad_request_is_refused_and_the_agent_serves_on(hosts, client):
    with pytest.raises(Refused, match="Malformed"):
        client.call(hosts[0].address, ReadParcel(1, "../alive", 0, 1))
    assert client.call(hosts[0].address, ReadParcel(0, ZEROS, 0, 1)) == b"\0"


def test_holder_that_stays_silent_is_tried_last_from_then_on(hosts):
    client, live = Client(hosts[0].config.key, 0.2), hosts[0].address
    with bound(socket.SOCK_STREAM, HOST, ()) as sock:
        sock.listen()
        silent = Address(*sock.getsockname())
        assert client.doubted_last([silent, live]) == [silent, live]
        with pytest.raises(TimeoutError):
            next(download(client, silent, 0, ZEROS, 0, 1))
    assert client.doubted_last([silent, live]) == [live, silent]


def test_order_that_comes_twice_is_awaited_once(hosts, client, channel):
    wanted = ParcelRef("ab" * 16, 1000)
    order = GroupOrder(77, [0, 1], [[wanted], []])
    for _ in range(2):
        client.call(hosts[0].address, StartTransfers(5, [order], []), spec=spec_of(hosts, 5, channel))
    client.call(hosts[0].address, Halt(5))
    assert outcome(client, hosts[0], 5, wanted.digest) == (True, False, "no job was using the shuffle", False)
    assert "shuffle 5: parcel abab" in Path(launch.default_log(hosts[0].store)).read_text()


def damaged(host, shuffle, digest):
    path = Path(ShuffleStore(host.store, shuffle).path(digest))
    path.write_bytes(path.read_bytes()[:-1000] + bytes(1000))


def test_parcel_that_decodes_wrongly_is_refused_by_its_reader(hosts, client, channel):
    manifests = [mapped(hosts[(n + 1 + turn) % SERVERS], 7, n, turn) for n in range(SERVERS) for turn in (0, 1)]
    digest = manifests[0].digests[0]
    for host in hosts[1:]:
        damaged(host, 7, digest)
    client.call(
        hosts[0].address, PrepareReduce(7, task_ids(manifests), 1, 0, manifests), spec=spec_of(hosts, 7, channel)
    )
    support.eventually(lambda: not client.call(hosts[0].address, AwaitParcel(7, digest)).coming)
    with pytest.raises(Damaged):
        local_block(ShuffleStore(hosts[0].store, 7), Index(0, 0, [0]), digest, 0)


def test_fetch_passes_over_a_damaged_copy_and_fails_if_there_is_no_other(hosts, client, channel):
    manifest, _ = mapped(hosts[1], 8, 0), mapped(hosts[2], 8, 0)
    parcel, store = ParcelRef(manifest.digests[0], manifest.sizes[0]), ShuffleStore(hosts[0].store, 8)
    damaged(hosts[1], 8, parcel.digest)

    def fetch(*holders):
        order = StartTransfers(8, [], [FetchOrder(parcel, [host.address for host in holders])])
        client.call(hosts[0].address, order, spec=spec_of(hosts, 8, channel))
        return outcome(client, hosts[0], 8, parcel.digest)

    assert fetch(hosts[1]) == (False, False, "it does not match its digest", True)
    assert os.listdir(store.folder) == []
    fetch(hosts[1], hosts[2])
    file, size = local_block(store, Index(0, 0, [0]), parcel.digest, 0)
    assert file.read(size) == block(0, 0)


def test_dropping_a_shuffle_leaves_neither_its_parcels_nor_its_spec_nor_its_counts(hosts, client, channel):
    assert exchange(hosts, client, 6, channel)
    host = hosts[0]
    assert client.call(host.address, Drop(6)).coded_bytes
    assert not os.path.exists(ShuffleStore(host.store, 6).folder)
    assert client.call(host.address, GetCounters(6)).coded_bytes == 0
    with pytest.raises(Refused, match="has been dropped"):
        client.call(host.address, StartTransfers(6, [], []), spec=spec_of(hosts, 6, channel))


def test_agent_comes_back_at_its_address_with_its_blocks_and_ends_with_its_owner(tmp_path):
    host = Host(tmp_path / "store", config_with(2.0))
    client, manifest, runs = Client(host.config.key, 60.0), mapped(host, 1, 0), set()

    def serves_from_a_new_run():
        index = Index(0, 0, [0])
        file, (size,) = remote_blocks(client, host.address, 1, host.store, index, manifest.digests[0], [0])
        counters = client.call(host.address, GetCounters(1))
        assert file.read(size) == block(0, 0)
        assert counters.run not in runs
        assert counters.restarted or not runs
        runs.add(counters.run)

    try:
        serves_from_a_new_run()
        for harm in psutil.Process.kill, psutil.Process.suspend:
            harm(agent := host.agent)
            support.eventually(lambda agent=agent: not agent.is_running())
            serves_from_a_new_run()
        host.supervisor.terminate()
        host.supervisor.wait(60)
        assert host.ensure() == host.address
        serves_from_a_new_run()
        agent = host.agent
    finally:
        client.close()
        host.end()
    assert not agent.is_running()


def test_store_on_several_disks_is_listed_dropped_and_deleted_on_all(tmp_path):
    first, *others = disks = [tmp_path / name for name in "abc"]
    host = Host(first, config_with(30.0), others)
    try:
        names = [f"{number:032x}" for number in range(1, 31)]
        for shuffle in 1, 2:
            for name in names:
                (store := ShuffleStore(host.store, shuffle)).create()
                Path(store.path(name)).write_text(name)
        assert all(any((disk / "1").iterdir()) for disk in disks)
        assert sorted(ShuffleStore(host.store, 1).parcels()) == names
        with closing(Client(host.config.key, 60.0)) as client:
            assert [client.call(host.address, ReadParcel(1, name, 0, 32)).decode() for name in names] == names
            client.call(host.address, Drop(1))
        support.eventually(lambda: not any((disk / "1").exists() for disk in disks))
        assert all((disk / "2").exists() for disk in disks)
    finally:
        host.end()
    assert not any(disk.exists() for disk in disks)
