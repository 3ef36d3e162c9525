"""The CPU time that agents spend on each GB, beside that of a bare program in the same run. Needs root.

    python benchmarks/data_path.py {tcp,multicast} [--megabytes 400]

Four hosts of the lab, with no cap and an MTU of 1,500. By TCP, the bare program calls `sendfile` on one host, and on
another hashes what arrives and writes it. By multicast it sends 44 datagrams a call, and two hosts read them and do
nothing more; agents also authenticate each datagram, XOR, check and write. A GB that is multicast counts once.
"""

import argparse
import hashlib
import os
import resource
import socket
import subprocess
import sys
import tempfile
from statistics import median

import psutil
from exchange import await_parcels, check_parcels, in_lab, map_splits, on_host, start_agents

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.placement import place
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.agent.launch import SUPERVISOR
from codedmr_spark.transport.coordinator.manifests import task_ids
from codedmr_spark.transport.messages import Drop, PrepareReduce, ShuffleSpec
from codedmr_spark.transport.multicast.sockets import Transmitter, joined

SERVERS, SPLITS = 4, 12
SINK, GROUP = ("10.77.0.2", 7398), ("239.255.100.1", 7398)
BURST, DATAGRAM, WINDOW = 44, 1472, 16


def tcp_sink(folder: str, _size: str) -> None:
    with (
        socket.create_server(SINK) as server,
        tempfile.NamedTemporaryFile(buffering=0, dir=folder, delete=False) as file,
    ):
        print(flush=True)
        flow, digest, buffer = server.accept()[0], hashlib.sha256(), memoryview(bytearray(1 << 20))
        while count := flow.recv_into(buffer):
            digest.update(buffer[:count])
            file.write(buffer[:count])


def tcp_source(folder: str, _size: str) -> None:
    with socket.create_connection(SINK) as flow, open(f"{folder}/original", "rb") as file:
        flow.sendfile(file)


def multicast_sink(_folder: str, size: str, host: str) -> None:
    sock = joined(*GROUP, host)
    sock.setblocking(True)
    print(flush=True)
    for _ in range(int(size) // (BURST * DATAGRAM * WINDOW)):
        left = BURST * DATAGRAM * WINDOW
        while left:
            data, source = sock.recvfrom(1 << 16)
            left -= len(data)
        sock.sendto(b".", source)


def multicast_source(_folder: str, size: str) -> None:
    transmitter, burst = Transmitter("10.77.0.1", (), 1), [os.urandom(DATAGRAM) for _ in range(BURST)]
    transmitter.sock.settimeout(10)
    for _ in range(int(size) // (BURST * DATAGRAM * WINDOW)):
        for _ in range(WINDOW):
            transmitter.send(burst, GROUP, to_this_host=False)
        transmitter.sock.recv(1), transmitter.sock.recv(1)


def bare_seconds(transport: str, folder: str, size: int) -> float:
    def start(host: int, role: str, *more: str) -> subprocess.Popen:
        command = on_host(f"h{host}", f"{transport}_{role}", folder, str(size), *more, script=__file__)
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    sinks = [start(2, "sink")] if transport == "tcp" else [start(n, "sink", f"10.77.0.{n}") for n in (2, 3)]
    try:
        for sink in sinks:
            sink.stdout.readline()
        return sum(float(each.communicate()[0]) for each in (start(1, "source"), *sinks))
    finally:
        for sink in sinks:
            sink.kill()


def measure(options: argparse.Namespace, folder: str) -> None:
    client, channel, stores, roster = start_agents(SERVERS, folder)
    agents = [each for each in psutil.process_iter(["cmdline", "cwd"]) if each.info["cwd"] in stores]
    assert all(SUPERVISOR in each.info["cmdline"] for each in agents)
    r, size, topology = 1 if options.transport == "tcp" else 2, options.megabytes * 10**6, Topology.flat(SERVERS)
    placement = place(Design("combinatorial", SERVERS, r, r), topology, [SplitInput()] * SPLITS, range(SERVERS))
    with open(f"{folder}/original", "wb") as file:
        file.write(os.urandom(size))
    figures = []
    for shuffle in range(1, 4):
        spec = ShuffleSpec(shuffle, roster, "combinatorial", r, r, placement, options.transport, channel, topology)
        manifests = map_splits(spec, stores, lambda _: size * r // (SPLITS * (SERVERS - r)))
        agents = [*{*agents, *(child for each in agents for child in each.children())}]
        before = sum(sum(each.cpu_times()[:2]) for each in agents)
        client.call(roster[0], PrepareReduce(shuffle, task_ids(manifests), 1, 0, manifests), spec=spec)
        await_parcels(client, spec, stores, manifests)
        seconds = sum(sum(each.cpu_times()[:2]) for each in agents) - before
        check_parcels(spec, stores, manifests)
        sent = sum(client.call(agent, Drop(shuffle)).coded_bytes for agent in roster)
        figures.append((seconds / sent * 1e9, bare_seconds(options.transport, folder, size) / size * 1e9))
    ours, bare = map(median, zip(*figures))
    print(f"{options.transport}: agents {ours:.2f} s a GB, bare {bare:.2f} s, which is {ours / bare:.2f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("transport", choices=["tcp", "multicast"])
    parser.add_argument("--megabytes", type=int, default=400)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            measure(options, folder)
    else:
        in_lab(__file__, SERVERS, "duplex", "none", "0", "20ms")


if __name__ == "__main__":
    roles = {each.__name__: each for each in (tcp_sink, tcp_source, multicast_sink, multicast_source)}
    if role := roles.get("".join(sys.argv[1:2])):
        started = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
        role(*sys.argv[2:])
        print(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - started)
    else:
        main()
