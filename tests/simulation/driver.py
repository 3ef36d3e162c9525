"""Spark's part: run replicas and the product's reducers, map again what is lost, and retry tasks that fail.

A reducer keeps the manifests that it started with, so a slow one runs beside others that have newer ones. What
reducers give is kept for later jobs, as a later shuffle or a cache would keep it, until the product has it taken back.
"""

from contextlib import closing
from functools import lru_cache, partial
from itertools import count
from random import Random
from types import SimpleNamespace
from typing import NamedTuple

from greenlet import getcurrent
from simulation.cluster import CONFIG, SHUFFLE
from simulation.schedule import TIMEOUT
from simulation.threads import Future, Lock

from codedmr_spark.cluster.local_agent import LocalAgent
from codedmr_spark.errors import ShuffleError
from codedmr_spark.records import codec
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.scheme.assignment import Design, assign
from codedmr_spark.scheme.placement import Placement, choose_reducers, partitions_by_server
from codedmr_spark.scheme.topology import Topology
from codedmr_spark.shuffle.recovery.versions import Versions
from codedmr_spark.shuffle.tasks.metrics import MapRun
from codedmr_spark.shuffle.tasks.reducing import ReduceTask
from codedmr_spark.transport.coordinator.manifests import task_ids
from codedmr_spark.transport.encoding import encode_manifest
from codedmr_spark.transport.messages import AnnounceReplica, Channel, IsReplicaNeedless, Manifest, ShuffleSpec
from codedmr_spark.transport.storage.parcels import ReplicaWriter
from codedmr_spark.transport.storage.store import ShuffleStore

ATTEMPTS = 4
_LOST = object()


class Read(NamedTuple):
    """What a reducer that succeeded gave."""

    partition: int
    frames: list[bytes]
    fallbacks: set[str]


@lru_cache(maxsize=4096)
def block(split, version, partition):
    """What a version of a split has for a partition. Some have nothing."""
    if (split + 2 * partition) % 7 == 6:
        return b""
    rng = Random(f"{split} {version} {partition}")
    return bytes([split, version]) + rng.randbytes(rng.choice([1, 40, 150, 400]))


