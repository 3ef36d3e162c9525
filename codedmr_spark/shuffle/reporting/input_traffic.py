"""Count what a shuffle's replicas fetched of their input, and say where that was not as planned.

Files and cached blocks are metered in each task. A list from the driver, a coded result and other sources are not, so
their bytes are worked out from the placement.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from codedmr_spark.jvm.inputs import InputMeter, Origin, Reading
from codedmr_spark.shuffle.reporting.report import ShuffleReport

METERED = ("files", "cache", "unfilled")


@dataclass
class InputTraffic:
    """The input side of one shuffle's report."""

    origins: Sequence[Origin]
    """Each has the hosts that hold it, by the names of the executors there."""
    mappers: Sequence[Sequence[str]]
    """The host of each replica of each split, as it was placed."""
    zones: Mapping[str, int]
    """The zone of each executor's host. It is empty unless there are several."""
    meter: InputMeter | None
    _readings: Sequence[Reading] = ()

    def refresh(self) -> None:
        """Take the meter's readings from the JVM, which may be gone by the time that a report is made."""
        if self.meter:
            self._readings = self.meter.readings()

    def fill_in(self, report: ShuffleReport) -> None:
        """Add the input's bytes and notes to a report that has the shuffle's."""
        readings = self._readings
        by_split: dict[int, list[tuple[str, int]]] = {}
        for reading in readings:
            by_split.setdefault(reading.split, []).append((reading.host, reading.from_files + reading.from_caches))
        for split, origin in enumerate(self.origins):
            if origin.kind not in (*METERED, "anywhere", "driver"):
                size = report.block_bytes // len(self.origins) if origin.size is None else origin.size
                by_split[split] = [
                    (host, round(size * (1 - origin.share)) if host in origin.hosts else size)
                    for host in self.mappers[split]
                ]
            report.input_bytes += origin.carried * len(self.mappers[split])
            report.conventional_input_bytes += origin.carried
            report.input_estimated |= bool(origin.carried)
        executors = {host for hosts in self.mappers for host in hosts}
        for split, fetches in by_split.items():
            origin = self.origins[split]
            fetched = sum(size for _, size in fetches)
            crossing = sum(size for host, size in fetches if self._may_cross(origin, host))
            report.input_bytes += fetched
            report.crossing_bytes += crossing
            report.input_estimated |= bool(fetched) and origin.kind != "files"
            # Spark's one map would have done as well as the replica that fetched least.
            host, least = min(fetches, key=lambda fetch: fetch[1])
            if host in origin.hosts or not executors.intersection(origin.hosts):
                report.conventional_input_bytes += least
                report.conventional_crossing_bytes += least * self._may_cross(origin, host)
        report.notes += self._surprises(readings)

    def _may_cross(self, origin: Origin, host: str) -> bool:
        """A reader does not always choose the nearest copy, so a fetch crosses unless every copy is in its zone."""
        if not self.zones or (origin.kind == "files" and not origin.hosts):  # An object store is in every zone.
            return False
        return {self.zones.get(holder) for holder in origin.hosts if holder != host} != {self.zones.get(host)}

    def _surprises(self, readings: Sequence[Reading]) -> Iterator[str]:
        found = Counter[str]()
        for split, host, from_files, from_caches, missing in readings:
            origin = self.origins[split]
            # A line or a footer that lies in another block is fetched in any case.
            fetched = from_caches or 2 * from_files > (origin.size or 0)
            if missing and origin.kind == "cache":
                found["found their input gone from the cache, so it was computed again"] += 1
            elif fetched and host in origin.hosts and origin.kind != "unfilled" and origin.share > 0.999:
                found[
                    "fetched input that their hosts were said to hold: a holder was lost, or its location was stale"
                ] += 1
            elif fetched and origin.hosts and host not in self.mappers[split]:
                found["were run by Spark away from their input, and fetched it"] += 1
        return (f"{count} of {len(readings)} map tasks {what}." for what, count in found.items())
