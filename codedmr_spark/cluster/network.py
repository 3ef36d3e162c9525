"""What an application knows of its network. It prefers what costs nothing to learn.

source                   gives                        costs
`linkRate`, or prices    the network                  nothing
Spark's own shuffles     a rate that it has at least  nothing
a measurement            the network                  under 8 MB, once

A measurement replaces what earlier shuffles showed, since a network may have slowed since.
"""

import logging
from dataclasses import replace

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark.cluster.measure import TCP_PAYLOAD, NetworkMeter
from codedmr_spark.cluster.servers import Cluster, Servers
from codedmr_spark.jvm import driver
from codedmr_spark.scheme.model import FASTEST, Network
from codedmr_spark.settings import Settings
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

SLOWEST = Network(10e6 / 8, "shared", True)
"""The worst that an unknown network is taken to be. A shuffle that would not gain even there is not worth a test."""

_RECENT_JOBS = 8


class KnownNetwork:
    """One application's network, as far as it is known."""

    def __init__(self, sc: SparkContext, cluster: Cluster) -> None:
        self._sc, self._cluster = sc, cluster
        self._measured: Network | None = None
        self._seen_rate = 0.0

    def given(self, settings: Settings, zones: int) -> Network | None:
        """The network, if the settings or an earlier measurement give it. Between priced zones it counts as fast."""
        if settings.prices and zones > 1:
            return Network(settings.linkRate or FASTEST.rate, settings.linkShape, False, zones)
        if settings.linkRate:
            return Network(settings.linkRate, settings.linkShape, True, zones)
        return self._measured and replace(self._measured, zones=zones)

    def at_worst(self, zones: int = 1) -> Network:
        """The slowest network that fits the transfers seen so far."""
        return replace(SLOWEST, rate=max(SLOWEST.rate, self._seen_rate), zones=zones)

    def learn_from_spark(self) -> None:
        """Note how fast Spark's latest stages fetched from other hosts."""
        with tolerating(Py4JError, _log, "Spark's stages cannot be listed", logging.INFO):
            stages = driver.recent_stages(self._sc, _RECENT_JOBS)
            rates = (each.remote_bytes / TCP_PAYLOAD / each.seconds for each in stages if each.seconds)
            self._seen_rate = max([self._seen_rate, *rates])

    def measure(self, servers: Servers) -> int:
        """Measure the network, and return the bytes that it took. Raises `LeftToSpark` if that cannot be done."""
        meter = NetworkMeter(self._cluster, servers)
        self._measured = meter.network()
        _log.info("Measured with %d bytes: %s", meter.sent_bytes, self._measured)
        return meter.sent_bytes
