"""Predict a logged application's time, bytes and cost on a given network, with Spark's shuffles and with ours.

The application keeps the time that it logged, but for its shuffles: the time model replaces what each waited for the
network, and what each that we code spent on its map and reduce. One redundancy serves the whole application, as under
`codedmr submit`, and is lowered for a shuffle whose replicas would fetch more than they save.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

from codedmr_spark.advice.shuffles import LoggedShuffle
from codedmr_spark.cluster.measure import TCP_PAYLOAD, measuring_bytes
from codedmr_spark.scheme import model
from codedmr_spark.scheme.model import Job, Network

SQL_FRAME_RATIO = 0.75
"""The size of a SQL exchange in our column-wise frames, over its size in Spark's shuffle files under zstd, in TPC-H."""
AGENTS_START_SECONDS = 3.0
"""What an application pays once, to start its agents."""
SLOWEST_RATE, FASTEST_RATE = 1e6 / 8, 1e11 / 8
"""The links between which a break-even rate is sought, in bytes a second."""

_MOST_REDUNDANCY = 8
_SAMPLE = 100


class LoggedCluster(NamedTuple):
    """The executors that ran an application, or that it is imagined on."""

    servers: int
    hosts: int
    cores: int

    def sites(self, network: Network) -> int:
        """How many places a byte can cross between: the zones if there are several, else the hosts."""
        return network.zones if network.zones > 1 else self.hosts


class Prices(NamedTuple):
    """What a GB between zones costs, and what a core costs for an hour, in any one currency."""

    per_gb: float
    per_core_hour: float


class ShuffleForecast(NamedTuple):
    """One shuffle's seconds, and its bytes between hosts or zones. `redundancy` is None if it is left to Spark."""

    seconds: float
    sent_bytes: float
    redundancy: int | None = None
    design: str | None = None


@dataclass(frozen=True)
class Forecast:
    """The whole application at one redundancy, or with plain Spark at None, and each shuffle's outcome by its id.

    `sent_bytes` also has the driver's traffic, any measuring of the network, and packets' headers.
    """

    redundancy: int | None
    seconds: float
    sent_bytes: float
    outcomes: dict[int, ShuffleForecast]

    @property
    def is_coded(self) -> bool:
        """Whether splits are mapped more than once. At a redundancy of 1 only our record path and exchange are used."""
        return (self.redundancy or 1) > 1

    @property
    def design(self) -> str | None:
        """The design of the shuffles that have the full redundancy, or `auto` if they differ."""
        names = {each.design for each in self.outcomes.values() if each.redundancy == self.redundancy}
        return None if self.redundancy is None else names.pop() if len(names) == 1 else "auto"


