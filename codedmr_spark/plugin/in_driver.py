"""Switch coding on in a PySpark driver whose settings ask for it, and sum up when it exits."""

import atexit
import logging
import sys
from typing import Any

from py4j.protocol import Py4JError
from pyspark import SparkContext

from codedmr_spark import patch
from codedmr_spark.cluster import console
from codedmr_spark.cluster.kubernetes import ZONES_UNIT
from codedmr_spark.errors import SettingsError
from codedmr_spark.jvm import janino
from codedmr_spark.jvm.objects import jvm_of
from codedmr_spark.plugin.closing import sum_up
from codedmr_spark.settings import PREFIX, check_conf
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.spark_shuffles import TALLY_UNIT
from codedmr_spark.sql.coding import SqlCoding
from codedmr_spark.sql.rule import RULE_UNIT
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_applications: list[Application] = []


def load_ahead(gateway: Any, conf: Any) -> None:
    """Load the Java that every application needs. It may run while the JVM makes its context."""
    with tolerating(Py4JError, _log, "Our Java was not loaded ahead", logging.INFO):
        if conf.get("spark.master", "").startswith("k8s") or conf.contains(PREFIX + "zones"):
            janino.loaded(gateway, ZONES_UNIT)[0].newInstance().installAhead()
        for unit in TALLY_UNIT, RULE_UNIT:
            janino.loaded(gateway, unit)


def switch_on(sc: SparkContext) -> None:
    """Call `install`, unless the program has. A wrong setting is named, and leaves all to Spark."""
    if "codedmr_spark.plugin.planner" in sys.modules:
        return
    planner: Any = jvm_of(sc).codedmr.Planner
    if "of" in dir(planner):  # Our commands need no jar for a Python program.
        planner.of(sc._jsc.sc()).giveUp(None)
    try:
        check_conf(dict(sc.getConf().getAll()))
    except SettingsError as error:
        console.say(f"codedmr: Coding is off, and shuffles are Spark's. {error}")
        return
    if not _applications:
        console.route_warnings(only_there=True)
        atexit.register(_sum_up)
        if SqlCoding.installed is None:
            patch.apply({})
    _applications.append(Application.of(sc))


def _sum_up() -> None:
    sys.stdout.flush()
    sum_up(_applications)
