"""Whole jobs that the recorded cases leave out: larger ones, failures' messages, and features combined."""

import bz2
import gzip
import importlib.util
import os
import random
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from codedmr_spark.errors import CodedError

import support

FRAMEWORK = "Map-Reduce Framework"
COMBINED = "-inputformat org.apache.hadoop.mapred.lib.CombineTextInputFormat"
SEQUENCE = "-outputformat org.apache.hadoop.mapred.SequenceFileOutputFormat"
PROGRAMS = [str(support.ROOT / "jobs" / f"streaming_{role}.py") for role in ("mapper", "reducer")]
WORD_COUNT = f"-file {shlex.join(PROGRAMS)} -mapper streaming_mapper.py -reducer streaming_reducer.py"


def parts(job):
    return [content for name, content in job.output().items() if name.startswith("part-")]


@pytest.mark.short
def test_a_sort_that_spills_is_coded_and_counts_each_split_once(job):
    rng = random.Random(1)
    lines = [b"%b\t%b\n" % (rng.randbytes(5).hex().encode(), rng.randbytes(40).hex().encode()) for _ in range(48_000)]
    job.lay_out({f"in/{number}": b"".join(lines[number::12]) for number in range(12)})
    job.lay_out({"job/map.sh": "echo reporter:counter:Mine,splits,1 >&2; echo reporter:status:done >&2; cat"})
    outcome = job.run(
        "-D mapreduce.task.io.sort.mb=1 -D codedmr.redundancy=2 -files job/map.sh "
        "-input in -output out -mapper map.sh -reducer cat -numReduceTasks 4"
    )
    results = [part.splitlines(keepends=True) for part in parts(job)]
    assert all(result == sorted(result) for result in results)
    assert sorted(line for result in results for line in result) == sorted(lines)
    assert outcome.counters["Mine", "splits"] == 12
    assert outcome.counters[FRAMEWORK, "Map input records"] == len(lines)
    assert outcome.counters[FRAMEWORK, "Spilled Records"] > len(lines) / 2
    assert outcome.report.fallbacks == []
    assert outcome.report.coded_bytes < outcome.report.conventional_bytes / 2.5
    assert "splits=12" in str(outcome) and "m_000011: done" in str(outcome)


def test_a_mapper_that_differs_between_replicas_still_gives_each_record_once(job):
    job.lay_out({f"in/{number}": f"{number}a\n{number}b\n" for number in range(3)})
    job.run("""-input in -output out -mapper "sh -c 'sed s/$/.$$/'" -numReduceTasks 2""")
    records = sorted(line.split(b".") for part in parts(job) for line in part.splitlines())
    assert [name for name, _ in records] == [b"0a", b"0b", b"1a", b"1b", b"2a", b"2b"]
    assert all(first[1] == second[1] for first, second in zip(records[::2], records[1::2]))


def test_files_cut_into_splits_lose_no_line_and_spark_can_do_the_shuffle(job):
    rng = random.Random(2)
    words = [b"w%d" % rng.randrange(500) for _ in range(60_000)]
    text = b"".join(word + rng.choice([b" ", b"\n", b"\r\n", b"\r"]) for word in words)
    job.lay_out({"in/a b,%20c": text, "in/é.bz2": bz2.compress(text, 1)})
    outcome = job.run(
        "-D mapred.map.tasks=3 -D codedmr.enabled=false -D io.sort.mb=1 -input in -output out "
        f"{WORD_COUNT} -combiner streaming_reducer.py"
    )
    assert parts(job) == [b"".join(b"%b\t%d\n" % pair for pair in sorted(Counter(words * 2).items()))]
    assert outcome.counters["Job", "Map tasks"] > 2
    assert outcome.counters[FRAMEWORK, "Reduce input records"] < len(words) / 10
    assert outcome.report.transport == "spark"


