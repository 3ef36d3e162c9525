"""Boil a shuffle's manifests down to what a reducer needs: one server's parcel of each split, and who holds it.

Spark's driver says which attempt of each replica counts. Of those, a split's lowest turn is read, and others only if
they equal it. So every process that is told of the same attempts reads the same bytes.

Parcels travel as packed rows, since each of a server's reducers gets them all, and checks each by its digest.
"""

import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from statistics import fmean
from typing import Any

from codedmr_spark.transport.messages import DIGEST_BYTES, Address, Listing, Manifest, MapSummary, ShuffleSpec


def _row(holders: int) -> struct.Struct:
    """A parcel's size and digest, and its holders' places among the summary's agents. The last one may repeat."""
    return struct.Struct(f">Q{DIGEST_BYTES}s{holders}H")


@lru_cache(maxsize=2)  # All of a server's reducers get the same rows.
def _unpacked(holders: int, rows: bytes) -> Sequence[tuple[Any, ...]]:
    return list(_row(holders).iter_unpack(rows))


def _by_split(manifests: Iterable[Manifest], splits: int) -> list[list[Manifest]]:
    """Each split's finished replicas, by turn."""
    replicas: list[list[Manifest]] = [[] for _ in range(splits)]
    for manifest in sorted(manifests, key=lambda manifest: manifest.turn):
        if manifest.sizes:
            replicas[manifest.split].append(manifest)
    if not all(replicas):
        raise OSError(f"Split {replicas.index([])} has no finished replica. Read its servers' logs, and run it again.")
    return replicas


class Selection:
    """The replicas of each split that reducers read."""

    def __init__(self, spec: ShuffleSpec, manifests: Sequence[Manifest], absent: Sequence[int] = ()) -> None:
        replicas = _by_split(manifests, spec.splits)
        self.chosen = [[each for each in finished if each.digests == finished[0].digests] for finished in replicas]
        self._absent = list(absent)
        self._summary = _summarise(spec, manifests, replicas, self.chosen)
        places = {agent: place for place, agent in enumerate(self._summary.agents)}
        self._width = max(map(len, self.chosen))
        holders = ([places[each.agent] for each in true] for true in self.chosen)
        self._holders = [each + each[-1:] * (self._width - len(each)) for each in holders]

    def listing(self, server: int) -> Listing:
        """What the readers of one server's partitions are told."""
        pack = _row(self._width).pack
        rows = b"".join(
            pack(true[0].sizes[server], bytes.fromhex(true[0].digests[server]), *holders)
            for true, holders in zip(self.chosen, self._holders)
        )
        return Listing(self._absent, self._summary, self._width, rows)


class ParcelSources:
    """A listing, unpacked. `rows[n]` starts with the size of split n's parcel, and the bytes of its digest."""

    def __init__(self, listing: Listing) -> None:
        self._agents = listing.summary.agents
        self.rows = _unpacked(listing.holders, listing.rows)

    def holders(self, split: int) -> set[Address]:
        """The agents whose replicas of a split have the version that is read."""
        return {self._agents[place] for place in self.rows[split][2:]}


def _summarise(
    spec: ShuffleSpec,
    manifests: Sequence[Manifest],
    replicas: Sequence[Sequence[Manifest]],
    chosen: Sequence[Sequence[Manifest]],
) -> MapSummary:
    """Add up the manifests. A lone replica could have been on any holder, so the conventional load is their mean."""
    numbers, topology = {agent: server for server, agent in enumerate(spec.roster)}, spec.topology

    def beyond(places: Sequence[int], sizes: Sequence[int], agents: Iterable[Address]) -> int:
        """The bytes for servers at other hosts, or in other zones, than these agents."""
        near = {places[numbers[agent]] for agent in agents if agent in numbers}
        return sum(size for place, size in zip(places, sizes) if place not in near)

    total, conventional, crossing, uncoded, is_zoned = 0, 0.0, 0.0, 0, topology.is_zoned
    for true in chosen:
        sizes, agents = true[0].sizes, {each.agent for each in true}
        total += sum(sizes)
        conventional += fmean(beyond(topology.hosts, sizes, [agent]) for agent in agents)
        crossing += fmean(beyond(topology.zones, sizes, [agent]) for agent in agents) if is_zoned else 0
        uncoded += beyond(topology.hosts, sizes, agents)
    return MapSummary(
        total,
        round(conventional),
        uncoded,
        round(crossing),
        abandoned=sum(not each.sizes for each in manifests),
        short_of_holders=sum(len({each.agent for each in true}) < min(len(true), spec.redundancy) for true in chosen),
        differing=sum(len(true) < len(finished) for true, finished in zip(chosen, replicas)),
        started=min(each.started for each in manifests),
        ended=max(each.ended for each in manifests),
        agents=sorted({each.agent for each in manifests}),
        largest_split=max(sum(true[0].sizes) for true in chosen),
    )
