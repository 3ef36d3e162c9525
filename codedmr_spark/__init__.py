"""Coded MapReduce for Apache Spark.

Names are loaded on first use, so that agents never import PySpark, and `codedmr plan` only to read a log.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from codedmr_spark.errors import CodedError

if TYPE_CHECKING:
    from codedmr_spark.api import coded, shuffle_report, shuffle_reports
    from codedmr_spark.explanation import explain
    from codedmr_spark.patch import install, uninstall
    from codedmr_spark.shuffle.reporting.report import ShuffleReport

__version__ = "0.2.0"
__all__ = [
    "CodedError",
    "ShuffleReport",
    "coded",
    "explain",
    "install",
    "shuffle_report",
    "shuffle_reports",
    "uninstall",
]

_HOMES = {
    "coded": "api",
    "shuffle_report": "api",
    "shuffle_reports": "api",
    "explain": "explanation",
    "install": "patch",
    "uninstall": "patch",
    "ShuffleReport": "shuffle.reporting.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