class Forecaster:
    """Predicts one application, which took `seconds` in its log, and whose driver sent and received `driver_bytes`."""

    def __init__(
        self, shuffles: Sequence[LoggedShuffle], cluster: LoggedCluster, seconds: float, driver_bytes: int
    ) -> None:
        self.cluster = cluster
        self._driver_bytes = driver_bytes
        self._seconds = seconds
        self._shuffles = [(_warmed_up(each), 1.0) for each in shuffles if each.travels and each.shuffle_bytes]

    def sampled(self) -> "Forecaster":
        """A quicker forecaster for trying many rates: it has the largest shuffles, and a sample stands for the rest."""
        by_size = sorted((each for each, _ in self._shuffles), key=lambda each: -each.shuffle_bytes)
        largest, rest = by_size[:_SAMPLE], by_size[_SAMPLE:]
        step = max(1, len(rest) // _SAMPLE)
        sample = rest[step // 2 :: step]
        other = Forecaster(largest, self.cluster, self._seconds, self._driver_bytes)
        other._shuffles += [(each, len(rest) / len(sample)) for each in sample]
        return other

    def spark(self, network: Network) -> Forecast:
        """The application as it is, on this network."""
        return self._total(network, None, {each.id: self._by_spark(each, network) for each, _ in self._shuffles})

    def quickest(self, network: Network) -> Forecast:
        """The quickest choice. A higher redundancy must cut the time to `WORTHWHILE` of the best simpler one's."""
        best = previous = self.spark(network)
        for forecast in self._choices(network, best, always=False):
            if forecast.seconds < best.seconds * model.WORTHWHILE:
                best = forecast
            if previous.is_coded and forecast.seconds >= previous.seconds:
                break
            previous = forecast
        return best

    def cheapest(self, network: Network, prices: Prices) -> Forecast:
        """The cheapest choice, where SQL exchanges are coded whenever that saves bytes."""
        best = self.spark(network)
        for forecast in self._choices(network, best, always=True):
            if self.cost(forecast, prices) < self.cost(best, prices) * model.WORTHWHILE:
                best = forecast
        return best

    def cost(self, forecast: Forecast, prices: Prices) -> float:
        """The price of the bytes between zones, and of all the executors' cores for the whole time."""
        core_hours = self.cluster.cores * forecast.seconds / 3600
        return forecast.sent_bytes / 1e9 * prices.per_gb + core_hours * prices.per_core_hour

    def break_even(self, network: Network) -> float | None:
        """The rate below which a network of this kind makes coding the quickest choice, or None if none does."""

        def pays(rate: float) -> bool:
            return self.quickest(replace(network, rate=rate)).is_coded

        low = high = FASTEST_RATE
        while not pays(low):
            if low <= SLOWEST_RATE:
                return None
            low, high = max(SLOWEST_RATE, low / 3), low
        while high > 1.02 * low:
            middle = sqrt(low * high)
            low, high = (middle, high) if pays(middle) else (low, middle)
        return low

    def _choices(self, network: Network, spark: Forecast, *, always: bool) -> Iterator[Forecast]:
        sites = self.cluster.sites(network)
        measures = not always and any(each.kind == "sql" and each.reason is None for each, _ in self._shuffles)
        for redundancy in range(1, min(sites, _MOST_REDUNDANCY) + 1) if self.cluster.servers > 1 else ():
            outcomes = dict(spark.outcomes)
            for each, _ in self._shuffles:
                if each.reason is None and (ours := self._by_us(each, network, redundancy)):
                    stock = outcomes[each.id]
                    gains = ours.sent_bytes < stock.sent_bytes if always else ours.seconds < stock.seconds
                    if each.kind != "sql" or gains:
                        outcomes[each.id] = ours
            if any(outcome.redundancy == redundancy for outcome in outcomes.values()):
                forecast = self._total(network, redundancy, outcomes)
                yield replace(forecast, sent_bytes=forecast.sent_bytes + measures * measuring_bytes(network, sites))

    def _total(self, network: Network, redundancy: int | None, outcomes: dict[int, ShuffleForecast]) -> Forecast:
        seconds = self._seconds
        sent = self._driver_bytes * (1 - 1 / network.zones if network.zones > 1 else 1.0)
        for each, weight in self._shuffles:
            logged = each.map_seconds + each.reduce_seconds + each.wait_seconds
            seconds += weight * (outcomes[each.id].seconds - logged)
            sent += weight * outcomes[each.id].sent_bytes
        seconds = max(0.0, seconds) + (AGENTS_START_SECONDS if redundancy else 0)
        return Forecast(redundancy, seconds, sent / TCP_PAYLOAD, outcomes)

    def _by_spark(self, shuffle: LoggedShuffle, network: Network) -> ShuffleForecast:
        job = self._job(shuffle, network)
        return ShuffleForecast(model.predict(job, network, None), model.sent_bytes(job, network, 1))

    def _by_us(self, shuffle: LoggedShuffle, network: Network, most: int) -> ShuffleForecast | None:
        """None if no design fits, or if a SQL exchange would have one replica, which Spark has already."""
        job = self._job(shuffle, network)
        if shuffle.kind == "sql":
            size = SQL_FRAME_RATIO * job.shuffle_bytes
            job = replace(job, shuffle_bytes=size, reduce_seconds=shuffle.reduce_seconds, partitions=None)
        counts = range(min(job.holders or most, most), most + 1)
        options = [outcome for count in counts if (outcome := _coded(shuffle, job, network, count))]
        best = min(options, key=lambda outcome: outcome.sent_bytes, default=None)
        return None if best and shuffle.kind == "sql" and best.redundancy == 1 else best

    def _job(self, shuffle: LoggedShuffle, network: Network) -> Job:
        """The model takes times on our record path, and adds PySpark's cost for plain Spark. So that is taken off."""
        servers, hosts, _ = self.cluster
        records = shuffle.shuffle_bytes / servers / model.RECORD_RATE
        mapping, reducing = (
            max(seconds / model.SPARK_RECORD_COST, seconds - (model.SPARK_RECORD_COST - 1) * records)
            for seconds in (shuffle.map_seconds, shuffle.reduce_seconds)
        )
        holders = None if shuffle.holders is None else max(1, shuffle.holders)
        if holders and network.zones > 1:
            holders = min(holders, 2)  # HDFS spreads a block's copies over two racks.
        # Counts that differ little are made equal, as each new pair costs the model a simulation.
        splits = int(float(f"{shuffle.splits:.2g}"))
        partitions = shuffle.partitions if shuffle.partitions < 4 * servers else None
        size = shuffle.shuffle_bytes
        return Job(servers, splits, size, mapping, reducing, partitions, hosts, holders, shuffle.input_bytes)


def _warmed_up(shuffle: LoggedShuffle) -> LoggedShuffle:
    """The warm-up stays in the application's time, whoever shuffles."""
    return replace(shuffle, map_seconds=shuffle.map_seconds - shuffle.warm_up_seconds, warm_up_seconds=0.0)


def _coded(shuffle: LoggedShuffle, job: Job, network: Network, redundancy: int) -> ShuffleForecast | None:
    first_map = 0.0
    if shuffle.kind == "sql":  # The first map is Spark's own. Only the further replicas overlap the exchange.
        first_map = shuffle.map_seconds
        job = replace(job, map_seconds=first_map * (redundancy - 1) / redundancy)
    if not (best := model.best_design(job, network, redundancy)):
        return None
    design, seconds = best
    return ShuffleForecast(first_map + seconds, model.sent_bytes(job, network, redundancy, design), redundancy, design)
