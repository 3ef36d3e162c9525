"""Answer the JVM for each large broadcast: deliver it if that pays, or do nothing. `java/OfferingFactory/` asks."""

import logging
import os
import threading
from collections.abc import Mapping
from itertools import count
from typing import Any, ClassVar

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark.broadcast.delivery import Delivery
from codedmr_spark.broadcast.routes import Route, Router
from codedmr_spark.errors import CodedError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.jvm import driver, janino
from codedmr_spark.jvm.callbacks import Callback, accept_callbacks, parse_settings
from codedmr_spark.jvm.objects import context_of
from codedmr_spark.scheme.decision import broadcast_gain
from codedmr_spark.scheme.model import AGENTS_START_SECONDS
from codedmr_spark.settings import Settings, is_local
from codedmr_spark.shuffle import auto
from codedmr_spark.shuffle.application import Application
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import ParcelRef, digest_of
from codedmr_spark.transport.storage import room
from codedmr_spark.transport.storage.store import ShuffleStore

_log = logging.getLogger(__name__)

_ATTRIBUTE = "_codedmr_courier"
_LEAST_BYTES = 64 << 10
"""A smaller broadcast saves little more than its orders cost."""
_WORTH_A_MEASUREMENT = 4 << 20
_READERS_OF_A_SMALL_ONE = 0.75
"""The share of executors to which Spark is taken to send one below that size, since its stage often has few tasks."""
_FIRST_NUMBER = 10**9
"""Agents know a broadcast as a shuffle, by a number that no shuffle reaches."""
_creating = threading.Lock()


class Courier:
    """Carries one application's broadcasts."""

    installed: ClassVar[Mapping[str, Any] | None] = None
    """The keywords of `install`, while that is in force."""

    def __init__(self, app: Application) -> None:
        self._app, self._router, self._numbers = app, Router(app), count(_FIRST_NUMBER)
        self._forgone = 0.0
        """The seconds that broadcasts would have saved, had there been agents."""
        driver.before_stop(app.sc, self._router.close)
        with tolerating(Py4JError, _log, "This Spark's broadcasts are left to it"):
            accept_callbacks(app.sc)
            java = janino.load(app.sc, "broadcast/java/OfferingFactory", ship=False)
            java.install(context_of(app.sc), Callback(self._offer), _LEAST_BYTES)

    @classmethod
    def serve(cls, sc: SparkContext) -> None:
        """Be offered a context's broadcasts from now on. Under a local master none travels."""
        with _creating:
            if cls.installed is not None and not is_local(str(sc.master)) and not hasattr(sc, _ATTRIBUTE):
                setattr(sc, _ATTRIBUTE, cls(Application.of(sc)))

    def _offer(self, pieces: Any) -> None:
        try:
            if (keywords := self.installed) is not None:
                settings = Settings.installed(
                    self._app.conf | parse_settings(pieces.settings()), keywords, for_sql=True
                )
                if route := self._route(pieces.size(), settings):
                    self._deliver(pieces, route)
        except (LeftToSpark, CodedError, OSError, Py4JError) as why:
            _log.info("A broadcast is left to Spark: %s", why)
        finally:
            pieces.release()

    def _route(self, size: int, settings: Settings) -> Route | None:
        """The route by which so many bytes gain, if any. The cheapest facts are asked for first."""
        app, known = self._app, self._app.network
        if not settings.enabled or settings.broadcasts == "off":
            return None
        extent = app.cluster.extent(settings) if settings.broadcasts == "always" else auto.check_network(app, settings)
        insists = settings.broadcasts == "always" or settings.sql == "always"
        if extent.servers < 2 or not (insists or self._could_gain(size, extent.servers, settings)):
            return None
        servers = app.servers(settings.mapped_once(), for_python=False)
        zones = len(set(servers.topology.zones))
        if not insists:
            with app.lock:
                if not known.given(settings, zones):
                    app.broadcasts.measuring_bytes += known.measure(servers)
            network = known.given(settings, zones)
            if not network or broadcast_gain(size, len(servers.roster), 1, network, settings.prices) <= 0:
                return None
        is_billed = settings.prices and zones > 1
        route = self._router.route(servers, may_multicast=settings.transport != "tcp" and not is_billed)
        readers = len(servers.roster) * (_READERS_OF_A_SMALL_ONE if size < _WORTH_A_MEASUREMENT else 1)
        if route.copies >= readers and settings.broadcasts != "always":
            return None
        if insists:
            return route
        assert network
        return route if broadcast_gain(size, len(servers.roster), route.copies, network, settings.prices) > 0 else None

    def _could_gain(self, size: int, servers: int, settings: Settings) -> bool:
        """Whether it could on the slowest network that this may be, and has paid for the start of the agents."""
        known = self._app.network
        if not (network := known.given(settings, auto.LIKELY_ZONES if settings.prices else 1)):
            if size < _WORTH_A_MEASUREMENT:
                return False
            known.learn_from_spark()
            network = known.at_worst()
        if (gain := broadcast_gain(size, servers, network.zones, network, settings.prices)) <= 0:
            return False
        self._forgone += gain
        return self._app.cluster.has_agents or self._forgone > AGENTS_START_SECONDS

    def _deliver(self, pieces: Any, route: Route) -> None:
        app, size = self._app, pieces.size()
        pieces.noteLeaving(route.servers.slots.awaiting(pieces.last(), pieces.turnMilliseconds()))
        os.makedirs(self._router.store, 0o700, exist_ok=True)
        (store := ShuffleStore(self._router.store, next(self._numbers))).create()
        try:
            room.check_room_for_spare(store, size)
            digest = digest_of(pieces.write(draft := store.path("draft.pieces"), app.cluster.broadcast_key))
            parcel = ParcelRef(digest, os.path.getsize(draft))
            os.replace(draft, store.path(digest))
            delivery = Delivery(app.cluster.client, route, store, parcel, pieces.isWanted)
            reached = delivery.run()
        finally:
            store.drop()
        crossing = delivery.crossing_bytes * route.servers.topology.is_zoned
        app.broadcasts.add(size, reached, len(route.servers.roster), delivery.sent_bytes, crossing, delivery.problem)
        if reached < len(route.servers.roster):
            self._router.doubt()
