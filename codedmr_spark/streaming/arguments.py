"""Read the arguments of `hadoop jar hadoop-streaming.jar`. Needs no Spark, so a mistake is reported at once.

Each word is either understood or refused by name.
"""

import difflib
import os
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.failure import abridged
from codedmr_spark.streaming.javatext import parse_integer
from codedmr_spark.streaming.program import split_command

_GENERIC = ("D", "files", "archives", "conf", "fs")
_SEVERAL_WORDS = ("input", "file", "cacheFile", "cacheArchive")
_REPEATED = ("jobconf", "cmdenv")
_SINGLE = (
    *("output", "mapper", "combiner", "reducer", "numReduceTasks"),
    *("partitioner", "inputformat", "outputformat", "io", "master"),
)
_SWITCHES = ("lazyOutput", "verbose", "help", "info", "h")
_REFUSED = {
    "libjars": "Jobs here run programs, not Java classes.",
    "inputreader": "Split the records in the mapper, or set textinputformat.record.delimiter.",
    "jt": "Name a Spark cluster with --master.",
    "tokenCacheFile": "Set HADOOP_TOKEN_FILE_LOCATION.",
    "dfs": "Use -fs, before the streaming options.",
    "additionalconfspec": "Use -conf, before the streaming options.",
    "background": "End the command with &.",
    "mapdebug": "Leave it out: a failure shows the end of the program's standard error.",
    "reducedebug": "Leave it out: a failure shows the end of the program's standard error.",
    "debug": "Use -verbose.",
}
_SUPPORTED = (*_GENERIC, *_SEVERAL_WORDS, *_REPEATED, *_SINGLE, *_SWITCHES)


@dataclass
class Arguments:
    """A command line sorted by kind of option. Names have no leading dash, and `warnings` are for the user."""

    options: dict[str, str] = field(default_factory=dict)  # those with one value, or with none
    lists: dict[str, list[str]] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)  # -D and -jobconf, with the last one given last
    warnings: list[str] = field(default_factory=list)

    @property
    def wants_help(self) -> bool:
        """Whether `-help`, `-info` or `-h` was given, in which case the job may be incomplete."""
        return not self.options.keys().isdisjoint(("help", "info", "h"))

    @property
    def spark_conf(self) -> dict[str, str]:
        """The settings that are meant for Spark, with ours renamed from `codedmr.*` to `spark.codedmr.*`."""
        return {
            name if name.startswith("spark.") else f"spark.{name}": value
            for name, value in self.settings.items()
            if name.startswith(("codedmr.", "spark."))
        }

    def values(self, name: str) -> list[str]:
        """All that was given for an option that may repeat, such as `input`, in order. Empty if it is absent."""
        return self.lists.get(name, [])


def parse_arguments(words: Sequence[str]) -> Arguments:
    """Read the words after `codedmr streaming`, or raise `SettingsError` at the first that cannot work."""
    for word in words:
        if any("\ud800" <= character <= "\udfff" for character in word):
            raise SettingsError(f"The argument {os.fsencode(word)!r} is not UTF-8, which Hadoop needs. Retype it.")
    arguments = Arguments()
    rest = deque(words)
    generic_allowed = True
    while rest:
        name, attached = _option(rest.popleft())
        if name in _GENERIC and not generic_allowed:
            raise SettingsError(
                f"-{name} comes after a streaming option, which Hadoop refuses too. "
                f"Put -{', -'.join(_GENERIC)} before the others."
            )
        generic_allowed &= name in (*_GENERIC, "master")
        if name in _SWITCHES:
            arguments.options[name] = ""
            continue
        values = [] if attached is None else [attached]
        while rest and not _is_option(rest[0]) and (not values or (name in _SEVERAL_WORDS and rest[0][:1] != "-")):
            values.append(_unquoted(rest.popleft()))
        if not values or not all(values):
            raise SettingsError(f"-{name} has no value. Give one right after it.")
        _store(arguments, name, values)
    if not arguments.wants_help:
        _complete(arguments)
    return arguments


def _is_option(word: str) -> bool:
    return word.startswith("-") and word.lstrip("-") in (*_SUPPORTED, *_REFUSED)


def _option(word: str) -> tuple[str, str | None]:
    """An option's name, and the value that is part of the same word."""
    name = word.lstrip("-")
    if not word.startswith("-"):
        raise SettingsError(f"{word!r} belongs to no option. Put a command of several words in quotes.")
    if name in _SUPPORTED:
        return name, None
    if word.startswith("-D"):
        return "D", _unquoted(word[2:])
    name, equals, value = name.partition("=")
    if equals and name in (*_GENERIC, "master"):
        return name, value
    if name in _REFUSED:
        raise SettingsError(f"-{name} is not supported. {_REFUSED[name]}")
    close = difflib.get_close_matches(name, _SUPPORTED, 1)
    advice = f"Did you mean `-{close[0]}`?" if close else "`codedmr streaming --help` lists the options."
    raise SettingsError(f"There is no option {word}. {advice}")


def _unquoted(word: str) -> str:
    """Hadoop's parser drops double quotes that enclose a whole value, if there are no others in it."""
    return word[1:-1] if word.count('"') == 2 and word[0] == word[-1] == '"' else word


def _store(arguments: Arguments, name: str, values: list[str]) -> None:
    if name in ("D", "jobconf", "cmdenv") and values[0].find("=") < 1:
        problem = f"-{name} {values[0]} sets nothing. Write -{name} NAME=VALUE."
        if name == "jobconf":  # the only one of the three that fails Hadoop's job
            raise SettingsError(problem)
        arguments.warnings.append(problem)
    elif name in ("D", "jobconf"):
        setting, _, value = values[0].partition("=")
        arguments.settings.pop(setting.strip(), None)
        arguments.settings[setting.strip()] = value
    elif name not in (*_SINGLE, "fs"):
        arguments.lists.setdefault(name, []).extend(values)
    elif (first := arguments.options.setdefault(name, values[0])) != values[0]:
        arguments.warnings.append(f"-{name} is given twice. As in Hadoop, the first counts: {first}")
    if name == "cmdenv" and " " in values[0]:
        arguments.warnings.append(f"As in Hadoop, -cmdenv {values[0]} ends at its first space.")


def _complete(arguments: Arguments) -> None:
    options = arguments.options
    if not arguments.values("input"):
        raise SettingsError("The job has no input. Give -input PATH; `codedmr streaming --help` lists the options.")
    if "output" not in options:
        raise SettingsError("The job has no output. Give -output FOLDER, a folder that does not exist yet.")
    if given := options.get("numReduceTasks"):
        if (count := parse_integer(given)) is None or count < 0:
            raise SettingsError(f"-numReduceTasks {abridged(given)} is not a count. Give 0 or more, below 2^31.")
        options["numReduceTasks"] = str(count)
    shipped = {os.path.realpath(path) for path in arguments.values("file") if os.path.isfile(path)}
    for role in options.keys() & {"mapper", "combiner", "reducer"}:
        if not split_command(options[role]):
            raise SettingsError(f"-{role} names no program. Give a command, such as `cat`.")
        program, space, rest = options[role].partition(" ")
        if os.path.realpath(program) in shipped:
            options[role] = os.path.basename(program) + space + rest
