"""`codedmr submit`: `spark-submit`, with the shuffles of an untouched program coded."""

import os
import re

from codedmr_spark.cli.launch import launch
from codedmr_spark.cli.submission import split_arguments
from codedmr_spark.errors import SettingsError

USAGE = """usage: codedmr submit [spark-submit arguments] PROGRAM [the program's arguments]

Runs a PySpark script, or a jar's SQL, with its shuffles coded where that pays, and ends with a summary of them.
Settings are Spark settings, as in --conf spark.codedmr.redundancy=2, which codes them all.
--conf spark.codedmr.reports=FILE also writes the full reports, as JSON."""

_NEED_NO_PROGRAM = {"--version", "--kill", "--status"}


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return 0
    options, program = split_arguments(arguments)
    if not program and not _NEED_NO_PROGRAM.intersection(option[0] for option in options):
        raise SettingsError("No program was named. Give one after Spark's options, as in: codedmr submit job.py")
    is_python = not program or program[0].endswith(".py")
    if is_python and program and not re.match(r"\w[\w+.-]*:", program[0]) and not os.path.isfile(program[0]):
        raise SettingsError(f"The script {program[0]} does not exist. Give its path, or a URL.")
    launch("spark-submit", options, program, is_python=is_python)
