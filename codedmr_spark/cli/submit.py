"""`codedmr submit`: `spark-submit`, with the shuffles of an untouched script coded."""

import os
import subprocess
import sys
import tempfile

from pyspark.find_spark_home import _find_spark_home

from codedmr_spark.cluster.session import java_version
from codedmr_spark.cluster.shipping import archive
from codedmr_spark.errors import SettingsError
from codedmr_spark.settings import CONNECT_REFUSAL, PREFIX, NetworkSettings, check_conf

USAGE = """usage: codedmr submit [spark-submit arguments] SCRIPT.py [the script's arguments]

Runs a PySpark script with its RDD and SQL shuffles coded where that pays, and ends with a summary of them.
Settings are Spark settings, as in --conf spark.codedmr.redundancy=2, which codes them all.
--conf spark.codedmr.reports=FILE also writes the full reports, as JSON."""

_SWITCHES = {"--verbose", "-v", "--supervise", "--load-spark-defaults"}
_RUNNER = os.path.join(os.path.dirname(__file__), "_runner.py")


def split_arguments(arguments: list[str]) -> tuple[list[tuple[str, ...]], list[str]]:
    """Spark's options, each alone or with its value; and the script with its own arguments."""
    options: list[tuple[str, ...]] = []
    rest = list(arguments)
    while rest and rest[0].startswith("-"):
        option = rest.pop(0)
        if option.startswith("--") and "=" in option:
            options.append(tuple(option.split("=", 1)))
        elif option in _SWITCHES or not rest:
            options.append((option,))
        else:
            options.append((option, rest.pop(0)))
    return options, rest


def _check_reports(path: str) -> None:
    if path and (os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or ".")):
        raise SettingsError(f"{PREFIX}reports={path!r} cannot be written. Name a file in a folder that exists.")


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return 0
    options, command = split_arguments(arguments)
    values = {option[0]: option[-1] for option in options}
    conf = dict(option[-1].partition("=")[::2] for option in options if option[0] in ("--conf", "-c"))
    if (
        "--remote" in values
        or "spark.remote" in conf
        or conf.get("spark.api.mode") == "connect"
        or os.environ.get("SPARK_REMOTE")
    ):
        raise SettingsError(CONNECT_REFUSAL)
    check_conf(conf)
    if not command or not command[0].endswith(".py"):
        raise SettingsError("No Python script was named. Give one after Spark's options, as in: codedmr submit job.py")
    if not os.path.isfile(command[0]):
        raise SettingsError(f"The script {command[0]} does not exist. Give the path of a local file.")
    java_version()

    environment = {**os.environ, "SPARK_HOME": _find_spark_home()}
    if values.get("--master", conf.get("spark.master", "local")).startswith("local"):
        environment.setdefault("PYSPARK_PYTHON", sys.executable)
    if "--name" not in values and "spark.app.name" not in conf:
        options.append(("--name", os.path.basename(command[0])))
    submit = os.path.join(environment["SPARK_HOME"], "bin", "spark-submit")
    if values.get("--deploy-mode", conf.get("spark.submit.deployMode")) != "cluster":
        _check_reports(NetworkSettings.of(conf).reports)
        environment.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
        os.execve(submit, [submit, *(word for option in options for word in option), _RUNNER, *command], environment)

    # The driver runs elsewhere, so it needs the script and this package as well.
    with tempfile.TemporaryDirectory() as folder:
        package = os.path.join(folder, "codedmr_spark.zip")
        with open(package, "wb") as file:
            file.write(archive())
        for flag, setting, path in (
            ("--py-files", "spark.submit.pyFiles", package),
            ("--files", "spark.files", command[0]),
        ):
            options.append((flag, ",".join(filter(None, [values.get(flag, conf.get(setting)), path]))))
        words = [submit, *(word for option in options for word in option), _RUNNER, os.path.basename(command[0])]
        return subprocess.run([*words, *command[1:]], env=environment).returncode
