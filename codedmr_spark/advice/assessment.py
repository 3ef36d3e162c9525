"""Put together all that we can say of one application, and rank the applications of a folder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import log10
from pathlib import Path
from typing import Literal, NamedTuple

from codedmr_spark.advice.events import Client, Log, read_log
from codedmr_spark.advice.files import LogError, find_logs
from codedmr_spark.advice.forecast import FASTEST_RATE, SLOWEST_RATE, Forecast, Forecaster, LoggedCluster
from codedmr_spark.advice.shuffles import LoggedShuffle, find_shuffles
from codedmr_spark.scheme.decision import Prices
from codedmr_spark.scheme.model import FASTEST, Network, Shape

_POINTS_A_DECADE = 4

Doubt = Literal["damaged", "coded already", "unfinished"]
"""Why a log's verdict cannot be taken as it stands."""


class Question(NamedTuple):
    """What the user knows and a log does not. `servers`, `hosts` and `holders` replace what the log suggests."""

    rate: float | None = None
    shape: Shape = "duplex"
    multicast: bool = True
    zones: int = 1
    prices: Prices | None = None
    servers: int | None = None
    hosts: int | None = None
    holders: int | None = None


class Money(NamedTuple):
    """What one run costs with plain Spark, and with the cheapest choice, which may be plain Spark too."""

    spark_cost: float
    cost: float
    choice: Forecast
    one_zone_cost: float
    """That of plain Spark with all executors in one zone."""


class Point(NamedTuple):
    """The application's seconds at one link rate: with plain Spark, and with the quickest choice."""

    rate: float
    spark_seconds: float
    seconds: float
    redundancy: int | None


@dataclass(frozen=True)
class Assessment:
    """One application's shuffles and forecasts. With no rate in the question, `spark` and `best` are at the fastest."""

    path: Path
    id: str
    name: str
    spark_version: str
    is_complete: bool
    logged_seconds: float
    cluster: LoggedCluster
    question: Question
    shuffles: list[LoggedShuffle]
    spark: Forecast
    best: Forecast
    break_even: float | None
    money: Money | None
    curve: list[Point]
    notes: list[str]
    doubt: Doubt | None
    client: Client

    @property
    def shuffle_bytes(self) -> int:
        """What all stages wrote."""
        return sum(each.shuffle_bytes for each in self.shuffles)

    @property
    def codable_bytes(self) -> int:
        """What the stages wrote that we could code."""
        return sum(each.shuffle_bytes for each in self.shuffles if each.reason is None)

    @property
    def wait_seconds(self) -> float:
        """How much of the logged time went on waiting for shuffle data."""
        return sum(each.wait_seconds for each in self.shuffles)


class Ranking(NamedTuple):
    """The applications beneath a path, the most promising first, and why each other file there was skipped."""

    applications: list[Assessment]
    skipped: list[str]
    is_folder: bool


def assess_path(name: str, question: Question, on_read: Callable[[int], None] | None = None) -> Ranking:
    """Assess one log, or a folder of them. Raises `LogError` if there is none that can be read.

    `on_read` is told the size of each read from the disk.
    """
    logs = find_logs(name)
    applications, skipped = [], []
    for files in logs:
        try:
            applications.append(assess(read_log(files, on_read), question))
        except LogError as error:
            skipped.append(str(error))
    if not applications:
        others = f" None of the {len(logs):,} files in {name} can be read as an event log." * (len(logs) > 1)
        raise LogError(skipped[0] + others)
    return Ranking(
        sorted(applications, key=_promise, reverse=True), skipped, logs[0].path != Path(name.removeprefix("file://"))
    )


def assess(log: Log, question: Question) -> Assessment:
    """Forecast one application."""
    notes = list(log.notes)
    cluster = _cluster(log, question, notes)
    shuffles = find_shuffles(log)
    if question.holders is not None:
        shuffles = [replace(each, holders=question.holders) if each.reads_files else each for each in shuffles]
    if question.zones > cluster.hosts:
        notes.append(f"It has fewer hosts than zones, so only {cluster.hosts} of the zones are counted.")
    zones = min(question.zones, cluster.hosts)
    network = Network(question.rate or FASTEST_RATE, question.shape, question.multicast, zones)
    forecaster = Forecaster(shuffles, cluster, log.seconds, log.driver_bytes(cluster.servers))
    spark, quick, money = forecaster.spark(network), forecaster.sampled(), None
    if prices := question.prices:
        choice = forecaster.best(replace(network, multicast=False), prices)
        alone = prices.cost(0, cluster.cores * forecaster.spark(FASTEST).seconds)
        money = Money(forecaster.cost(spark, prices), forecaster.cost(choice, prices), choice, alone)
    if question.rate and log.is_complete and spark.seconds > 1.5 * log.seconds:
        notes.append("The logged run was much quicker than this link allows, so it ran on a faster network.")
    if zones > 1 and question.multicast:
        notes.append("The times count on multicast between the zones. Clouds pass none: there, add --no-multicast.")
    if zones > 1:
        notes.append(
            "The run must know the zones too: set spark.codedmr.zones or CODEDMR_ZONE, except on Kubernetes, "
            "or where racks are zones."
        )
    return Assessment(
        path=log.path,
        id=log.id,
        name=log.name or log.path.name,
        spark_version=log.spark_version,
        is_complete=log.is_complete,
        logged_seconds=log.seconds,
        cluster=cluster,
        question=question,
        shuffles=shuffles,
        spark=spark,
        best=forecaster.best(network),
        break_even=quick.break_even(network),
        money=money,
        curve=_curve(quick, network),
        notes=notes,
        doubt=_doubt(log),
        client=log.client,
    )


def _doubt(log: Log) -> Doubt | None:
    if log.is_damaged:
        return "damaged"
    if log.is_coded:
        return "coded already"
    return None if log.is_complete else "unfinished"


def _cluster(log: Log, question: Question, notes: list[str]) -> LoggedCluster:
    servers = question.servers or log.servers
    hosts = min(servers, question.hosts or question.servers or log.hosts)
    if hosts == 1 < servers and not question.hosts:
        notes.append("Its executors all ran on one host. They count here as a host each.")
        hosts = servers
    if servers != log.servers:
        notes.append(f"Its stages keep the times that they had on the log's executors, which were {log.servers:,}.")
    return LoggedCluster(servers, hosts, log.cores)


def _curve(forecaster: Forecaster, network: Network) -> list[Point]:
    steps = round(_POINTS_A_DECADE * log10(FASTEST_RATE / SLOWEST_RATE))
    points = []
    for step in range(steps + 1):
        link = replace(network, rate=SLOWEST_RATE * 10 ** (step / _POINTS_A_DECADE))
        best = forecaster.best(link)
        points.append(Point(link.rate, forecaster.spark(link).seconds, best.seconds, best.redundancy))
    return points


def _promise(each: Assessment) -> tuple[float, ...]:
    """Money saved if there are prices, then time saved if there is a rate, then the break-even rate."""
    money = each.money.spark_cost - each.money.cost if each.money else 0.0
    seconds = each.spark.seconds - each.best.seconds if each.question.rate else 0.0
    return money, seconds, each.break_even or 0.0, each.codable_bytes
