"""Read `spark.codedmr.zones`, which names the zone of each range of addresses."""

import ipaddress
from itertools import combinations

from codedmr_spark.errors import SettingsError

ZoneRanges = tuple[tuple[str, ipaddress.IPv4Network], ...]

_EXAMPLE = "as in a=10.0.1.0/24,b=10.0.2.0/24"


def parse_zones(text: str, setting: str) -> ZoneRanges:
    """Each entry's zone and range. A zone may have several ranges, but no two ranges may overlap."""
    entries = []
    for entry in filter(None, map(str.strip, text.split(","))):
        zone, _, addresses = map(str.strip, entry.partition("="))
        if not zone or not addresses:
            raise SettingsError(f"{setting} has the entry {entry!r}. Give each as NAME=RANGE, {_EXAMPLE}.")
        try:
            entries.append((entry, zone, ipaddress.IPv4Network(addresses)))
        except ValueError as error:
            raise SettingsError(
                f"{setting} has the entry {entry!r}, which is no IPv4 range ({error}). Write it {_EXAMPLE}."
            ) from None
    for (one, _, first), (other, _, second) in combinations(entries, 2):
        if first.overlaps(second):
            raise SettingsError(f"{setting} has the entries {one!r} and {other!r}, which overlap. Narrow or drop one.")
    return tuple((zone, addresses) for _, zone, addresses in entries)


def zone_of(ranges: ZoneRanges, address: str) -> str | None:
    """The zone whose range has this address, if any."""
    return next((zone for zone, addresses in ranges if ipaddress.IPv4Address(address) in addresses), None)