def test_another_file_system_serves_input_side_files_and_output(job, tmp_path):
    job.lay_out(
        {
            "store/in": b"b\xff;a;",
            "store/mark.sh": 'cat; echo "$mapreduce_map_input_file $level"',
            "site.xml": "<configuration><property><name>level</name><value>${base}0</value></property></configuration>",
        }
    )
    job.run(
        f"-conf site.xml -D base=7 -D fs.viewfs.mounttable.far.link./data={tmp_path.as_uri()}/store -fs viewfs://far/ "
        "-D textinputformat.record.delimiter=; -files viewfs://far/data/mark.sh -D mapred.output.compress=true "
        "-D mapred.output.compression.codec=org.apache.hadoop.io.compress.BZip2Codec "
        "-input /data/in -output /data/out -mapper mark.sh -reducer NONE"
    )
    assert job.output("store/out") == {"_SUCCESS": b"", "part-00000.bz2": b"b\xff\t\na\t\nviewfs://far/data/in 70\t\n"}


def test_files_that_tasks_leave_in_their_output_folder_are_committed_once(job):
    note = 'd=${mapreduce_task_output_dir#file:}/notes; mkdir -p "$d"; echo $HUE >"$d/$1"; cat'
    job.lay_out({"in": "a\n", "job/note.sh": note})
    job.run(
        "-D mapreduce.map.env=HUE=red,green -D mapreduce.reduce.env.HUE=blue -files job/note.sh "
        "-input in -output out -mapper 'note.sh m' -reducer 'note.sh r'"
    )
    assert job.output() == {"_SUCCESS": b"", "notes/m": b"red,green\n", "notes/r": b"blue\n", "part-00000": b"a\t\n"}


def test_side_files_cannot_be_imported_by_sparks_workers(job):
    job.lay_out({"in": "a\n", "job/shipped_mapper.py": "#!/bin/sh\ncat", "job/lib/shipped_module.py": ""})
    job.run("-files job/shipped_mapper.py,job/lib#shipped_lib -input in -output out -mapper shipped_mapper.py")

    def importable(_):
        importlib.invalidate_caches()
        return [name for name in ("shipped_mapper", "shipped_lib") if importlib.util.find_spec(name)]

    assert parts(job) == [b"a\t\n"]
    assert job.sc.range(8, numSlices=8).flatMap(importable).collect() == []


def test_an_empty_folder_gives_empty_parts(job):
    os.mkdir("in")
    job.run("-input in -output out -mapper cat -reducer 'wc -l' -numReduceTasks 2")
    job.run("-input in -output none -mapper cat -reducer NONE")
    assert job.output() == {"_SUCCESS": b"", "part-00000": b"", "part-00001": b""}
    assert job.output("none") == {"_SUCCESS": b""}


def test_sequence_files_are_read_as_text(job, tmp_path):
    job.sc.parallelize([("b", 2), ("a", 1)], 1).saveAsSequenceFile(str(tmp_path / "in"))
    job.run("-input in -output out -inputformat SequenceFileAsTextInputFormat -mapper cat -reducer NONE")
    assert parts(job) == [b"b\t2\na\t1\n"]


