"""Read the arguments of `spark-submit` and its kin, and the settings that Spark will take from elsewhere."""

import os
from importlib.util import find_spec
from pathlib import Path

import javaproperties

from codedmr_spark.errors import CodedError, SettingsError

_SWITCHES = {"--verbose", "-v", "--supervise", "--load-spark-defaults", "--version", "--help", "-h"}
_SETTINGS = {
    "--master": "spark.master",
    "--remote": "spark.remote",
    "--deploy-mode": "spark.submit.deployMode",
    "--jars": "spark.jars",
    "--py-files": "spark.submit.pyFiles",
    "--driver-class-path": "spark.driver.extraClassPath",
}
"""The flags that we read, each with the setting that it overrides."""
_VARIABLES = {"MASTER": "spark.master", "DEPLOY_MODE": "spark.submit.deployMode", "SPARK_REMOTE": "spark.remote"}

Option = tuple[str, ...]
"""A flag, alone or with its value."""


def spark_home() -> Path:
    """Where Spark is: in `SPARK_HOME`, or else with this Python's PySpark."""
    spec = find_spec("pyspark")
    package = Path(spec.origin).parent if spec and spec.origin else Path()
    homes = [Path(given)] if (given := os.environ.get("SPARK_HOME")) else [package, *package.parents]
    if not (home := next((each for each in homes if (each / "bin/spark-submit").is_file()), None)):
        raise CodedError(
            f"There is no Spark in {homes[0].absolute()}. Set SPARK_HOME to its folder, or pip install pyspark."
        )
    return home


def spark_defaults() -> dict[str, str]:
    """The settings of `spark-defaults.conf`, if there is one."""
    path = Path(os.environ.get("SPARK_CONF_DIR") or spark_home() / "conf", "spark-defaults.conf")
    return _properties(path) if path.is_file() else {}


def split_arguments(arguments: list[str], *, has_program: bool = True) -> tuple[list[Option], list[str]]:
    """Spark's options, and the program with its own arguments. A shell has no program, and mixes its options in."""
    options: list[Option] = []
    rest = list(arguments)
    while rest and (rest[0].startswith("-") or not has_program):
        flag = rest.pop(0)
        if flag.startswith("--") and "=" in flag:
            options.append(tuple(flag.split("=", 1)))
        elif (
            flag in _SWITCHES or not rest or not flag.startswith("-") or (not has_program and rest[0].startswith("--"))
        ):
            options.append((flag,))
        else:
            options.append((flag, rest.pop(0)))
    return options, rest


def effective_conf(options: list[Option]) -> dict[str, str]:
    """The settings that Spark will have: from flags, then `--conf`, then files, then the environment."""
    values = {option[0]: option[-1] for option in options}
    conf = {name: os.environ[variable] for variable, name in _VARIABLES.items() if os.environ.get(variable)}
    if "--properties-file" not in values or "--load-spark-defaults" in values:
        conf |= spark_defaults()
    for wanted in "--properties-file", "--extra-properties-file":
        for option in options:
            conf |= _properties(Path(option[-1])) if option[0] == wanted else {}
    conf |= dict(option[-1].partition("=")[::2] for option in options if option[0] in ("--conf", "-c"))
    return conf | {name: values[flag] for flag, name in _SETTINGS.items() if flag in values}


def with_setting(options: list[Option], name: str, value: str) -> list[Option]:
    """The options, with this setting in the place of any that they give."""
    kept = [option for option in options if _SETTINGS.get(option[0]) != name]
    return [*kept, ("--conf", f"{name}={value}")]


def joined(conf: dict[str, str], name: str, entry: str) -> str:
    """The value of a setting that is a list, with one more entry."""
    separator = os.pathsep if name.endswith("ClassPath") else ","
    entries = filter(None, map(str.strip, [*conf.get(name, "").split(separator), entry]))
    return separator.join(dict.fromkeys(entries))


def _properties(path: Path) -> dict[str, str]:
    try:
        found = javaproperties.loads(path.read_text(encoding="utf-8", errors="replace"))
    except (OSError, ValueError) as error:
        raise SettingsError(f"{path} cannot be read ({error}). Give a file of Spark's settings.") from None
    return {name: value.strip() for name, value in found.items()}
