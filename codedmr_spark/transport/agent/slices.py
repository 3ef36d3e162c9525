"""Tell a task of the JVM where its blocks lie, split by split, as they arrive. It reads and checks them itself.

    line        says
    manifests   the agent needs those of the map, as one line
    summary     the map's summary, and whether this is the server that the task was meant for
    parcel      a parcel's name, the places of the first block and of the end, and its path
    fetched     the path of a file of checked blocks from another server
    split       all of this split's blocks have been named
    waiting     nothing; the agent is alive
    end         there are no more splits

This serves only while all goes as planned, and raises `OSError` otherwise.
"""

import os
import secrets
import shutil
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from codedmr_spark.scheme.placement import partitions_by_server
from codedmr_spark.transport.agent.running_shuffle import RunningShuffle
from codedmr_spark.transport.coordinator.selection import ParcelSources
from codedmr_spark.transport.messages import Count, Digest, Listing, ListParcels, Manifest, TaskIds
from codedmr_spark.transport.rpc.peers import Peers
from codedmr_spark.transport.storage import fetch, room
from codedmr_spark.transport.storage.parcels import Index
from codedmr_spark.transport.storage.store import LOST_FILE, private

if TYPE_CHECKING:
    from codedmr_spark.transport.agent.desk import Caller


class ReadSlice(msgspec.Struct, tag=True, array_like=True):
    """A range of partitions of a range of splits, from the outputs of the map's `tasks`."""

    shuffle: Count
    stage: Count
    tasks: list[TaskIds]
    server: Count
    partitions: tuple[Count, Count]
    splits: tuple[Count, Count]
    brings: bool
    """Agents send each server its partitions."""


class SliceServer:
    """Serves one `ReadSlice`."""

    def __init__(self, request: ReadSlice, running: RunningShuffle, peers: Peers, caller: "Caller") -> None:
        self._request, self._running, self._peers, self._caller = request, running, peers, caller
        self._spec, self._store = running.spec, running.store
        self._at_home = self._spec.roster[request.server] == peers.me

    def serve(self) -> None:
        """Name all the blocks, and keep those that were fetched until the task hangs up."""
        request, reducers = self._request, self._spec.placement.reducers
        if os.path.exists(self._store.path(LOST_FILE)):
            raise OSError("a split has been mapped again")
        self._caller.tell("summary", msgspec.json.encode([self._listing(request.server).summary, self._at_home]))
        shares = partitions_by_server(reducers, len(self._spec.roster))
        runs = [
            (server, [*partitions], ParcelSources(self._listing(server)))
            for server, partitions in groupby(range(*request.partitions), reducers.__getitem__)
        ]
        with ExitStack() as scratch:
            for split in range(*request.splits):
                for server, partitions, sources in runs:
                    if sources.rows[split][0]:
                        self._name_blocks(Index(split, server, shares[server]), partitions, sources, scratch)
                self._caller.tell("split")
            self._caller.tell("end")
            self._caller.hear()

    def _listing(self, server: int) -> Listing:
        request = self._request
        if request.brings:
            listing = self._running.prepare_reduce(
                ListParcels(request.shuffle, request.tasks, request.stage, server, [])
            )
        else:
            listing = self._running.own_selection(request.tasks, self._manifests).listing(server)
        if not listing or listing.absent or listing.summary.differing:
            raise OSError("the coordinator lacks manifests, a server is lost, or replicas differ")
        return listing

    def _manifests(self) -> list[Manifest]:
        self._caller.tell("manifests")
        if not (line := self._caller.hear()):
            raise OSError("the task could not fetch the manifests")
        return msgspec.json.decode(line, type=list[Manifest])

    def _name_blocks(self, index: Index, partitions: list[int], sources: ParcelSources, scratch: ExitStack) -> None:
        digest, store = Digest(sources.rows[index.split][1].hex()), self._store
        if self._request.brings and self._at_home and index.server == self._request.server:
            while not store.has(digest) and self._running.state.wait(digest, 1.0).coming:
                self._caller.tell("waiting")
            if not store.has(digest):
                raise OSError("a parcel did not arrive")
        if store.has(digest):
            places = index.places(partitions)
            self._caller.tell("parcel", os.fsencode(f"{digest} {places.start} {places.stop} {store.path(digest)}"))
            return
        client, turn = self._peers.client, index.split + partitions[0]
        holder = client.doubted_last(
            fetch.nearest_first(self._spec, self._peers.me, sources.holders(index.split), turn)
        )[0]
        store.create()
        blocks, sizes = fetch.remote_blocks(client, holder, store.shuffle, store.root, index, digest, partitions)
        with blocks:
            room.check_room_for_spare(store, sum(sizes))
            scratch.callback((path := Path(store.path(f"{secrets.token_hex(8)}.fetched"))).unlink, missing_ok=True)
            with open(path, "wb", opener=private) as file:
                shutil.copyfileobj(blocks, file, 1 << 20)
        self._caller.tell("fetched", bytes(path))
