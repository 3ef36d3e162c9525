"""The exchange alone: real agents, parcels and coding in the shaped network, with no Spark. Needs root.

    python benchmarks/exchange.py shared 100mbit [--loss 1] [--beside-tcp]

Goodput is payload over the link's rate. A multicast counts once, except on `duplex`, where the limit is what each host
can receive. Wire bytes are the kernel's, with all headers.
"""

import argparse
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.placement import partitions_by_server, place
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.agent.launch import ensure_agent
from codedmr_spark.transport.coordinator.manifests import task_ids
from codedmr_spark.transport.messages import (
    NETWORK_TEST,
    Address,
    AgentConfig,
    AwaitParcel,
    Channel,
    Drop,
    GetCounters,
    Manifest,
    PrepareReduce,
    ShuffleSpec,
)
from codedmr_spark.transport.multicast.datagrams import piece_size
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.storage import fetch
from codedmr_spark.transport.storage.parcels import Index, ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore
from codedmr_spark.units import parse_rate

NETLAB = str(Path(__file__).resolve().parent.parent / "lab" / "netlab.sh")
TCP_SINK = ("10.77.0.2", 7399)


def on_host(host: str, *arguments: str, script: str = __file__) -> list[str]:
    return ["ip", "netns", "exec", f"{os.environ['LAB_PREFIX']}-{host}", sys.executable, script, *arguments]


def wire_bytes() -> int:
    return int(subprocess.check_output([NETLAB, "bytes"]).split()[-1])


def start_agent() -> None:
    store, host, owner, config = json.load(sys.stdin)
    print(json.dumps(ensure_agent(store, host, owner, AgentConfig(*config))))


def sink() -> None:
    """Takes one TCP flow, and answers each line of input with the bytes received so far."""
    received = 0

    def drain() -> None:
        nonlocal received
        with socket.create_server(TCP_SINK) as server:
            print(flush=True)
            flow = server.accept()[0]
        while data := flow.recv(1 << 18):
            received += len(data)

    threading.Thread(target=drain, daemon=True).start()
    for _ in sys.stdin:
        print(received, flush=True)


def source() -> None:
    with socket.socket() as flow:
        flow.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        flow.connect(TCP_SINK)
        while True:
            flow.sendall(bytes(1 << 18))


