"""The driver that test_network.py runs inside the lab: a job under each fault, and what came of it as JSON."""

import json
import os
import random
import subprocess
import sys
import traceback
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path

import psutil
from faults import capture, jobs
from faults.rig import EXECUTORS, LARGE, PATIENCE, SMALL, Rig
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, shuffle_report
from codedmr_spark.cli.doctor import examine
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.runner import run_job
from codedmr_spark.transport.storage.room import RESERVE_BYTES

import support

HOSTS = [f"h{number}" for number in range(1, EXECUTORS + 1)]
MULTICAST = "ip daddr 239.0.0.0/8"
_SECRETS = 1500


def inside(name, command, script=None):
    namespace = f"{os.environ['LAB_PREFIX']}-{name}"
    arguments = ["ip", "netns", "exec", namespace, *command.split()]
    return subprocess.run(arguments, input=script, text=True, check=True, stdout=subprocess.PIPE).stdout


@contextmanager
def tables(family, chains):
    """An nft table in each named namespace. Yields a function that counts the packets that its rules met."""

    def count():
        listed = [json.loads(inside(name, f"nft -j list table {family} fault"))["nftables"] for name in chains]
        steps = [step for items in listed for item in items for step in item.get("rule", {}).get("expr", ())]
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    for name, text in chains.items():
        inside(name, "nft -f -", f"table {family} fault {{\n{text}\n}}\n")
    try:
        yield count
    finally:
        for name in chains:
            inside(name, f"nft delete table {family} fault")


def on_arrival(rule, hosts=HOSTS):
    return tables("ip", dict.fromkeys(hosts, f"chain arrival {{ type filter hook prerouting priority 0; {rule}; }}"))


def duplicates():
    chains = [
        f"chain {source}{target} {{ type filter hook ingress device to-{source} priority 0; "
        f"ip protocol udp counter dup to to-{target}; }}"
        for source in HOSTS
        for target in HOSTS
        if source != target
    ]
    return tables("netdev", {"switch": "\n".join(chains)})


@contextmanager
def reordering():
    """Every fourth piece waits in a slow queue while the others pass it. Byte 39 ends the piece's number."""

    def count():
        listed = [json.loads(inside("switch", f"tc -s -j qdisc show dev to-{host}")) for host in HOSTS]
        return sum(queues[0]["overlimits"] for queues in listed)

    for port in (f"dev to-{host}" for host in HOSTS):
        inside("switch", f"tc qdisc add {port} root handle 1: htb")
        inside("switch", f"tc class add {port} parent 1: classid 1:1 htb rate 4mbit")
        match = "match ip dst 239.0.0.0/8 match u8 0 3 at 39"
        inside("switch", f"tc filter add {port} parent 1: protocol ip u32 {match} flowid 1:1")
    try:
        yield count
    finally:
        for host in HOSTS:
            inside("switch", f"tc qdisc del dev to-{host} root")


@contextmanager
def small_disk(server, job, size):
    """The mount is seen only by that host's processes, and ends with them."""
    folder, enter = server.store / str(job.number), ["nsenter", "--mount", "--target", str(server.executor.pid)]
    folder.mkdir(exist_ok=True)  # An RDD's shuffle by broadcast has run already.
    subprocess.run([*enter, "mount", "-t", "tmpfs", "-o", f"size={size}", "small", folder], check=True)
    try:
        yield lambda: None
    finally:
        subprocess.run([*enter, "umount", "--lazy", folder], check=True)


@contextmanager
def small_disks(servers, job, size):
    with ExitStack() as mounts:
        for server in servers:
            mounts.enter_context(small_disk(server, job, size))
        yield lambda: None


