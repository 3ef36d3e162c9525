"""The `codedmr` command. Each subcommand is a module with `main(arguments) -> int`, imported only when it is run."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from codedmr_spark import __version__
from codedmr_spark.errors import CodedError, Stopped

COMMANDS = {
    "wordcount": "count the words of text files through a coded shuffle",
    "enable": "print the settings that switch coding on for every client",
    "submit": "spark-submit, with coding on",
    "shell": "pyspark, with coding on",
    "sql": "spark-sql, with coding on",
    "streaming": "run a Hadoop Streaming job",
    "plan": "say whether coding would pay, from Spark's event logs or a description",
    "doctor": "check a cluster and measure its network",
    "bench": "race the coded shuffle against Spark's own",
}


def _usage() -> str:
    rows = "".join(f"  {name:<10} {summary}\n" for name, summary in COMMANDS.items())
    return f"usage: codedmr COMMAND [ARGUMENTS]\n\n{rows}\n`codedmr COMMAND --help` lists a command's arguments."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"codedmr {__version__}" if name == "--version" else _usage())
        return 0
    if name not in COMMANDS:
        print(f"codedmr: there is no command {name!r}.\n\n{_usage()}", file=sys.stderr)
        return 2
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status: int = import_module(f"{__name__}.{name}").main(rest)
    except CodedError as error:
        print(f"codedmr {name}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        return 128 + (stop.number if isinstance(stop, Stopped) else signal.SIGINT)
    except BrokenPipeError:  # As after `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
