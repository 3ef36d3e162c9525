"""What an exchange puts on the wire, by kind: real agents on random blocks, with no Spark. Needs root.

    python benchmarks/wire.py [--skew 0.2]
    python benchmarks/wire.py --servers 32 --redundancy 2 --design combinatorial --splits 496 --records 200000

The defaults have the sizes of a TeraSort of 3 million records on 16 servers at r = 8. Replicas are announced as if
mapped over `--map-seconds`, and then a reducer on each server asks for the listing. Bytes are the kernel's, with all
headers. What Spark itself would send, such as its tasks, is not here.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from exchange import await_parcels, check_parcels, in_lab, map_splits, start_agents, wire_bytes

from codedmr_spark.scheme.assignment import choose_design
from codedmr_spark.scheme.placement import place
from codedmr_spark.scheme.redundancy import SplitInput
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.transport.coordinator.manifests import task_ids
from codedmr_spark.transport.messages import AnnounceReplica, Drop, PrepareReduce, ShuffleSpec

ETHERNET = 14
KINDS = {
    "this benchmark's own calls": "ip daddr 10.77.0.254",
    "TCP between agents": "ip protocol tcp",
    "polls": "ip daddr 224.0.0.0/4 udp length 42",
    "pieces": "ip daddr 224.0.0.0/4 ip protocol udp",
    "acks": "ip protocol udp",
    "IGMP and the rest": "",
}


def inside(name: str, *command: str, text: str = "") -> str:
    namespace = f"{os.environ['LAB_PREFIX']}-{name}"
    return subprocess.check_output(["ip", "netns", "exec", namespace, *command], input=text, text=True)


def fix_neighbours(servers: int) -> None:
    """All namespaces share one ARP table, which 32 hosts would overflow. Permanent entries do not count."""
    hosts = range(1, servers + 1)
    cards = {n: inside(f"h{n}", "cat", "/sys/class/net/eth0/address").strip() for n in hosts}
    entries = "".join(f"neigh replace 10.77.0.{n} lladdr {cards[n]} dev eth0 nud permanent\n" for n in hosts)
    for n in hosts:
        inside(f"h{n}", "ip", "-batch", "-", text=entries)


def start_counting() -> None:
    rules = "\n".join(f'iifname "to-h*" {match} counter accept' for match in KINDS.values())
    table = f"""table bridge kinds {{
        chain sent {{
            type filter hook prerouting priority 0
            {rules}
        }}
        chain heard {{
            type filter hook forward priority 0
            oifname "to-h*" ip daddr 224.0.0.0/4 udp length != 42 counter accept
        }}
    }}
    """
    inside("switch", "nft", "-f", "-", text=table)


def counted() -> dict[str, tuple[int, int]]:
    """The frames and bytes of each kind that have passed the shared link, and of the pieces that hosts `heard`."""
    listed = json.loads(inside("switch", "nft", "-j", "list", "table", "bridge", "kinds"))["nftables"]
    counters = [each["rule"]["expr"][-2]["counter"] for each in listed if "rule" in each]
    sizes = [(each["packets"], each["bytes"] + ETHERNET * each["packets"]) for each in counters]
    return dict(zip([*KINDS, "heard"], sizes))


def measure(options: argparse.Namespace, folder: str) -> None:
    k, r = options.servers, options.redundancy
    client, channel, stores, roster = start_agents(k, folder, options.addresses)
    fix_neighbours(k)
    design = choose_design(options.design, k, options.splits, r, r)
    placement = place(design, Topology.flat(k), [SplitInput()] * options.splits, range(k))
    spec = ShuffleSpec(1, roster, design.name, r, r, placement, "multicast", channel, Topology.flat(k))
    chance = random.Random(0)
    weights = [max(0.1, chance.gauss(1, options.skew)) for _ in roster]
    means = [options.records / options.splits * weight / sum(weights) for weight in weights]

    def block(partition: int) -> int:
        return options.record_bytes * max(1, round(chance.gauss(means[partition], means[partition] ** 0.5)))

    manifests = map_splits(spec, stores, block)
    lacked = sum(
        size
        for each in manifests
        for server, size in enumerate(each.sizes)
        if not each.turn and server not in placement.mappers[each.split]
    )
    start_counting()
    before, started = wire_bytes(), time.time()
    for number, manifest in enumerate(manifests):
        time.sleep(max(0.0, started + options.map_seconds * number / len(manifests) - time.time()))
        client.call(manifest.agent, AnnounceReplica(1, manifest), spec=spec)
    with ThreadPoolExecutor(k) as pool:
        requests = [PrepareReduce(1, task_ids(manifests), 1, server, []) for server in range(k)]
        assert all(pool.map(lambda agent, request: client.call(agent, request, spec=spec), roster, requests))
    await_parcels(client, spec, stores, manifests)
    seconds, total, kinds = time.time() - started, wire_bytes() - before, counted()
    check_parcels(spec, stores, manifests)
    payload = sum(client.call(agent, Drop(1)).coded_bytes for agent in roster)
    heard = kinds.pop("heard")[0] / kinds["pieces"][0]
    dropped = total - sum(size for _, size in kinds.values())
    total -= kinds.pop(next(iter(KINDS)))[1]
    receivers = r - 1 if design.name == "resolvable" else r
    ideal = lacked / receivers
    print(f"{total / 1e6:6.1f} MB in {seconds:.1f} s. With even blocks the scheme needs {ideal / 1e6:.1f} MB")
    print(f"{payload / 1e6:6.1f} MB of messages and uncoded parcels, with their padding")
    for kind, (frames, size) in kinds.items():
        print(f"{size / 1e6:6.1f} MB in {frames:,} frames: {kind}")
    print(f"{dropped / 1e6:6.1f} MB dropped by the link's queue")
    print(f"A piece reaches {heard:.2f} hosts, which is {heard / receivers:.2f} times the {receivers} that it is for")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rate", default="6mbit")
    parser.add_argument("--queue", default="300ms")
    parser.add_argument("--servers", type=int, default=16)
    parser.add_argument("--redundancy", type=int, default=8)
    parser.add_argument("--design", default="resolvable")
    parser.add_argument("--splits", type=int, default=128)
    parser.add_argument("--records", type=int, default=3_000_000)
    parser.add_argument("--record-bytes", type=int, default=104)
    parser.add_argument("--skew", type=float, default=0.0, help="the partitions' standard deviation over their mean")
    parser.add_argument("--map-seconds", type=float, default=15)
    parser.add_argument("--addresses", type=int, default=500, help="how many multicast addresses the groups have")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            measure(options, folder)
    else:
        in_lab(__file__, options.servers, "shared", options.rate, "0", options.queue)


if __name__ == "__main__":
    main()
