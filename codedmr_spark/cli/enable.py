"""`codedmr enable`: make the plugin's jar, and print the settings that switch coding on for every client."""

import argparse
import os
import site
import sys
from pathlib import Path

from codedmr_spark.cli.submission import joined, spark_defaults, spark_home
from codedmr_spark.errors import SettingsError
from codedmr_spark.plugin.archives import EXTENSION, PLUGIN, plugin_jar
from codedmr_spark.settings import PREFIX

_DESCRIPTION = """Print the lines for spark-defaults.conf that switch coding on for every client, and make the jar that
they name. They keep what that file already has under the same names, so add them at its end."""


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    base = sys.prefix if os.access(sys.prefix, os.W_OK) else site.getuserbase()
    parser = argparse.ArgumentParser(prog="codedmr enable", description=_DESCRIPTION)
    parser.add_argument(
        "--jar",
        type=Path,
        default=Path(base, "share/codedmr-spark/codedmr-plugin.jar"),
        metavar="FILE",
        help="where to put the jar (default: %(default)s)",
    )
    jar, home, conf = parser.parse_args(arguments).jar.absolute(), spark_home(), spark_defaults()
    if jar.suffix != ".jar" or set(str(jar)) & set(":,\n"):
        raise SettingsError(
            f"--jar {str(jar)!r} cannot be on a class path. Give a name that ends in .jar, with no colon or comma."
        )
    _write(jar, plugin_jar(home))
    # A job that sets one of the first two for itself keeps the other.
    lists = {"spark.plugins": PLUGIN, "spark.sql.extensions": EXTENSION, "spark.driver.extraClassPath": str(jar)}
    if not any(home.glob("jars/spark-core_*-3.*.jar")):  # A job's own --driver-class-path does not replace this one.
        lists["spark.driver.defaultExtraClassPath"] = str(jar)
    if conf.get("spark.master") == "yarn" or os.environ.keys() & {"HADOOP_CONF_DIR", "YARN_CONF_DIR"}:
        lists["spark.yarn.dist.jars"] = jar.as_uri()
    lines = {name: joined(conf, name, entry) for name, entry in lists.items()} | {PREFIX + "python": sys.executable}
    for name, value in lines.items():
        print(name, value.replace("\\", "\\\\"))
    return 0


def _write(jar: Path, content: bytes) -> None:
    """Drivers that are running keep the file that they opened."""
    try:
        jar.parent.mkdir(parents=True, exist_ok=True)
        (draft := jar.with_suffix(f".{os.getpid()}")).write_bytes(content)
        draft.chmod(0o644)
        draft.replace(jar)
    except OSError as error:
        raise SettingsError(f"{jar} cannot be written ({error.strerror}). Name another file with --jar.") from None
