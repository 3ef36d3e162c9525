"""Run one streaming job in a Spark application.

All that can be checked is checked before the output folder is made. The map, the shuffle, the reduce and the writing
are then a single Spark action.
"""

import getpass
import logging
import secrets
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import quote_plus

from pyspark import RDD, SparkContext

from codedmr_spark.api import shuffle_report
from codedmr_spark.errors import CodedError
from codedmr_spark.rdd.stock import stock_methods
from codedmr_spark.settings import Settings, encrypts
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.builder import Shuffle
from codedmr_spark.shuffle.reporting.history import ShuffleState
from codedmr_spark.shuffle.reporting.report import ShuffleReport
from codedmr_spark.streaming.arguments import Arguments
from codedmr_spark.streaming.environment import JobEnvironment, launch_folder, launch_folder_off_path
from codedmr_spark.streaming.failure import marked_message
from codedmr_spark.streaming.hadoop import JAVA_ERRORS, Hadoop, java_message
from codedmr_spark.streaming.job import StreamingJob, define_job, is_true, whole_number
from codedmr_spark.streaming.output import Output
from codedmr_spark.streaming.sidefiles import BUNDLE_SUFFIX, SideFile, bundle, list_side_files
from codedmr_spark.streaming.tasks import Finished, FirstOfEach, JobTasks, UnpackSideFiles

_log = logging.getLogger(__name__)

_STATUSES_SHOWN = 20


@dataclass(frozen=True)
class Outcome:
    """What a job that succeeded has to tell. As a string, it is the summary that the command prints."""

    output: str
    counters: Mapping[tuple[str, str], int]  # by group and name
    statuses: Mapping[str, str]  # each task's last
    report: ShuffleReport | None  # None if nothing was shuffled

    def __str__(self) -> str:
        lines = ["Counters"]
        for group in sorted({group for group, _ in self.counters}):
            lines.append(f"  {group}")
            lines += [f"    {name}={count}" for (owner, name), count in self.counters.items() if owner == group]
        if self.statuses:
            lines.append("Last status")
            lines += [f"  {task}: {status}" for task, status in list(self.statuses.items())[:_STATUSES_SHOWN]]
            if len(self.statuses) > _STATUSES_SHOWN:
                lines.append(f"  and {len(self.statuses) - _STATUSES_SHOWN} more")
        return "\n".join([*lines, "", str(self.report or "Nothing was shuffled."), "", f"Output: {self.output}"])


def run_job(sc: SparkContext, arguments: Arguments) -> Outcome:
    """Run a streaming job and commit its output, or raise `CodedError` and leave none.

    Relative paths start from the current folder.
    """
    with launch_folder_off_path(sc):
        return _run(sc, arguments)


def _run(sc: SparkContext, arguments: Arguments) -> Outcome:
    conf = dict(sc.getConf().getAll())
    shuffle_settings = Settings.of({**conf, **arguments.spark_conf})
    job_id = f"job_{time.time_ns() // 10**6}_{secrets.randbelow(10**8):04}"
    hadoop = Hadoop(sc, arguments)
    given = hadoop.settings()
    side_files = list_side_files(arguments, given)
    job = define_job(arguments.options, given, side_files)
    output = Output(hadoop, arguments.options["output"], job_id)
    hadoop.configure(job)
    splits = hadoop.splits(arguments.values("input"), job.input_format, whole_number(given, "mapreduce.job.maps", 1))
    hadoop.set(_derived_settings(arguments, given, job, job_id, output, len(splits)))
    environment = JobEnvironment(
        job_id,
        hadoop.settings(),
        output.pending,
        _ship(sc, hadoop, side_files, job_id),
        launch_folder(sc),
    )
    nothing: Finished = {}
    tasks = JobTasks(job, splits, environment, sc.accumulator(nothing, FirstOfEach()), encrypts(conf))

    output.open()
    try:
        parts = _pipeline(sc, hadoop, tasks, shuffle_settings)
        attempts = hadoop.write(parts, output.pending, job) if parts is not None else []
        finished = dict(sorted(tasks.finished.value.items()))
        if job.reducers:  # mappers may have left files of their own
            attempts += [attempt for task, (attempt, _) in finished.items() if task.startswith("m")]
        output.commit(attempts, is_true(given, "mapreduce.fileoutputcommitter.marksuccessfuljobs", True))
    except BaseException as error:
        output.discard()
        if isinstance(error, JAVA_ERRORS):
            raise CodedError(_explain(java_message(error))) from None
        raise

    counters = Counter({("Job", "Map tasks"): len(splits), ("Job", "Reduce tasks"): job.reducers})
    for _, progress in finished.values():
        counters.update(progress.counters)
    statuses = {task: progress.status for task, (_, progress) in finished.items() if progress.status}
    report = shuffle_report(parts) if parts is not None and splits and job.reducers else None
    return Outcome(output.path, dict(counters), statuses, report)