class Driver:
    def __init__(self, scheduler, schedule, cluster):
        self._scheduler, self._rng, self._schedule, self._cluster = scheduler, scheduler.rng, schedule, cluster
        design = Design(schedule.design, schedule.servers, schedule.redundancy, schedule.assignment)
        topology = Topology.flat(schedule.servers)
        mappers = [list(servers) for servers in assign(design, schedule.splits)]
        self.spec = ShuffleSpec(
            SHUFFLE,
            [each.address for each in cluster.executors],
            design.name,
            design.redundancy,
            design.assignment,
            Placement(mappers, choose_reducers(topology, schedule.partitions)),
            schedule.transport,
            Channel(0xEFFF0000, self._rng.choice([1, 64]), 1, schedule.piece, 1, False),
            topology,
        )
        self.reads, self.errors, self.failed_jobs = [], [], 0
        self.kept = [[]]
        """The reads that could be used together. Each rollback starts a new list."""
        self._versions, self._routings = Versions(), {}
        self.parcels = {}
        """The bytes of every parcel that a map has written, by digest."""
        self._runs, self._task_ids = [0] * schedule.splits, count()
        self._stage, self._mapping, self._clients = 0, Lock(scheduler), {}

    def stand_ins(self):
        """The stand-ins, by the names under which the product imports the real things."""
        task = SimpleNamespace(stageId=lambda: getcurrent().stage)
        return {"worker": SimpleNamespace(task=lambda: task), "RESERVE_BYTES": 0}

    def run_job(self, partitions):
        """Whether the job succeeds."""
        self._stage += 1
        self._scheduler.note("JOB %d reads partitions %s", self._stage, partitions)
        start = len(self.reads)
        while missing := sorted(set(partitions) - {each.partition for each in self._kept_since(start)}):
            if not all(self._in_parallel([partial(self._reduce_with_retries, each, self._stage) for each in missing])):
                self.failed_jobs += 1
                return False
        return True

    def routing(self, version):
        return 0 if self._schedule.map_kind == "same keys" else version

    def _kept_since(self, start):
        return [read for read in self.reads[start:] if any(read is each for each in self.kept[-1])]

    def _in_parallel(self, functions):
        futures = [Future(self._scheduler) for _ in functions]
        for future, function in zip(futures, functions):
            self._scheduler.spawn(self._scheduler.process, lambda one, other: one.set(other()), future, function)
        return [future.result() for future in futures]

    def _run_task(self, server, task):
        """The result of `task(agent)` on a server, or on another if it is gone or Spark tires of waiting for it."""
        cluster, outcome = self._cluster, []
        executor = cluster.executors[server]
        if not executor.tasks.alive or (cluster.harms and self._rng.random() < 0.1):
            executor = self._rng.choice(cluster.live())

        def run():
            outcome.append(task(self._local_agent(executor)))
            cluster.changed.notify_all()

        self._scheduler.spawn(executor.tasks, run)
        cluster.changed.wait_for(lambda: outcome or not executor.tasks.alive)
        return outcome[0] if executor.tasks.alive else _LOST

    def _local_agent(self, executor):
        """The product's own, but for starting a process and opening its log."""
        agent = object.__new__(LocalAgent)
        if executor not in self._clients:
            self._clients[executor] = self._cluster.link.client(CONFIG.key, CONFIG.timeout)
        agent.store, agent.address, agent.client = executor.store, executor.address, self._clients[executor]
        agent._config, agent._ensure = CONFIG, lambda: executor.address
        return agent

    def _manifests(self):
        """Map what is missing, until nothing is."""
        held, mappers = self._cluster.manifests, self.spec.placement.mappers
        replicas = [(split, turn) for split, servers in enumerate(mappers) for turn in range(len(servers))]

        def run(split, turn):
            manifest = self._run_task(mappers[split][turn], partial(self._map, split, turn))
            if manifest is not _LOST:
                routing = None if turn else self._routings[manifest.task]
                if not self._versions.admit(MapRun(SHUFFLE, split, turn, "", manifest.task, not turn, routing, None)):
                    self._scheduler.note("ROLLBACK, for split %d", split)
                    self.kept.append([])
                held[split, turn] = manifest

        with self._mapping:
            while missing := [each for each in replicas if each not in held]:
                self._in_parallel([partial(run, *each) for each in missing])
            return list(held.values()), self.kept[-1]

    def _map(self, split, turn, agent):
        spec, started, parcels, version = self.spec, self._scheduler.now, [], None
        self._scheduler.sleep(self._rng.random() * 0.2)
        if turn < spec.redundancy or not agent.try_call(IsReplicaNeedless(SHUFFLE, split, turn), spec):
            versions = {"always": 0, "sometimes": int(self._rng.random() < 0.3)}
            version = versions.get(self._schedule.map_kind, self._runs[split])
            self._runs[split] += 1
            self._scheduler.note("mapped version %d of split %d, as turn %d", version, split, turn)
            shares = partitions_by_server(spec.placement.reducers, len(spec.roster))
            store = ShuffleStore(agent.store, SHUFFLE)
            with closing(ReplicaWriter(store, split, shares)) as writer:
                for partition in range(self._schedule.partitions):
                    if frame := block(split, version, partition):
                        writer.add(partition, codec.pack(frame))
                parcels = writer.finish()
            self.parcels.update({digest: store.read(digest, 0, size) for digest, size in parcels if size})
        sizes, digests = [each.size for each in parcels], [each.digest for each in parcels]
        manifest = Manifest(
            split, turn, next(self._task_ids), agent.address, sizes, digests, started, self._scheduler.now
        )
        self._routings[manifest.task] = self.routing(version)
        agent.try_call(AnnounceReplica(SHUFFLE, manifest), spec)
        return manifest

    def _reduce_with_retries(self, partition, stage):
        failures = 0
        while failures < ATTEMPTS:
            self._scheduler.sleep(self._rng.choice([0.0, 0.0, 0.05, 0.5, 2 * TIMEOUT]) * self._rng.random())
            manifests, kept = self._manifests()
            task = partial(self._reduce, partition, stage, manifests)
            outcome = self._run_task(self.spec.placement.reducers[partition], task)
            if isinstance(outcome, Read):
                self.reads.append(outcome)
                kept.append(outcome)
                return True
            if outcome is not _LOST:
                self.errors.append(outcome)
                failures += 1
        return False

    def _reduce(self, partition, stage, manifests, agent):
        getcurrent().stage, metrics = stage, []
        locator = SimpleNamespace(open=lambda _: agent, key=BlockKey.generate(encrypts=False))
        task = ReduceTask(locator, self.spec, False, SimpleNamespace(add=metrics.extend))
        self._scheduler.sleep(self._rng.choice([0.0, 0.0, 0.0, 0.05, 1.0]) * self._rng.random())
        outputs = SimpleNamespace(tasks=task_ids(manifests), fetch=lambda: list(map(encode_manifest, manifests)))
        outputs.report_lost = lambda split, turn, _: self._cluster.fail_fetch(
            next(each for each in manifests if (each.split, each.turn) == (split, turn))
        )
        try:
            frames = list(task.read(partition, outputs))
        except (ShuffleError, OSError) as error:
            self._scheduler.note("partition %d failed: %r", partition, error)
            return error
        self._scheduler.note("READ partition %d: versions %s", partition, {each[0]: each[1] for each in frames})
        return Read(partition, frames, {each.code for each in metrics[0].fallbacks})
