"""Hadoop's settings, input formats and file systems, as Spark's JVM has them.

Old names, variables, globs, hidden files, splits and codecs are thus Hadoop's own, not a copy. This is the only file
of the front end that reaches into the JVM, besides `output`, which is handed a path.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from py4j.protocol import Py4JJavaError
from pyspark import RDD, SparkContext
from pyspark.errors.exceptions.captured import CapturedException
from pyspark.serializers import NoOpSerializer

from codedmr_spark.errors import CodedError, SettingsError
from codedmr_spark.jvm import janino
from codedmr_spark.streaming.arguments import Arguments
from codedmr_spark.streaming.failure import abridged
from codedmr_spark.streaming.fieldselection import SEPARATOR
from codedmr_spark.streaming.job import Builtin, StreamingJob

JAVA_ERRORS = (Py4JJavaError, CapturedException)  # the second, once the process has had a SparkSession


@dataclass(frozen=True)
class Split:
    """The bytes of an input file that one map task reads, as Hadoop's input format cut them.

    A split that combines several `files`, or pieces of them, is known by the first, as it is to Hadoop's programs.
    """

    path: str
    start: int
    length: int
    files: int = 1


def java_message(error: Exception) -> str:
    """The message of one of `JAVA_ERRORS`, or the name of its Java class if it has none."""
    if isinstance(error, Py4JJavaError):
        return str(error.java_exception.getMessage() or error.java_exception.toString())
    return str(error)


@contextmanager
def explained(problem: str, remedy: str = "") -> Iterator[None]:
    """Turn a Java exception in the block into a `CodedError`: the problem, Java's message, then the remedy."""
    try:
        yield
    except JAVA_ERRORS as error:
        raise CodedError(f"{problem}: {java_message(error).strip().rstrip('.')}. {remedy}".rstrip()) from None


