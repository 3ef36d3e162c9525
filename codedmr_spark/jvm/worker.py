"""What a Python worker can learn of its executor, and change about its task."""

import os
import subprocess
from functools import cache
from itertools import pairwise
from traceback import walk_stack
from typing import NamedTuple

from pyspark import TaskContext
from pyspark.accumulators import _accumulatorRegistry

from codedmr_spark.jvm.lineage import OwnAccumulatorParam


class Executor(NamedTuple):
    """An executor's host's name and its JVM's process."""

    host: str
    process: int


def _process(number: int) -> tuple[int, list[str]]:
    """A process's parent and arguments."""
    if os.path.exists("/proc/self/stat"):
        with open(f"/proc/{number}/stat", "rb") as stat, open(f"/proc/{number}/cmdline", "rb") as line:
            return int(stat.read().rpartition(b")")[2].split()[1]), os.fsdecode(line.read()).split("\0")
    parent, *arguments = subprocess.check_output(
        ["ps", "-ww", "-o", "ppid=,args=", "-p", str(number)], text=True
    ).split()
    return int(parent), arguments


@cache
def executor() -> Executor:
    """This worker's executor, from the arguments of the JVM above it. Under a local master that is the driver."""
    number = os.getppid()
    while number:
        parent, arguments = _process(number)
        options = dict(pairwise(arguments))
        if "--executor-id" in options or os.path.basename(arguments[0]) == "java":
            return Executor(options.get("--hostname", "127.0.0.1"), number)
        number = parent
    raise OSError("no executor was found among this worker's parent processes")


def executor_id() -> str:
    """Spark's id of this task's executor. Its arguments may have only a placeholder, as in a stateful set."""
    return str(task().getLocalProperty("codedmr.executor"))


def inbox() -> tuple[int, str]:
    """The port and the token at which this executor takes broadcasts. Only a task of `ExecutorSlots.tasks` is told."""
    port, token = str(task().getLocalProperty("codedmr.inbox")).split()
    return int(port), token


def uncapped_shell() -> str | None:
    """If this worker's memory is capped, a file whose lines a shell without that cap runs."""
    process = task().getLocalProperty("codedmr.shell")
    return path if process and os.path.exists(path := f"/proc/{process}/fd/0") else None


def local_folders() -> list[str]:
    """The executor's own scratch folder on each of its disks, which Spark deletes when the executor ends."""
    return os.environ["SPARK_LOCAL_DIRS"].split(",")


def crash_folder() -> str | None:
    """Where this worker leaves a traceback for Spark if it crashes."""
    return os.environ.get("PYTHON_FAULTHANDLER_DIR")


def spark_descriptors() -> list[int]:
    """The descriptors of this worker's connection to its executor, and of its file in `crash_folder`."""
    frames = (frame for frame, _ in walk_stack(None) if "outfile" in frame.f_locals)
    connection = os.path.realpath(f"/proc/self/fd/{next(frames).f_locals['outfile'].fileno()}")
    targets = {int(name): os.path.realpath(f"/proc/self/fd/{name}") for name in os.listdir("/proc/self/fd")}
    crashes = os.path.realpath(crash_folder() or os.devnull)
    return [number for number, path in targets.items() if path == connection or os.path.dirname(path) == crashes]


def task() -> TaskContext:
    """The running task's context."""
    context = TaskContext.get()
    assert context
    return context


def discard_accumulator_updates() -> None:
    """Let nothing that this task has added to the user's accumulators reach the driver."""
    for number, accumulator in list(_accumulatorRegistry.items()):
        if not isinstance(accumulator.accum_param, OwnAccumulatorParam):
            del _accumulatorRegistry[number]
