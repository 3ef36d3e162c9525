"""A SparkContext for one run of a `codedmr` command."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pyspark import SparkConf, SparkContext

from codedmr_spark.cluster.java import java_version
from codedmr_spark.cluster.shipping import check_working_folder, ship_package
from codedmr_spark.cluster.signals import stoppable
from codedmr_spark.errors import CodedError, SettingsError
from codedmr_spark.fallbacks import LeftToSpark
from codedmr_spark.settings import CONNECT_REFUSAL, check_conf
from codedmr_spark.transport.logs import tolerating

_log = logging.getLogger(__name__)

_MASTER = re.compile(r"local(\[(\*|[1-9]\d*)(,\s*\d+)?\])?|local-cluster\[[\d,\s]+\]|yarn|(spark|k8s)://.+")
_OUR_ERROR = re.compile(r"^codedmr_spark\.errors\.\w+: (.+)$", re.MULTILINE)
"""One of our errors, in the traceback of a failed task."""
_LOG_SETTINGS = os.path.join(os.path.dirname(__file__), "quiet.properties")


def check_master(master: str) -> None:
    """Raise `SettingsError` unless this is the URL of a master that can run coded shuffles."""
    if master.startswith("sc://"):
        raise SettingsError(CONNECT_REFUSAL)
    if not _MASTER.fullmatch(master):
        raise SettingsError(
            f"{master!r} is not a master URL. Give local[N], spark://HOST:7077, yarn or k8s://HOST:PORT."
        )


@contextmanager
def application(name: str, master: str | None, conf: Mapping[str, str] | None = None) -> Iterator[SparkContext]:
    """Start Spark for a command, and stop it afterwards.

    With no `master`, it uses that of `spark-submit`, or else this machine.
    """
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    settings = {
        "spark.ui.showConsoleProgress": str(sys.stderr.isatty()).lower(),
        "spark.python.unix.domain.socket.enabled": "true",
        "spark.python.unix.domain.socket.dir": "/tmp",
    }
    if not submitted:
        master = master or "local[*]"
        check_master(master)
        java_version()
        if " " not in _LOG_SETTINGS:
            options = f"-Dlog4j2.configurationFile={_LOG_SETTINGS} {os.environ.get('SPARK_SUBMIT_OPTS', '')}"
            os.environ["SPARK_SUBMIT_OPTS"] = options
        if master.startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            settings["spark.ui.enabled"] = "false"
    check_conf({"spark.master": master or "", **(conf or {})})
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # No command uses pandas.
    spark_conf = SparkConf().setAppName(name).setAll([*settings.items(), *(conf or {}).items()])
    try:
        sc = SparkContext(master, conf=spark_conf)
    except Exception as error:
        cause = " ".join(str(error).splitlines()[:2])
        raise CodedError(
            f"Spark did not start on {master or 'its master'}. Check the URL and the cluster. {cause}"
        ) from error
    with sc, stoppable(sc):
        if submitted:
            sc.setLogLevel("WARN")
        if not str(sc.master).startswith("local"):
            with tolerating(LeftToSpark, _log, "The package is not sent to executors", logging.INFO):
                check_working_folder(sc)
                ship_package(sc)
        try:
            yield sc
        except Exception as error:
            if not isinstance(error, CodedError) and (ours := _OUR_ERROR.search(str(error))):
                raise CodedError(ours[1]) from error
            raise