class Hadoop:
    """One job's `JobConf`, and the listing, reading and writing of files that depend on it."""

    def __init__(self, sc: SparkContext, arguments: Arguments) -> None:
        self._sc: Any = sc
        self._jvm = cast(Any, sc._jvm)
        self._classes = self._jvm.org.apache.hadoop
        self._bridge = janino.load(sc, "streaming/java/Bridge")
        self._splits: Any = None  # Hadoop's own, once they are listed
        self.conf = self._classes.mapred.JobConf(self._sc._jsc.hadoopConfiguration())
        self.set({"mapreduce.job.maps": "1"})
        for file in arguments.values("conf"):
            if not os.path.isfile(file):
                raise CodedError(f"-conf {file} is not a file. Give a Hadoop configuration file in XML.")
            with explained(f"-conf {file} cannot be read"):
                resource = self._classes.conf.Configuration(False)
                resource.addResource(self._classes.fs.Path(os.path.abspath(file)))
                self.set({entry.getKey(): entry.getValue() for entry in resource.iterator()})
        self.set({"fs.defaultFS": arguments.options.get("fs", "")})
        self.set(arguments.settings)
        with explained("The default file system cannot be used", "Check -fs and fs.defaultFS."):
            if self._classes.fs.FileSystem.get(self.conf).getUri().getScheme() == "file":
                self.conf.setIfUnset("mapreduce.job.working.dir", f"file:{os.getcwd()}")

    @property
    def scratch(self) -> Path:
        """A folder on the driver that lasts as long as the application."""
        return Path(self._sc._temp_dir)

    def set(self, settings: Mapping[str, str]) -> None:
        """Add settings to the job. One with an empty value is skipped, since Hadoop loses it on the way to tasks."""
        for name, value in settings.items():
            if value:
                self.conf.set(name, value)

    def settings(self) -> dict[str, str]:
        """All the job's settings, under both old and current names, with variables expanded."""
        with explained("The settings cannot be expanded"):
            words = self._bridge.settings(self.conf).split("\0")
        return dict(zip(words[0::2], words[1::2]))

    def path(self, name: str) -> Any:
        """Resolve `name` against the job's working folder into a qualified `org.apache.hadoop.fs.Path`."""
        path = self._classes.fs.Path(self.conf.getWorkingDirectory(), self._classes.fs.Path(name))
        return path.getFileSystem(self.conf).makeQualified(path)

    def download(self, name: str, target: str) -> None:
        """Copy a side file or folder from any of Hadoop's file systems to the local path `target`."""
        with explained(f"The side file {name} cannot be read"):
            path = self.path(name)
            path.getFileSystem(self.conf).copyToLocalFile(False, path, self._classes.fs.Path(target), True)

    def splits(self, inputs: Sequence[str], input_format: str, hint: int) -> list[Split]:
        """Set the job's inputs and cut them into splits, largest first, as Hadoop numbers its map tasks."""
        self.set({"mapred.input.format.class": input_format})
        remedy = (
            "Check -input. Names that start with _ or . are skipped, and subfolders need "
            "-D mapreduce.input.fileinputformat.input.dir.recursive=true."
        )
        with explained("The input cannot be read", remedy), self._naming_numbers():
            for paths in inputs:
                self._classes.mapred.FileInputFormat.addInputPaths(self.conf, paths)
            self._splits = self._bridge.splits(self.conf, hint)
        words = self._bridge.describe(self._splits).split("\0")
        return list(map(Split, words[0::4], map(int, words[1::4]), map(int, words[2::4]), map(int, words[3::4])))

    def configure(self, job: StreamingJob) -> None:
        """Set the job's output format, and raise `CodedError` if its codec or separator cannot work on the driver."""
        self.set({"mapred.output.format.class": job.output_format})
        if not job.writes_lines:
            self.conf.set("mapreduce.job.output.key.class", job.output_key_class)
            self.conf.set("mapreduce.job.output.value.class", "org.apache.hadoop.io.Text")
        remedy = "Use DefaultCodec, BZip2Codec or, for text, GzipCodec. A SequenceFile's type is RECORD, BLOCK or NONE."
        with explained("The output cannot be compressed", remedy), self._naming_numbers():
            self._bridge.tryCompression(self.conf)
        if Builtin.FIELD_SELECTION in (job.mapper, job.reducer):
            with explained(f"{SEPARATOR} is not a regular expression", "Write one, or use a mapper such as `cut`."):
                self._jvm.java.util.regex.Pattern.compile(self.conf.get(SEPARATOR, "\t"))

    def read(self, job: StreamingJob) -> "RDD[bytes]":
        """Make an RDD with a partition of frames for each of `splits`, which prefers the hosts that hold it."""
        reader = self._bridge.reader(self.conf, job.reads_keys, job.mapper is Builtin.FIELD_SELECTION)
        return RDD(self._bridge.located(self._sc._jsc.sc(), self._splits).flatMap(reader), self._sc, NoOpSerializer())

    def write(self, parts: "RDD[bytes]", pending: str, job: StreamingJob) -> list[str]:
        """Run the job. Returns the names of the folders in `pending` that the successful attempts wrote."""
        if job.writes_lines:
            writer = self._bridge.lineWriter(self.conf, pending, job.lazy_output)
        else:
            selects = job.reducer is Builtin.FIELD_SELECTION
            writer = self._bridge.frameWriter(self.conf, pending, job.lazy_output, selects)
        raw: Any = parts.map(bytes)
        raw._bypass_serializer = True
        return list(raw._jrdd.mapPartitions(writer).collect())

    @contextmanager
    def _naming_numbers(self) -> Iterator[None]:
        """Where one of Hadoop's classes cannot read a number, name the setting, as Java's message does not."""
        try:
            yield
        except JAVA_ERRORS as error:
            if unread := re.search(r'For input string: "(.+)"', str(error)):
                for name, value in self.settings().items():
                    if value.strip() == unread[1] and not self._classes.conf.Configuration.isDeprecated(name):
                        raise SettingsError(
                            f"{name}={abridged(value)} is not a number that Hadoop can read. "
                            "Write a whole one, with no unit, that fits Java's int or, for a split's size, its long."
                        ) from None
            raise
