"""Become one of Spark's own commands, with coding switched on. The user's arguments keep their meaning.

A Python program needs only the hook, and any other the plugin's jar. Where Spark can carry files to a driver on
another host, it is given those.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from codedmr_spark.cli.submission import Option, effective_conf, joined, spark_home, with_setting
from codedmr_spark.cluster.java import java_program
from codedmr_spark.errors import SettingsError
from codedmr_spark.settings import PREFIX, NetworkSettings, check_conf

_SERVER_DECIDES = (
    "codedmr: This client's shuffles are coded only if its Connect server has the lines of `codedmr enable`."
)


def launch(name: str, options: list[Option], program: Sequence[str] = (), *, is_python: bool) -> NoReturn:
    """Replace this process with Spark's command of this name."""
    home, conf, environment = spark_home(), effective_conf(options), dict(os.environ)
    check_conf(conf)
    java_program()
    is_here = conf.get("spark.submit.deployMode") != "cluster"
    added = {PREFIX + "command": name}
    if conf.get("spark.master", "local").startswith("local"):
        environment.setdefault("PYSPARK_PYTHON", sys.executable)
    if is_here:
        _clear_reports(NetworkSettings.of(conf).reports)
        environment.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
    if conf.get("spark.remote", "").startswith("sc://"):
        print(_SERVER_DECIDES, file=sys.stderr)
    elif not is_python:
        added |= _with_jar(conf, home, is_here=is_here)
    elif not is_here and _carries_files(conf):
        added["spark.submit.pyFiles"] = joined(conf, "spark.submit.pyFiles", _python_files())
    elif is_here and not _has_hook(conf, environment):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [_python_files(), environment.get("PYTHONPATH")]))
    for setting, value in added.items():
        options = with_setting(options, setting, value)
    command, words = str(home / "bin" / name), [word for option in options for word in option]
    os.execve(command, [command, *words, *program], environment | {"SPARK_HOME": str(home)})


def _clear_reports(path: str) -> None:
    """An earlier run's reports must not pass for those of one that fails before it has any."""
    try:
        if path:
            Path(path).write_text("[]\n", encoding="utf-8")
    except OSError:
        raise SettingsError(
            f"{PREFIX}reports={path!r} cannot be written. Name a file in a folder that exists."
        ) from None


def _carries_files(conf: dict[str, str]) -> bool:
    return conf.get("spark.master") == "yarn" or "spark.kubernetes.file.upload.path" in conf


def _has_hook(conf: dict[str, str], environment: dict[str, str]) -> bool:
    named = conf.get("spark.pyspark.driver.python") or conf.get("spark.pyspark.python")
    return (named or environment["PYSPARK_DRIVER_PYTHON"]) == sys.executable and "_codedmr_spark_hook" in sys.modules


def _python_files() -> str:
    from codedmr_spark.plugin.archives import cached_python_files  # It loads PySpark, which most launches need not.

    return str(cached_python_files())


def _with_jar(conf: dict[str, str], home: Path, *, is_here: bool) -> dict[str, str]:
    from codedmr_spark.plugin.archives import EXTENSION, PLUGIN, cached_jar

    jar = str(cached_jar(home))
    if is_here:
        lists = {"spark.plugins": PLUGIN, "spark.driver.extraClassPath": jar}
    elif _carries_files(conf):
        lists = {"spark.plugins": PLUGIN, "spark.jars": jar}
    else:  # The driver's host may lack the jar. Spark goes on without an extension, but not without a plugin.
        lists = {"spark.sql.extensions": EXTENSION, "spark.driver.extraClassPath": jar}
    python = {PREFIX + "python": sys.executable} if is_here and PREFIX + "python" not in conf else {}
    return python | {name: joined(conf, name, entry) for name, entry in lists.items()}