def test_small_files_are_counted_by_few_mappers_into_sequence_files_under_emrs_committer(job, tmp_path):
    job.lay_out({f"in/{number}": f"w{number % 3} all\n" for number in range(60)})
    outcome = job.run(
        "-D mapred.output.committer.class=org.apache.hadoop.mapred.DirectFileOutputCommitter "
        "-D mapreduce.input.fileinputformat.split.maxsize=70 -D stream.map.input.ignoreKey=true "
        f"-input in -output out {WORD_COUNT} -numReduceTasks 8 -lazyOutput {COMBINED} {SEQUENCE}"
    )
    counts = job.sc.sequenceFile(str(tmp_path / "out")).collect()
    assert sorted(counts) == [("all", "60"), ("w0", "20"), ("w1", "20"), ("w2", "20")]
    assert len(parts(job)) <= 4 and "_SUCCESS" in job.output()
    assert outcome.counters["Job", "Map tasks"] == 6
    assert outcome.report.fallbacks == []


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("-mapper 'grep fine' -reducer NONE", ["mapper `grep fine`", "exit status 1", "in/bad"]),
        ("-mapper cat -reducer 'ls absent'", ["reducer", "exit status 2", "partition 0", "standard error", "ls: "]),
        ("-mapper cat -reducer aggregate", ["aggregate cannot use the key", "LongValueSum", "/in/"]),
        ("-mapper cat -input cut.gz", ["could not read", "cut.gz"]),
        (f"-mapper cat -input cut.gz {COMBINED}", ["could not read", "cut.gz"]),
        (f"-mapper false -reducer NONE {COMBINED} {SEQUENCE}", ["mapper `false`", "and 1 more combined"]),
    ],
)
def test_a_failed_job_says_why_and_leaves_nothing(job, arguments, said):
    job.lay_out({"in/good": "all is fine\n", "in/bad": "not\n", "cut.gz": gzip.compress(b"line\n" * 9)[:-12]})
    with pytest.raises(CodedError) as caught:
        job.run(f"-input in -output out {arguments}")
    assert [words for words in said if words not in str(caught.value)] == []
    assert "Traceback" not in str(caught.value) and "\tat " not in str(caught.value)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("-input absent -output out", "absent"),
        ("-input in -output in", "exists already"),
        ("-input in -output in/out", "in/out cannot be created"),
        ("-input nowhere://host/in -output out", "nowhere"),
        (
            "-D mapred.output.compress=true -D mapred.output.compression.codec=my.Codec -input in -output out",
            "my.Codec",
        ),
        ("-D mapred.output.value.groupfn.class=my.Groups -input in -output out", "my.Groups is not supported"),
        (f"-D mapred.max.split.size=128m -input in -output out {COMBINED}", "split.maxsize=128m is not a number"),
        pytest.param(
            f"-D mapreduce.input.lineinputformat.linespermap={'9' * 5000} -input in -output out "
            "-inputformat org.apache.hadoop.mapred.lib.NLineInputFormat",
            "linespermap=9+... .5000 characters. is not a number",
            id="thousands-of-digits",
        ),
        ("-conf in -input in -output out", "-conf in cannot be read"),
    ],
)
def test_a_job_that_cannot_start_changes_nothing(job, arguments, said):
    job.lay_out({"in": "kept\n"})
    with pytest.raises(CodedError, match=said):
        job.run(f"{arguments} -mapper cat")
    assert job.output(".") == {"in": b"kept\n"} and os.listdir() == ["in"]


@pytest.mark.slow
def test_the_command_runs_on_this_machine_and_sees_the_current_folder(tmp_path):
    (tmp_path / "in").write_text("to be or not to be\n")
    (tmp_path / "skip").write_text("or\n")
    line = f"streaming -input in -output out {WORD_COUNT} -combiner 'grep -v -w -f skip'"
    done = subprocess.run(
        [sys.executable, "-m", "codedmr_spark", *shlex.split(line)], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/part-00000").read_text() == "be\t2\nnot\t1\nto\t2\n"
    assert "Map output records=6" in done.stdout and "redundancy 2" in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info < (3, 11), reason="workers always import from the folder that they start in")
def test_programs_in_the_current_folder_may_be_named_like_modules(tmp_path):
    (tmp_path / "in").write_text("b\na\n")
    (tmp_path / "helper.py").write_text("import sys; sys.stdout.write(sys.stdin.read().upper())")
    for name in ("random.py", "numpy.py"):
        (tmp_path / name).write_text(f"#!{sys.executable}\nimport helper")
    line = "streaming -files random.py,numpy.py,helper.py -input in -output out -mapper random.py -reducer numpy.py"
    done = subprocess.run(
        [sys.executable, "-P", "-m", "codedmr_spark", *line.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/part-00000").read_text() == "A\t\nB\t\n"


def test_a_mapper_acts_outside_its_folder_once_and_may_do_as_it_likes_within_it(job, tmp_path):
    scripts = {"log": f"tee -a {tmp_path}/log\n", "scratch": 'cat >kept; sort kept >"$TMPDIR/x"; cat "$TMPDIR/x"\n'}
    job.lay_out({**{f"in/{n}": f"{n}\ta\n{n}\tb\n" for n in range(3)}, **{f"{n}.sh": s for n, s in scripts.items()}})

    logged, within = (
        job.run(f"-files {name}.sh -input in -output {name}-out -mapper {name}.sh -numReduceTasks 2").report
        for name in scripts
    )

    assert job.output("log-out") == job.output("scratch-out")
    assert len((tmp_path / "log").read_text().splitlines()) == 6
    assert (logged.redundancy, [code for code, _ in logged.fallbacks]) == (1, ["map-has-effects"])
    assert (within.redundancy, within.fallbacks) == (2, [])