@contextmanager
def listening(rig):
    """Capture all that is multicast, as a host that joined every group could. Yields what is found in it afterwards."""
    file, found = rig.folder / "multicast", {}
    command = ["ip", "netns", "exec", f"{os.environ['LAB_PREFIX']}-switch", sys.executable, capture.__file__, file]
    with subprocess.Popen([*command, "multicast"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as tap:
        assert tap.stdout.readline()
        yield found
        tap.communicate()
    packets = file.read_bytes()
    found.update(bytes=len(packets), markers=sum(secret(n)[20:36] in packets for n in range(_SECRETS)))


def secret(number):
    """A record that is the same after any compression that we try. It has no tab and no line end."""
    return random.Random(number).randbytes(400).translate(bytes.maketrans(b"\t\n\r", b"abc"))


def hot_keys(rig):
    """The reports of an RDD, a SQL and a Streaming shuffle. One key is hot, so most of an XOR has one side."""
    rig.app.cluster.doubt_multicast()
    records = [(max(0, n % 30 - 24), secret(n)) for n in range(_SECRETS)]
    for split in range(jobs.SPLITS):
        lines = [b"%d\t%b\n" % record for record in records[split :: jobs.SPLITS]]
        (rig.folder / f"secrets-{split}").write_bytes(b"".join(lines))
    rdd = coded(rig.sc.parallelize(records, jobs.SPLITS), strict=True).groupByKey(EXECUTORS)
    rows = SparkSession(rig.sc).read.option("lineSep", "\n").text(f"{rig.folder}/secrets-*")
    query = coded(rows, strict=True).repartition(EXECUTORS, F.expr("substring(value, 1, 1)"))
    assert sum(map(len, rdd.values().collect())) == len(query.collect()) == _SECRETS
    arguments = f"-input {rig.folder}/secrets-* -output {rig.folder}/out -mapper cat -numReduceTasks {EXECUTORS}"
    streamed = run_job(rig.sc, parse_arguments(arguments.split()))
    return [json.loads(each.to_json()) for each in (shuffle_report(rdd), shuffle_report(query), streamed.report)]


@contextmanager
def overheard(rig, encrypts):
    """Capture at the switch, with or without a key for blocks. Yields a function that counts the values it saw."""
    cluster, file = rig.app.cluster, rig.folder / "capture"
    values = [value for split in range(jobs.SPLITS) for _, value in jobs.records(rig.folder, SMALL, split, None)]
    rig.stock_answer(SMALL)  # Spark's own shuffle is not to be heard.
    command = ["ip", "netns", "exec", f"{os.environ['LAB_PREFIX']}-switch", sys.executable, capture.__file__, file]

    def count():
        tap.communicate()
        packets = file.read_bytes()
        return sum(value[:32] in packets for value in values)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as tap:
        assert tap.stdout.readline()
        locator, cluster.locator = cluster.locator, replace(cluster.locator, key=BlockKey.generate(encrypts=encrypts))
        try:
            yield count
        finally:
            cluster.locator = locator


def outcome(job, fault):
    with fault as count:
        try:
            found = {"right": job.is_right(), "report": json.loads(job.report().to_json())}
        except Exception:
            found = {"error": traceback.format_exc()}
        return {**found, "hits": count()}


def scenarios(rig):
    def probed_under(fault, **keywords):
        rig.app.cluster.doubt_multicast()
        return outcome(rig.job(**keywords), fault)

    def probed_before(fault, size=LARGE):
        rig.app.cluster.doubt_multicast()
        return outcome(rig.job(size).build(), fault)

    yield "no fault", probed_before(nullcontext(lambda: None))
    # By TCP, which like Spark's own shuffle is encrypted only if Spark is set to encrypt.
    yield "clear", outcome(rig.job(transport="tcp"), overheard(rig, encrypts=False))
    yield "sealed", outcome(rig.job(transport="tcp"), overheard(rig, encrypts=True))
    for percent in 1, 5, 20:
        yield (
            f"{percent}% loss",
            probed_before(on_arrival(f"ip protocol udp numgen random mod 100 < {percent} counter drop")),
        )
    yield "duplicates", probed_before(duplicates())
    yield "reordering", probed_before(reordering())
    overwrite = "@th,800,32 set 0xdeadbeef udp checksum set 0"
    yield "damage", probed_before(on_arrival(f"{MULTICAST} udp length > 1000 numgen inc mod 50 0 counter {overwrite}"))

    # A server maps two of the three splits, one of them first, and receives a third of the other.
    for name, room in ("exchange", RESERVE_BYTES + int(2.15 * LARGE)), ("map", int(1.5 * LARGE)), ("first", LARGE // 2):
        job = rig.job(LARGE).build()
        yield f"full in the {name}", outcome(job, small_disks(rig.servers()[1:2], job, room))

    for name, room in ("all nearly full", int(1.2 * LARGE)), ("all full", LARGE // 2):
        job = rig.job(LARGE).build()
        yield name, outcome(job, small_disks(rig.servers(), job, room))

    with listening(rig) as heard:
        reports = hot_keys(rig)
    yield "listener", {**heard, "reports": reports}

    for who, hosts in ("all", HOSTS), ("one", HOSTS[1:2]):
        yield (
            f"{who} blocked midway",
            probed_before(on_arrival(f"{MULTICAST} quota over 200 kbytes counter drop", hosts)),
        )
        yield f"{who} blocked", probed_under(on_arrival(f"{MULTICAST} counter drop", hosts))

    # The probe that has just failed is remembered.
    yield "strict", outcome(rig.job(strict=True), nullcontext(lambda: None))
    rig.app.cluster.doubt_multicast()
    with on_arrival(f"{MULTICAST} drop"):
        yield "doctor", asdict(examine(rig.sc, 17))

    yield "narrow path", probed_under(on_arrival(f"{MULTICAST} ip length > 1450 counter drop"), size=LARGE)

    # Spark speculates only on another host, so this cannot be shown without the lab.
    rig.app.cluster.doubt_multicast()
    rig.sc._conf.set("spark.speculation.quantile", "0.5")
    rig.wait_for_pins("500ms")
    job = rig.job(shut=["straggle"])
    yield "speculation", outcome(job, nullcontext(lambda: len(job.arrivals("straggle"))))
    job.open("straggle")


def main(folder):
    settings = {
        "spark.codedmr.timeout": "6s",
        "spark.codedmr.wait": f"{PATIENCE}s",
        "spark.cores.max": str(EXECUTORS),
        "spark.executor.cores": "1",
        "spark.speculation": "true",
        "spark.speculation.quantile": "1",
        "spark.speculation.multiplier": "1",
        "spark.speculation.efficiency.enabled": "false",
    }
    rig = Rig(support.context(os.environ["LAB_MASTER"], settings), folder, psutil.Process().parent())
    rig.await_executors()
    (folder / "outcomes.json").write_text(json.dumps(dict(scenarios(rig))))
    support.stop_context()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
