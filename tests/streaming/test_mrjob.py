"""mrjob's Spark runner, with `codedmr submit` in the place of `spark-submit`."""

import os
import re
import subprocess
import sys
import sysconfig

import pytest

import support

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.version_info >= (3, 12), reason="mrjob imports distutils")]

JOB = """
from mrjob.job import MRJob
from mrjob.step import MRStep


class WordsByCount(MRJob):
    SORT_VALUES = True

    def configure_args(self):
        super().configure_args()
        self.add_file_arg("--skip")

    def steps(self):
        counting = MRStep(mapper_init=self.load, mapper=self.words, combiner=self.add, reducer=self.by_count)
        return [counting, MRStep(reducer=self.listed)]

    def load(self):
        with open(self.options.skip) as file:
            self.skipped = file.read().split()

    def words(self, _, line):
        self.increment_counter("job", "lines")
        yield from ((word, 1) for word in line.split() if word not in self.skipped)

    def add(self, word, counts):
        yield word, sum(counts)

    def by_count(self, word, counts):
        self.increment_counter("job", "words")
        yield sum(counts), word

    def listed(self, count, words):
        yield count, list(words)


if __name__ == "__main__":
    WordsByCount.run()
"""


def run(folder, *options):
    """The job's sorted output, its counters and its log."""
    variables = {
        "PATH": f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}",
        "SPARK_SUBMIT_OPTS": support.QUICK_JVM,
        "TMPDIR": str(folder),
    }
    command = [sys.executable, "job.py", "--no-conf", *options, "--skip", "skip", str(support.ROOT / "LICENSE")]
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return sorted(done.stdout.splitlines()), dict(re.findall(r"\t\t(lines|words)=(\d+)", done.stderr)), done.stderr


def test_a_job_of_two_steps_is_coded_and_gives_mrjobs_own_output_and_counters(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    (tmp_path / "skip").write_text("the of")
    expected, expected_counters, _ = run(tmp_path, "-r", "inline")

    output, counters, log = run(
        tmp_path,
        *("-r", "spark", "--spark-submit-bin", "codedmr submit", "--spark-master", "local[2]"),
        *("-D", "spark.codedmr.redundancy=3", "-D", "spark.codedmr.strict=true", "-D", "mapreduce.job.reduces=4"),
    )

    assert len(expected) > 10 and len(expected_counters) == 2
    assert (output, counters) == (expected, expected_counters)
    assert re.findall(r"(\w+) +4 servers, redundancy 3", log) == ["combineByKey", "groupBy"]
