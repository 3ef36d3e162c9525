"""Place one shuffle: choose its redundancy, its transport and the servers of its tasks, and note why."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pyspark import RDD

from codedmr_spark import fallbacks
from codedmr_spark.cluster.servers import Servers
from codedmr_spark.errors import SettingsError
from codedmr_spark.fallbacks import Fallback, LeftToSpark, refusal
from codedmr_spark.jvm.pinning import unguardable_code
from codedmr_spark.scheme.assignment import Design, choose_design
from codedmr_spark.scheme.placement import follows_design, place, place_after
from codedmr_spark.scheme.redundancy import SplitInput, replica_counts
from codedmr_spark.scheme.theory import expected_gain, full_gain
from codedmr_spark.settings import Settings
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.transport.messages import ShuffleSpec

_WORTH_A_SAMPLE = 0.25
"""The share of the splits that must be short of holders before a sample is run to see whether more replicas pay."""


def design_for(settings: Settings, servers: int, splits: int) -> Design:
    """The design for settings with a fixed redundancy. One that cannot be built is an error or a fallback."""
    assert settings.redundancy != "auto"
    r = settings.redundancy
    try:
        return choose_design(settings.design, servers, splits, r, settings.assignment or r)
    except SettingsError as error:
        if settings.lenient:
            raise LeftToSpark(*fallbacks.DESIGN_UNFIT(problem=error)) from None
        raise


def unrepeated(settings: Settings, state: ShuffleState, why: Fallback) -> Settings:
    """The settings of a shuffle whose map must run only once. Its report is given the reason."""
    if settings.strict:
        raise refusal(why)
    state.fall_back(why)
    return settings.mapped_once()


def guard_obstacle(servers: Servers | None, bases: Iterable[RDD[Any]]) -> Fallback | None:
    """Why a map over these JVM RDDs cannot be guarded, on these servers if they are known."""
    if servers and servers.guard_problem:
        return fallbacks.GUARD_UNAVAILABLE(problem=f"an executor has no guard ({servers.guard_problem})")
    name = next(filter(None, map(unguardable_code, bases)), None)
    return fallbacks.GUARD_UNAVAILABLE(problem=f"it runs {name} in the JVM") if name else None


def worth_a_sample(servers: Servers, settings: Settings, inputs: Sequence[SplitInput]) -> set[int]:
    """The splits that have too few holders, if a sample of their map could show that fetching them pays."""
    if settings.strict or servers.channel.loopback or not isinstance(r := settings.redundancy, int):
        return set()
    short = {split for split, each in enumerate(inputs) if each.size and each.free_replicas(servers.topology) < r}
    return short if len(short) >= _WORTH_A_SAMPLE * len(inputs) else set()


def _shortage_of_splits(design: Design, splits: int) -> str | None:
    """What to change, if so few groups are filled that coding has less than half of its gain."""
    if not splits < design.batches or 2 * expected_gain(design, splits) >= 1 + full_gain(design):
        return None
    counts = range(design.redundancy + 1, design.servers) if design.name == "combinatorial" else ()
    fewer = max((k for k in counts if 0 < replace(design, servers=k).batches <= splits), default=None)
    return (
        f"Coding gains little with only {splits:,} {'split' if splits == 1 else 'splits'} on {design.servers} servers. "
        f"Read the input in {design.batches:,} splits or more (by minPartitions, numSlices or maxPartitionBytes)"
        f"{f', or set servers={fewer}' if fewer else ''}."
    )


class Placer:
    """Makes the spec of one shuffle, and fills in what its report says of the plan."""

    def __init__(
        self, app: Application, servers: Servers, settings: Settings, state: ShuffleState, *, staged: bool
    ) -> None:
        self._app, self._servers, self._settings, self._state, self._staged = app, servers, settings, state, staged

    def spec(
        self,
        inputs: Sequence[SplitInput],
        reducers: Sequence[int],
        outputs: Sequence[float | None] | None,
        firsts: Sequence[int],
    ) -> ShuffleSpec:
        """Place the shuffle. `outputs` has each split's expected bytes, and `firsts` any server that has mapped it."""
        servers, state, mapped = self._servers, self._state, dict(enumerate(firsts))
        design = design_for(self._settings, len(servers.roster), len(inputs))
        counts = self._replica_counts(design, inputs, outputs)
        design = replace(design, redundancy=min(design.redundancy, max(counts)), assignment=max(counts))
        if design.redundancy < 2 or not follows_design(design, servers.topology, inputs, counts, mapped):
            design = replace(design, name="combinatorial")
        transport = self._transport(design)
        if mapped:
            placement = place_after(design, servers.topology, inputs, reducers, counts, mapped)
        else:
            placement = place(design, servers.topology, inputs, reducers, counts=counts, staged=self._staged)
        for note in servers.notes:
            state.note(note)
        if transport != "tcp" and (shortage := _shortage_of_splits(design, len(inputs))):
            state.note(shortage)
        r, p = design.redundancy, design.assignment
        state.prices = self._settings.prices if servers.topology.is_zoned else None
        state.reducers = [servers.roster[server] for server in placement.reducers]
        state.draft = replace(
            state.draft,
            servers=design.servers,
            redundancy=r,
            assignment=p,
            transport=transport,
            design=design.name,
            splits=len(inputs),
            partitions=len(reducers),
            hosts=len(set(servers.machines)),
            zones=len(set(servers.topology.zones)),
        )
        return ShuffleSpec(
            state.number, servers.roster, design.name, r, p, placement, transport, servers.channel, servers.topology
        )

    def _replica_counts(
        self, design: Design, inputs: Sequence[SplitInput], outputs: Sequence[float | None] | None
    ) -> list[int]:
        topology, r = self._servers.topology, design.redundancy
        if self._settings.strict or self._servers.channel.loopback:
            return [design.assignment] * len(inputs)
        is_wanted = outputs is not None and r > 1 and self._settings.transport != "tcp"
        multicast = is_wanted and not self._app.multicast_problem(self._servers)
        outputs = outputs or [None] * len(inputs)
        counts = replica_counts(design, topology, inputs, outputs, multicast=multicast, uniform=self._staged)
        if lowered := [count for count in counts if count < r]:
            self._state.note(
                f"Redundancy was lowered from {r} to {' or '.join(map(str, sorted(set(lowered))))} for {len(lowered)} "
                f"of {len(counts)} splits: a further replica would have to fetch its input, which is not expected to "
                "pay. docs/placement.md says which inputs have copies enough; strict=True keeps the redundancy."
            )
        elif max(counts) < design.assignment:
            self._state.note("Spare replicas that would have had to fetch their input were left out.")
        return counts

    def _transport(self, design: Design) -> str:
        wanted, topology = self._settings.transport, self._servers.topology
        if wanted not in ("auto", "multicast"):
            return wanted
        if wanted == "auto" and design.assignment == 1:
            return "tcp"
        by_zones = wanted == "auto" and topology.is_zoned
        if by_zones and design.redundancy >= len(set(topology.zones)):
            self._state.note("There are no more zones than replicas, so blocks go by TCP from the nearest copy.")
            return "tcp"
        if not (problem := self._app.multicast_problem(self._servers)):
            return "multicast"
        if by_zones:
            self._state.note("No multicast passes between the zones, so blocks go by TCP from the nearest copy.")
            return "tcp"
        fallback = fallbacks.MULTICAST_UNAVAILABLE(problem=problem)
        if self._settings.strict:
            raise refusal(fallback)
        self._state.fall_back(fallback)
        return "tcp"