class TcpFlow:
    def __init__(self) -> None:
        self.sink = subprocess.Popen(on_host("h2", "sink"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.sink.stdout.readline()
        self.source = subprocess.Popen(on_host("h1", "source"), stderr=subprocess.DEVNULL)
        time.sleep(2)

    def received(self) -> int:
        print(file=self.sink.stdin, flush=True)
        return int(self.sink.stdout.readline())

    def stop(self) -> None:
        for process in self.source, self.sink:
            process.kill()
            process.wait()


def start_agents(servers: int, folder: str, addresses: int = 500) -> tuple[Client, Channel, list[str], list[Address]]:
    """One agent on each host. Returns a client for them, their channel, their stores and their addresses."""
    config, stores, roster = AgentConfig(secrets.token_hex(32), "", [], 0.0, 30.0), [], []
    for n in range(1, servers + 1):
        stores.append(f"{folder}/{n}")
        order = json.dumps([stores[-1], f"10.77.0.{n}", os.getpid(), config])
        roster.append(Address(*json.loads(subprocess.check_output(on_host(f"h{n}", "agent"), input=order, text=True))))
    return Client(config.key, 120), Channel(0xEFFFC000, addresses, 7400, piece_size(1500), 1, False), stores, roster


def map_splits(spec: ShuffleSpec, stores: list[str], block: Callable[[int], int]) -> list[Manifest]:
    """Store random blocks of `block(partition)` bytes. A split's replicas share their files."""
    manifests, shares = [], partitions_by_server(spec.placement.reducers, len(stores))
    for split, holders in enumerate(spec.placement.mappers):
        first, *others = [ShuffleStore(stores[server], spec.shuffle) for server in holders]
        writer = ReplicaWriter(first, split, shares)
        for partition in range(len(stores)):
            writer.add(partition, os.urandom(block(partition)))
        digests, sizes = zip(*writer.finish())
        for store in others:
            store.create()
            for digest in digests:
                os.link(first.path(digest), store.path(digest))
        for turn, server in enumerate(holders):
            agent = spec.roster[server]
            manifests.append(Manifest(split, turn, len(manifests), agent, list(sizes), list(digests), 0.0, 0.0))
    return manifests


def await_parcels(client: Client, spec: ShuffleSpec, stores: list[str], manifests: list[Manifest]) -> None:
    """Wait for each server's parcels as a reducer does, which asks its agent only for what the store lacks."""
    homes = [ShuffleStore(store, spec.shuffle) for store in stores]
    for manifest in [each for each in manifests if not each.turn]:
        for agent, home, digest in zip(spec.roster, homes, manifest.digests):
            while not home.has(digest):
                coming, failure = client.call(agent, AwaitParcel(spec.shuffle, digest))
                if not coming and not home.has(digest):
                    sys.exit(f"A parcel did not reach {agent}: {failure or 'it was not ordered'}")


def check_parcels(spec: ShuffleSpec, stores: list[str], manifests: list[Manifest]) -> None:
    """Raise unless every block is at its reducer, and matches its digest."""
    for manifest in [each for each in manifests if not each.turn]:
        for partition, server in enumerate(spec.placement.reducers):
            store, index = ShuffleStore(stores[server], spec.shuffle), Index(manifest.split, server, [partition])
            fetch.local_block(store, index, manifest.digests[server], partition)[0].close()


def in_lab(script: str, servers: int, shape: str, rate: str, loss: str, queue: str) -> None:
    """Build a lab, run the script again on its driver with `--inside`, and exit as that does."""
    os.environ.update(LAB_PREFIX=f"{os.environ.get('LAB_PREFIX', 'ex')}{os.getpid()}", LAB_QUEUE=queue)
    subprocess.run([NETLAB, "up", str(servers), shape, rate, loss], check=True)
    try:
        sys.exit(subprocess.run(on_host("driver", *sys.argv[1:], "--inside", script=script)).returncode)
    finally:
        subprocess.run([NETLAB, "down"], check=True)


def race(options: argparse.Namespace, folder: str) -> None:
    k, r, rate = options.servers, options.redundancy, parse_rate(options.rate, "RATE")
    client, channel, stores, roster = start_agents(k, folder)
    design = Design("combinatorial", k, r, r)
    splits = 2 * design.batches
    placement = place(design, Topology.flat(k), [SplitInput()] * splits, range(k))
    carried = splits * (k - r) / (k if options.shape == "duplex" else r)
    flow, figures = TcpFlow() if options.beside_tcp else None, []
    try:
        for shuffle in range(1, options.runs + 1):
            spec = ShuffleSpec(
                shuffle, roster, "combinatorial", r, r, placement, "multicast", channel, Topology.flat(k)
            )
            manifests = map_splits(spec, stores, lambda _: int(options.seconds * rate / carried))
            for agent in roster:
                client.call(agent, GetCounters(NETWORK_TEST))
            wire, tcp, started = wire_bytes(), flow and flow.received(), time.time()
            client.call(roster[0], PrepareReduce(shuffle, task_ids(manifests), 1, 0, manifests), spec=spec)
            await_parcels(client, spec, stores, manifests)
            seconds, tcp = time.time() - started, flow and flow.received() - tcp
            wire = wire_bytes() - wire
            check_parcels(spec, stores, manifests)
            payload = sum(client.call(agent, Drop(shuffle)).coded_bytes for agent in roster)
            useful = payload * r / k if options.shape == "duplex" else payload
            figures.append((useful / seconds / rate, (tcp / seconds / rate) if flow else wire / payload))
    finally:
        if flow:
            flow.stop()
    goodput, other = map(median, zip(*figures))
    second = f"the TCP flow {other:.1%}" if flow else f"wire bytes {other:.3f} x payload"
    each = ", ".join(f"{figure[0]:.1%}" for figure in figures)
    print(f"{options.shape} {options.rate}, {options.loss}% loss: goodput {goodput:.1%} ({each}), {second}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shape", choices=["shared", "egress", "duplex"])
    parser.add_argument("rate")
    parser.add_argument("--loss", default="0", help="percent")
    parser.add_argument("--queue", default=os.environ.get("LAB_QUEUE", "20ms"), help="the depth of each queue")
    parser.add_argument("--beside-tcp", action="store_true", help="run one Cubic flow from h1 to h2 meanwhile")
    parser.add_argument("--servers", type=int, default=4)
    parser.add_argument("--redundancy", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=4, help="the payload, in seconds of the link")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            race(options, folder)
    else:
        in_lab(__file__, options.servers, options.shape, options.rate, options.loss, options.queue)


if __name__ == "__main__":
    {"agent": start_agent, "sink": sink, "source": source}.get("".join(sys.argv[1:2]), main)()
