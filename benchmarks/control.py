"""The CPU time and memory of one shuffle's control, with real agents on loopback and no Spark.

    python benchmarks/control.py SERVERS SPLITS PARTITIONS [--redundancy 2] [--new-coordinator]

It places the shuffle. Each map task then unpickles its function and announces a made-up manifest. Each reducer
unpickles its function, gets the listing and unpacks it. The coordinator plans and orders the whole exchange, and
agents take their orders. No block is written, sent or read. With --new-coordinator nothing is announced, as if the
coordinator had been replaced after the map, so one reducer must bring it all the manifests.
"""

import argparse
import multiprocessing
import os
import pickle
import secrets
import socket
import sys
import tempfile
import time
from types import SimpleNamespace

import psutil

from codedmr_spark.scheme.assignment import choose_design
from codedmr_spark.scheme.placement import choose_reducers, partitions_by_server, place
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.shuffle.tasks.listings import Listings
from codedmr_spark.shuffle.tasks.mapping import MapTask, Replica
from codedmr_spark.shuffle.tasks.metrics import ReduceMetrics
from codedmr_spark.shuffle.tasks.reducing import ReduceTask
from codedmr_spark.transport.agent.service import Agent
from codedmr_spark.transport.agent.supervisor import collect_garbage_seldom
from codedmr_spark.transport.agent.transfers import Transfers
from codedmr_spark.transport.coordinator.selection import ParcelSources
from codedmr_spark.transport.encoding import encode_manifest
from codedmr_spark.transport.messages import (
    Address,
    AgentConfig,
    AnnounceReplica,
    Channel,
    Manifest,
    ShuffleSpec,
    TakeInventory,
    TaskIds,
)
from codedmr_spark.transport.rpc.client import Client
from codedmr_spark.transport.rpc.server import serve
from codedmr_spark.transport.storage.groups import GroupMember

CONFIG = AgentConfig(secrets.token_hex(32), "", [], 0.0, 60.0)
PARCEL_BYTES = 1 << 20


def await_without_sending(transfers: Transfers, _spec: ShuffleSpec, _order: object, member: GroupMember) -> None:
    transfers._state.expect(parcel.digest for parcel in member.demand.parcels)


def be_agent(listener: socket.socket, store: str) -> None:
    Transfers._join = await_without_sending
    Transfers._fetch = lambda *_: None
    collect_garbage_seldom()
    os.mkdir(store)
    serve(listener, Agent(Address(*listener.getsockname()), store, CONFIG), CONFIG)


def manifest_of(spec: ShuffleSpec, task: int, replica: Replica) -> Manifest:
    digests = [f"{replica.split:016x}{server:016x}" for server in range(len(spec.roster))]
    sizes = [PARCEL_BYTES + replica.split] * len(digests)
    return Manifest(replica.split, replica.turn, task, spec.roster[replica.server], sizes, digests, 0.0, 0.0)


def shuffle(options: argparse.Namespace, roster: list[Address]) -> ShuffleSpec:
    k, r, client = options.servers, options.redundancy, Client(CONFIG.key, CONFIG.timeout)
    design, topology = choose_design("auto", k, options.splits, r, r), Topology.flat(k)
    placement = place(design, topology, [SplitInput()] * options.splits, choose_reducers(topology, options.partitions))
    channel = Channel(0xEFFFC000, 2048, 7400, 1448, 1, True)
    spec = ShuffleSpec(1, roster, design.name, r, r, placement, "multicast", channel, topology)
    replicas = sorted(Replica(n, k, turn) for n, ks in enumerate(placement.mappers) for turn, k in enumerate(ks))

    pickled = pickle.dumps(MapTask(None, spec, None, replicas, pure=True, strict=False, announces=True))
    for index in range(len(replicas)):
        task = pickle.loads(pickled)
        partitions_by_server(task.spec.placement.reducers, k)
        manifest = manifest_of(task.spec, index, task.replicas[index])
        encode_manifest(manifest)
        if not options.new_coordinator:
            client.call(manifest.agent, AnnounceReplica(1, manifest), spec=task.spec)

    def fetch() -> list[bytes]:
        print("A reducer fetched the manifests.")
        return [encode_manifest(manifest_of(spec, *each)) for each in enumerate(replicas)]

    pickled = pickle.dumps(ReduceTask(None, spec, False, None))
    outputs = SimpleNamespace(tasks=[TaskIds(0, len(replicas))], fetch=fetch)
    for server in sorted(placement.reducers):  # A worker serves one server.
        task, address = pickle.loads(pickled), roster[server]
        partitions_by_server(task.spec.placement.reducers, k)

        def call(request: object, spec: ShuffleSpec, patience: float, address: Address = address) -> object:
            return client.call(address, request, spec=spec, timeout=patience * CONFIG.timeout)

        agent = SimpleNamespace(address=address, client=client, call=call)
        listings = Listings(task.spec, outputs, agent, ReduceMetrics(1, 1, 0.0), sys.exit)
        assert len(ParcelSources(listings.agreed(server)).rows) == options.splits
    return spec


def peak_bytes(process: psutil.Process) -> int:
    with open(f"/proc/{process.pid}/status") as status:
        return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in "servers", "splits", "partitions":
        parser.add_argument(name, type=int)
    parser.add_argument("--redundancy", type=int, default=2)
    parser.add_argument("--new-coordinator", action="store_true")
    options, roster, agents = parser.parse_args(), [], []
    with tempfile.TemporaryDirectory() as folder:
        for server in range(options.servers):
            with socket.create_server(("127.0.0.1", 0)) as listener:
                roster.append(Address(*listener.getsockname()))
                arguments = listener, f"{folder}/{server}"
                agents.append(multiprocessing.get_context("fork").Process(target=be_agent, args=arguments, daemon=True))
                agents[-1].start()
        started = time.process_time()
        spec = shuffle(options, roster)
        tasks, processes = time.process_time() - started, [psutil.Process(agent.pid) for agent in agents]
        first, *others = (sum(process.cpu_times()[:2]) for process in processes)
        peak = max(map(peak_bytes, [psutil.Process(), *processes]))
        client = Client(CONFIG.key, CONFIG.timeout)
        ordered = sum(len(client.call(agent, TakeInventory(1))) for agent in roster)
    if ordered != spec.splits * (options.servers - options.redundancy):
        sys.exit(f"Only {ordered:,} parcels were ordered.")
    print(
        f"{tasks + first + sum(others):.1f} CPU s: {tasks:.1f} in the driver and tasks, {first:.1f} in the coordinator "
        f"and {sum(others):.1f} in other agents. The largest process had {peak / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    main()
