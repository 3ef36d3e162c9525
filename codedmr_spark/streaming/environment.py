"""What a task's programs find around them: their folder and their environment.

Each task gets a fresh folder of links to the side files, which is removed when the task ends.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from pyspark import SparkContext, SparkFiles, TaskContext

from codedmr_spark.streaming.hadoop import Split
from codedmr_spark.streaming.job import whole_number
from codedmr_spark.streaming.sidefiles import unbundle

# Spark sets these for its own workers. The first would make a Python program write each line by itself.
_SPARK_ONLY = ("PYTHONUNBUFFERED", "PYTHON_WORKER_FACTORY_SECRET")
_VARIABLE = re.compile(r"\$([A-Za-z_]\w*)")
_SAFE_PATH, _SET_BY_US = "PYTHONSAFEPATH", "codedmr"


def launch_folder(sc: SparkContext) -> str | None:
    """The current folder under a local master, where programs see it as they do in Hadoop's local mode."""
    return os.getcwd() if str(sc.master).partition("[")[0] == "local" else None


@contextmanager
def launch_folder_off_path(sc: SparkContext) -> Iterator[None]:
    """Keep Spark's workers from importing a program, such as `random.py`, out of the current folder.

    Under a local master they start there. The folder stays on their path if this package comes from it, and before
    Python 3.11, which has no such variable.
    """
    folder, variables = launch_folder(sc), sc.environment
    needed = folder not in (None, str(Path(__file__).resolve().parents[2]))
    if not needed or _SAFE_PATH in variables or os.environ.get(_SAFE_PATH):
        yield
        return
    variables[_SAFE_PATH] = _SET_BY_US
    try:
        yield
    finally:
        del variables[_SAFE_PATH]


@dataclass(frozen=True)
class TaskEnvironment:
    """One task attempt's names, its working and scratch folders, and the variables that its programs get."""

    name: str  # such as m_000003
    attempt: str  # the attempt's folder among the pending output
    folder: str
    scratch: str
    variables: Mapping[str, str]


@dataclass(frozen=True)
class JobEnvironment:
    """What all of a job's tasks share, from which each builds its own `TaskEnvironment`."""

    job_id: str
    settings: Mapping[str, str]
    pending: str
    bundle: str | None  # the side files' name in Spark
    launch_folder: str | None  # seen by programs under a local master, as in Hadoop's local mode

    @contextmanager
    def for_task(self, index: int, split: Split | None) -> Iterator[TaskEnvironment]:
        """Set up a task's folders and variables, and remove the folders when the block ends.

        It is map task `index` if there is a `split`, and otherwise reduce task `index`.
        """
        context = TaskContext.get()
        assert context is not None
        name, attempt = f"{'m' if split else 'r'}_{index:06}", str(context.taskAttemptId())
        task = f"{self.job_id.removeprefix('job_')}_{name}"
        disks = [disk for disk in os.environ.get("SPARK_LOCAL_DIRS", "").split(",") if os.path.isdir(disk)]
        disk = disks[index % len(disks)] if disks else None
        with TemporaryDirectory(prefix="streaming-", dir=disk, ignore_cleanup_errors=True) as scratch:
            folder, temporary = Path(scratch, "work").absolute(), Path(scratch, "tmp").absolute()
            temporary.mkdir()
            self._link_side_files(folder)
            own: dict[tuple[str, str], object] = {
                ("mapreduce.task.id", "mapred.tip.id"): f"task_{task}",
                ("mapreduce.task.attempt.id", "mapred.task.id"): f"attempt_{task}_{context.attemptNumber()}",
                ("mapreduce.task.ismap", "mapred.task.is.map"): "true" if split else "false",
                ("mapreduce.task.partition", "mapred.task.partition"): index,
                ("mapreduce.task.output.dir", "mapred.work.output.dir"): f"{self.pending}/{attempt}",
                ("mapreduce.job.local.dir", "job.local.dir"): temporary,
            }
            if split:
                for part, value in (("file", split.path), ("start", split.start), ("length", split.length)):
                    own[f"mapreduce.map.input.{part}", f"map.input.{part}"] = value
            settings = {**self.settings, **{name: str(value) for names, value in own.items() for name in names}}
            environment = _environment(settings, "map" if split else "reduce")
            environment.update(PWD=str(folder), TMPDIR=str(temporary))
            yield TaskEnvironment(name, attempt, str(folder), scratch, environment)

    def side_files(self) -> str | None:
        """The folder of the side files on this executor, which is made if need be."""
        return str(unbundle(Path(SparkFiles.get(self.bundle)))) if self.bundle else None

    def _link_side_files(self, folder: Path) -> None:
        folder.mkdir()
        for source in filter(None, (self.side_files(), self.launch_folder)):
            for entry in Path(source).iterdir():
                if not (folder / entry.name).is_symlink():
                    (folder / entry.name).symlink_to(entry)


def _environment(settings: Mapping[str, str], phase: str) -> dict[str, str]:
    """Later layers win: the executor's variables, the phase's, the settings, and `-cmdenv`."""
    environment = {name: value for name, value in os.environ.items() if name not in _SPARK_ONLY}
    if environment.get(_SAFE_PATH) == _SET_BY_US:  # A Python program must still find the modules beside it.
        del environment[_SAFE_PATH]
    listed = settings.get(f"mapreduce.{phase}.env") or settings.get("mapred.child.env", "")
    prefix = f"mapreduce.{phase}.env."
    for name, value in [
        *re.findall(r"(?:^|,)\s*([A-Za-z_]\w*)=(.*?)(?=,\s*[A-Za-z_]\w*=|$)", listed),
        *((name.removeprefix(prefix), value) for name, value in settings.items() if name.startswith(prefix)),
    ]:
        environment[name] = _VARIABLE.sub(lambda match: environment.get(match[1], ""), value)

    limit = whole_number(settings, "stream.jobconf.truncate.limit", -1)
    for name, value in settings.items():
        environment[re.sub(r"[^A-Za-z0-9]", "_", name)] = value[:limit] if limit >= 0 else value
    for word in settings["stream.addenvironment"].split(" "):
        name, equals, value = word.partition("=")
        if name and equals:
            environment[name] = value
    return environment
