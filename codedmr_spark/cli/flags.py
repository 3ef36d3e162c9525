"""Flags that several commands share."""

import argparse

from codedmr_spark.errors import SettingsError
from codedmr_spark.settings import KEYWORDS, PREFIX, TRANSPORTS, Settings


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--master` and `--conf`."""
    parser.add_argument("--master", metavar="URL", help="a Spark master (default: this machine)")
    parser.add_argument("--conf", metavar="NAME=VALUE", action="append", default=[], help="a Spark setting")


def add_coding_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `coded`."""
    group = parser.add_argument_group("coding")
    group.add_argument("-r", "--redundancy", metavar="R", help="servers that must map each split, or auto (default 2)")
    group.add_argument("-p", "--assignment", metavar="P", help="servers that start each split (default R)")
    group.add_argument("--servers", metavar="K", help="executors to use (default: all, or 4 on this machine)")
    group.add_argument("--transport", help=f"{', '.join(TRANSPORTS)} (default auto)")
    group.add_argument("--design", help="auto, combinatorial or resolvable (default auto)")
    group.add_argument("--strict", action="store_const", const="true", help="fail instead of falling back")
    group.add_argument("--enabled", metavar="BOOL", help="false leaves the shuffle to Spark")


def spark_conf(options: argparse.Namespace) -> dict[str, str]:
    """The flags as Spark settings, checked."""
    conf = {}
    for setting in options.conf:
        name, equals, value = setting.partition("=")
        if not name or not equals:
            raise SettingsError(f"--conf {setting} has no value. Write it as NAME=VALUE.")
        conf[name] = value
    given = {name: value for name in KEYWORDS if (value := getattr(options, name, None)) is not None}
    Settings.of(conf, **given)
    return conf | {PREFIX + name: str(value) for name, value in given.items()}
