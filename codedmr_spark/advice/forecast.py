"""Predict a logged application's time, bytes and cost on a given network, with Spark's shuffles and with ours.

The application keeps the time that it logged, but for its shuffles: the time model replaces what each waited for the
network, and what each that we code spent on its map and reduce. Each shuffle gets the plan that `auto` would give it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

from codedmr_spark.advice.shuffles import LoggedShuffle
from codedmr_spark.cluster.measure import TCP_PAYLOAD
from codedmr_spark.scheme import model
from codedmr_spark.scheme.decision import WORTHWHILE, Prices, decide
from codedmr_spark.scheme.model import FASTEST, Job, Network

SLOWEST_RATE, FASTEST_RATE = 1e6 / 8, FASTEST.rate
"""The links between which a break-even rate is sought, in bytes a second."""

_SAMPLE = 100


class LoggedCluster(NamedTuple):
    """The executors that ran an application, or that it is imagined on."""

    servers: int
    hosts: int
    cores: int


class ShuffleForecast(NamedTuple):
    """One shuffle's seconds, and its bytes between hosts or zones. `redundancy` is None if it is left to Spark."""

    seconds: float
    sent_bytes: float
    redundancy: int | None = None
    design: str | None = None


@dataclass(frozen=True)
class Forecast:
    """The whole application, and each shuffle's outcome by its id.

    `redundancy` is the highest of any shuffle, or None for plain Spark. `sent_bytes` also has the driver's traffic
    and packets' headers.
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
        return self._total(network, {each.id: self._by_spark(each, network) for each, _ in self._shuffles})

    def best(self, network: Network, prices: Prices | None = None) -> Forecast:
        """The quickest choice or, with prices, the cheapest. It is plain Spark unless that pays for our agents."""
        spark = self.spark(network)
        codable = [each for each, _ in self._shuffles if each.reason is None and self.cluster.servers > 1]
        ours = self._total(
            network, spark.outcomes | {each.id: self._decided(each, network, prices) for each in codable}
        )
        before, after = (self.cost(each, prices) if prices else each.seconds for each in (spark, ours))
        return ours if after < before * WORTHWHILE else spark

    def cost(self, forecast: Forecast, prices: Prices) -> float:
        """The price of the bytes between zones, and of all the executors' cores for the whole time."""
        return prices.cost(forecast.sent_bytes, self.cluster.cores * forecast.seconds)

    def break_even(self, network: Network) -> float | None:
        """The rate below which a network of this kind makes coding the quickest choice, or None if none does."""

        def pays(rate: float) -> bool:
            return self.best(replace(network, rate=rate)).is_coded

        low = high = FASTEST_RATE
        while not pays(low):
            if low <= SLOWEST_RATE:
                return None
            low, high = max(SLOWEST_RATE, low / 3), low
        while high > 1.02 * low:
            middle = sqrt(low * high)
            low, high = (middle, high) if pays(middle) else (low, middle)
        return low

    def _total(self, network: Network, outcomes: dict[int, ShuffleForecast]) -> Forecast:
        redundancy = max(filter(None, (each.redundancy for each in outcomes.values())), default=None)
        seconds = self._seconds
        sent = self._driver_bytes * (1 - 1 / network.zones if network.zones > 1 else 1.0)
        for each, weight in self._shuffles:
            logged = each.map_seconds + each.reduce_seconds + each.wait_seconds
            seconds += weight * (outcomes[each.id].seconds - logged)
            sent += weight * outcomes[each.id].sent_bytes
        seconds = max(0.0, seconds) + (model.AGENTS_START_SECONDS if redundancy else 0)
        return Forecast(redundancy, seconds, sent / TCP_PAYLOAD, outcomes)

    def _by_spark(self, shuffle: LoggedShuffle, network: Network) -> ShuffleForecast:
        job = self._job(shuffle, network)
        return ShuffleForecast(model.predict(job, network, None), model.sent_bytes(job, network, None))

    def _decided(self, shuffle: LoggedShuffle, network: Network, prices: Prices | None) -> ShuffleForecast:
        plan = decide(job := self._job(shuffle, network), network, prices)
        sent = model.sent_bytes(job, network, plan.redundancy, plan.design)
        return ShuffleForecast(plan.seconds, sent, plan.redundancy, plan.design)

    def _job(self, shuffle: LoggedShuffle, network: Network) -> Job:
        """The model takes times on our record path, and adds PySpark's cost for plain Spark. So that is taken off."""
        (servers, hosts, cores), is_sql = self.cluster, shuffle.kind == "sql"
        records = 0.0 if is_sql else shuffle.shuffle_bytes / cores / model.RECORD_RATE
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
        size = shuffle.shuffle_bytes * (model.SQL_FRAME_RATIO if is_sql else 1)
        job = Job(servers, splits, size, mapping, reducing, partitions, hosts, holders, shuffle.input_bytes)
        return replace(job, cores=cores, is_sql=is_sql)


def _warmed_up(shuffle: LoggedShuffle) -> LoggedShuffle:
    """The warm-up stays in the application's time, whoever shuffles."""
    return replace(shuffle, map_seconds=shuffle.map_seconds - shuffle.warm_up_seconds, warm_up_seconds=0.0)
