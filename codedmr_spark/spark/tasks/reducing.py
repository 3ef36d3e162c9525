"""The reduce task: from all manifests to one partition's frames, in split order.

A block is read from this server's store once the exchange has brought it. If the exchange will not bring it, or it
is damaged, it is fetched from any server that holds it. So a failed exchange costs time, and never the result.
"""

import pickle
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from pyspark import Accumulator

from codedmr_spark.errors import ShuffleError
from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.coordinator.coordinator import Decision, true_replicas
from codedmr_spark.exchange.messages import Counters, Digest, Fallback, Manifest, ShuffleSpec, parse
from codedmr_spark.exchange.rpc.connection import Refused
from codedmr_spark.exchange.storage import fetch
from codedmr_spark.exchange.storage.store import Index, ShuffleStore
from codedmr_spark.records import codec
from codedmr_spark.spark.cluster.history import AGENT_RESTARTED
from codedmr_spark.spark.private import worker
from codedmr_spark.spark.report import refusal
from codedmr_spark.spark.tasks.local_agent import AgentLocator
from codedmr_spark.spark.tasks.metrics import ReduceMetrics, summarise

_DAMAGED = Fallback("block-damaged", "A block was damaged, and was fetched from another server.")
_PLANNING_PATIENCE = 12
_NOTICE_SECONDS = 2.0
"""Time for Spark to notice a lost executor, so that the retry of a failed task makes it map the lost splits again."""


@dataclass(frozen=True)
class ReduceTask:
    site: AgentLocator
    spec: ShuffleSpec
    strict: bool
    tallies: Accumulator[list[ReduceMetrics]]

    def __call__(self, partition: int, pickled: Iterable[bytes]) -> Iterator[bytes]:
        reader = _Reader(self, partition)
        truths = reader.agree([pickle.loads(each) for each in pickled])
        try:
            for replicas in truths:
                if replicas[0].sizes[reader.owner]:
                    file, size = reader.open(replicas)
                    with file:
                        yield from codec.unpack(file, size)
        finally:
            reader.report()
        reader.check_agent()


class _Reader:
    def __init__(self, task: ReduceTask, partition: int) -> None:
        self._task, self._spec, self._partition = task, task.spec, partition
        self.owner = partition % len(task.spec.roster)
        self._server = task.site.open(self.owner)
        self._shelf = ShuffleStore(self._server.store, task.spec.shuffle)
        self._at_home = self._server.agent == task.spec.roster[self.owner]
        self._tally = ReduceMetrics(task.spec.shuffle, worker.task().stageId(), time.time())
        if not self._at_home:
            self._tally.notes.append("Spark ran some reducers away from their servers, and they fetched their blocks.")

    def agree(self, manifests: list[Manifest]) -> list[list[Manifest]]:
        """For each split, the replicas of the version that all of this job's reducers read."""
        spec, stage = self._spec, worker.task().stageId()
        replicas = versions.by_split(manifests, spec.splits)
        if not all(replicas):
            raise ShuffleError(f"Split {replicas.index([])} has no finished replica. Build the RDD and run it again.")
        pin, absent = parse(Decision, self._prepare(manifests, stage))
        if versions.is_doomed(pin, stage):
            raise ShuffleError(
                "The map gives different records each time, and the version that this job had begun to read was lost "
                "with its executor. Run the job again; to prevent this, make the map repeatable, or checkpoint its "
                "output."
            )
        truths = true_replicas(replicas, pin.versions)
        self._tally.summary = summarise(spec, manifests, truths)
        self._task.tallies.add([self._tally])
        if differing := sum(len(true) < len(finished) for true, finished in zip(truths, replicas)):
            self._fall_back(
                "replicas-differ",
                f"The replicas of {differing} of {spec.splits} splits differ, so those splits could not be fully "
                "coded. Seed any randomness by the split's number, and avoid clocks.",
            )
        if differing and len(absent) == len(spec.roster):
            self._fall_back(
                "version-forgotten",
                "The map gives different records each time, and every server that knew which version was being read "
                "is gone. If they were lost during this job, it may mix versions, as Spark would: run it again.",
            )
        for server in absent:
            self._server.client.doubt(spec.roster[server])
        if absent:
            lost = ", ".join(str(spec.roster[server]) for server in absent)
            self._fall_back("server-lost", f"The exchange went on without {lost}, which did not answer.")
        return truths

    def open(self, replicas: Sequence[Manifest]) -> tuple[IO[bytes], int]:
        split, digest = replicas[0].split, replicas[0].digests[self.owner]
        index = Index(split, self.owner, len(self._spec.roster), self._spec.partitions)
        failures = []
        if self._arrives(digest):
            try:
                return fetch.local_block(self._shelf, index, digest, self._partition)
            except OSError as error:
                failures.append(f"here, {error}")
                self._fall_back(*_DAMAGED)
        holders = fetch.rotated(sorted({each.agent for each in replicas}), split + self._partition)
        if (owner := self._spec.roster[self.owner]) not in (*holders, self._server.agent):
            holders.append(owner)  # The exchange may have brought it a copy.
        for holder in self._server.client.doubted_last(holders):
            try:
                return fetch.remote_block(
                    self._server.client, holder, self._spec.shuffle, self._server.store, index, digest, self._partition
                )
            except OSError as error:
                failures.append(f"at {holder}, {error}")
                if isinstance(error, fetch.Damaged):
                    self._fall_back(*_DAMAGED)
        time.sleep(_NOTICE_SECONDS)
        raise ShuffleError(
            f"No good copy is left of split {split}'s block for partition {self._partition}: {'; '.join(failures)}. "
            "Check those servers' disks and network, then build the RDD and run it again."
        )

    def report(self) -> None:
        if counters := self._server.tell("counters", self._spec.shuffle):
            self._tally.counters = parse(Counters, counters)

    def check_agent(self) -> None:
        if self._tally.counters and self._tally.counters.restarted:
            self._fall_back(*AGENT_RESTARTED)

    def _prepare(self, manifests: list[Manifest], stage: int) -> Any:
        """Any agent can pass the manifests to the lead, so a reducer can do without its own."""
        request = ("prepare", self._spec.shuffle, self._spec, manifests, stage)
        try:
            return self._server.call(*request, patience=_PLANNING_PATIENCE)
        except Refused:
            raise
        except OSError:
            self._lose_agent()
            client = self._server.client
            for agent in self._spec.roster:
                if agent != self._server.agent:
                    with suppress(OSError):
                        return client.call(agent, *request, timeout=_PLANNING_PATIENCE * client.timeout)
            raise

    def _lose_agent(self) -> None:
        self._at_home = False
        self._fall_back("server-lost", f"The exchange went on without {self._server.agent}, which did not answer.")

    def _arrives(self, digest: Digest) -> bool:
        """Wait for as long as the agent says that the parcel is on its way."""
        coming, failure = self._at_home, None
        while coming and not self._shelf.has(digest):
            try:
                coming, failure = self._server.call("wait", self._spec.shuffle, digest)
            except OSError:
                self._lose_agent()
                break
        if self._shelf.has(digest):
            return True
        if self._at_home:
            self._fall_back(
                *failure or ("not-delivered", "The exchange did not bring some blocks, so reducers fetched them.")
            )
        return False

    def _fall_back(self, code: str, message: str) -> None:
        if self._task.strict:
            raise refusal(Fallback(code, message))
        if all(known.code != code for known in self._tally.fallbacks):
            self._tally.fallbacks.append(Fallback(code, message))
