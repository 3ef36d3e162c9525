"""Where servers are, and so which bytes between them matter."""

from collections.abc import Hashable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple


class Distance(IntEnum):
    """How far bytes go from one server to another."""

    SAME_HOST = 0
    SAME_ZONE = 1
    OTHER_ZONE = 2


class Topology(NamedTuple):
    """Each server's host, zone and cores. Hosts and zones are numbered from 0.

    Servers that all share one host count as a host each, so that a job on one machine runs as it would on a cluster.
    Unless two zones are known, all servers are in zone 0.
    """

    hosts: list[int]
    zones: list[int]
    cores: list[int]

    @classmethod
    def flat(cls, servers: int) -> "Topology":
        """Equal servers, each on its own host, in one zone."""
        return cls(list(range(servers)), [0] * servers, [1] * servers)

    @classmethod
    def of(cls, hosts: Sequence[str], zones: Sequence[str | None], cores: Sequence[int]) -> "Topology":
        """The topology of servers with these names. A host with no zone, beside two that are known, is its own zone."""
        if len(set(hosts)) == 1:
            return cls.flat(len(hosts))._replace(cores=list(cores))
        known = {host: zone for host, zone in zip(hosts, zones) if zone}
        is_zoned = len(set(known.values())) > 1
        return cls(_numbered(hosts), _numbered(known.get(host, (host,)) if is_zoned else 0 for host in hosts), [*cores])

    @property
    def is_zoned(self) -> bool:
        """Whether there are several zones."""
        return any(self.zones)

    @property
    def sites(self) -> list[int]:
        """Each server's site: its zone if there are several, and else its host. Bytes within a site count as free."""
        return self.zones if self.is_zoned else self.hosts

    @property
    def is_flat(self) -> bool:
        """Whether all servers are alike, so that any set of them is as good as another."""
        return len(set(self.sites)) == len(self.hosts) and len(set(self.cores)) == 1

    def distance(self, one: int, other: int) -> Distance:
        """How far apart two servers are."""
        if self.hosts[one] == self.hosts[other]:
            return Distance.SAME_HOST
        return Distance.SAME_ZONE if self.zones[one] == self.zones[other] else Distance.OTHER_ZONE


def _numbered(names: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(name, len(numbers)) for name in names]