def _pipeline(sc: SparkContext, hadoop: Hadoop, tasks: JobTasks, settings: Settings) -> "RDD[bytes] | None":
    """The pieces of the part files, or None if there are to be none."""
    job = tasks.job
    if not tasks.splits:
        no_frames: list[bytes] = []
        if not job.reducers:
            return None
        return sc.parallelize(no_frames, job.reducers).mapPartitionsWithIndex(tasks.reduce_to_part)
    frames = hadoop.read(job)
    if not job.reducers:
        return frames.mapPartitionsWithIndex(tasks.map_to_part)
    frames = frames.mapPartitionsWithIndex(UnpackSideFiles(tasks.environment))
    mapped = frames.mapPartitionsWithIndex(tasks.map_to_frames)
    return _shuffled(mapped, job.reducers, settings).mapPartitionsWithIndex(tasks.reduce_to_part)


def _shuffled(frames: "RDD[tuple[int, bytes]]", partitions: int, settings: Settings) -> "RDD[bytes]":
    """Shuffle `(partition, frame)` pairs, by Spark's shuffle if need be. There, splits arrive in any order."""

    def ours(state: ShuffleState) -> "RDD[bytes]":
        return Shuffle([frames], iter, partitions, settings, state).run(iter)

    with stock_methods():
        app = Application.of(frames.context)
        return app.build("streaming", settings, frames, ours, lambda: frames.partitionBy(partitions, int).values())


def _derived_settings(
    arguments: Arguments, given: Mapping[str, str], job: StreamingJob, job_id: str, output: Output, splits: int
) -> dict[str, str]:
    """The settings that Hadoop adds when it submits a job."""
    steps = {"map": job.mapper, "combine": job.combiner, "reduce": job.reducer}
    settings = {
        "mapreduce.job.id": job_id,
        "mapreduce.job.name": given.get("mapreduce.job.name", "streamjob"),
        "mapreduce.job.maps": str(splits),
        "mapreduce.job.reduces": str(job.reducers),
        "mapreduce.output.fileoutputformat.outputdir": output.path,
        "stream.addenvironment": " ".join(["HADOOP_ROOT_LOGGER=", *arguments.values("cmdenv")]),
        **{f"stream.{role}.streamprocessor": quote_plus(step) for role, step in steps.items() if isinstance(step, str)},
    }
    try:
        settings["mapreduce.job.user.name"] = getpass.getuser()
    except (KeyError, OSError) as error:  # a container's user may have no name
        _log.debug("mapreduce.job.user.name is not set: %s", error)
    return settings


def _ship(sc: SparkContext, hadoop: Hadoop, side_files: Mapping[str, SideFile], job_id: str) -> str | None:
    """Spark sends the bundle once to each executor, under the name that this returns."""
    if not side_files:
        return None
    target = hadoop.scratch / f"{job_id}{BUNDLE_SUFFIX}"
    bundle(side_files, hadoop.download, target)
    sc.addFile(target.as_uri())
    return target.name


def _explain(trace: str) -> str:
    if sentence := marked_message(trace):
        return sentence
    # Otherwise the cause is the last line before the first Java stack frame.
    lines = [line for line in trace.partition("\n\tat ")[0].splitlines() if line.strip() and "SQLSTATE" not in line]
    return f"The job failed: {lines[-1] if lines else trace}"
