"""Spark ships Hadoop's local job runner, so jobs made of Hadoop's classes run both there and here."""

import gzip
import random
import re
import shlex
from pathlib import Path

import pytest

from codedmr_spark.errors import CodedError

import support

pytestmark = pytest.mark.semantics

MAPRED, TEXT = "org.apache.hadoop.mapred.", "org.apache.hadoop.io.Text"
SELECT, IDENTITY = MAPRED + "lib.FieldSelectionMapReduce", MAPRED + "lib.IdentityMapper"
COMBINED = f"-inputformat {MAPRED}lib.CombineTextInputFormat"
KEY_VALUE = f"-inputformat {MAPRED}KeyValueTextInputFormat"
SEQUENCE = f"-outputformat {MAPRED}SequenceFileOutputFormat"
TEXT_MAP_KEYS, TEXT_KEYS = f"-D mapreduce.map.output.key.class={TEXT}", f"-D mapreduce.job.output.key.class={TEXT}"
MAP_FIELDS, REDUCE_FIELDS = (f"-D mapreduce.fieldsel.{each}.output.key.value.fields.spec" for each in ("map", "reduce"))
SEPARATOR = "-D mapreduce.fieldsel.data.field.separator"
COMPRESS = "-D mapred.output.compress=true -D mapred.output.compression.type"
SETTING_OF = {
    "-mapper": "mapred.mapper.class",
    "-reducer": "mapred.reducer.class",
    "-partitioner": "mapred.partitioner.class",
    "-inputformat": "mapred.input.format.class",
    "-outputformat": "mapred.output.format.class",
    "-numReduceTasks": "mapreduce.job.reduces",
}


def table(first, rows):
    """Lines that each start with their own number, since Hadoop promises no order among a key's values."""
    rng = random.Random(first)
    pieces = [b"\t", b"\t", b"\t", b"::", b".", b" ", b"a", b"bc", "é🙂".encode(), b"\xff", b"\0"]
    return b"".join(b"%d\t%b\n" % (first + row, b"".join(rng.choices(pieces, k=row % 14))) for row in range(rows))


FILES = {
    "in/a": table(0, 40),
    "in/b c": table(100, 300) + b"long\t" + b"x" * 70_000,
    "in/empty": b"",
    "in/packed.gz": gzip.compress(table(1000, 25)),
}


def run_in_hadoop(sc, arguments):
    """Run a job whose steps are all classes into the folder `hadoop`, and say whether it succeeded."""
    mapred = sc._jvm.org.apache.hadoop.mapred
    conf = mapred.JobConf()
    for name in "hadoop.tmp.dir", "mapreduce.jobtracker.staging.root.dir":
        conf.set(name, str(Path("scratch").absolute()))
    for name, value in ("mapreduce.framework.name", "local"), ("fs.defaultFS", "file:///"), ("io.sort.mb", "1"):
        conf.set(name, value)
    conf.set("mapreduce.input.fileinputformat.inputdir", Path("in").absolute().as_uri())
    conf.set("mapreduce.output.fileoutputformat.outputdir", Path("hadoop").absolute().as_uri())
    words = shlex.split(arguments)
    for option, value in zip(words[::2], words[1::2]):
        conf.set(*(value.split("=", 1) if option == "-D" else (SETTING_OF[option], value)))
    running = mapred.JobClient(conf).submitJob(conf)
    support.eventually(running.isComplete)
    return running.isSuccessful()


def without_sync_marks(content):
    """A SequenceFile's header ends in 16 random bytes, which recur in it."""
    header = re.match(rb"SEQ\x06.*?[\0\1]{2}(?:.org[\w.]+)?\0{4}(.{16})", content, re.DOTALL)
    return content.replace(header[1], b"<sync>") if header else content


def assert_same_files(job, arguments, in_hadoop=None):
    job.lay_out(FILES)
    job.run(f"{arguments} -input in -output out")
    assert run_in_hadoop(job.sc, in_hadoop or arguments)
    ours, hadoops = (
        {name: without_sync_marks(content) for name, content in job.output(folder).items()}
        for folder in ("out", "hadoop")
    )
    assert ours == hadoops


JOBS = {
    "fields": pytest.param(
        f"{MAP_FIELDS}=2,0:1-3,9,1- {REDUCE_FIELDS}=1,0:3- {TEXT_MAP_KEYS} -D num.key.fields.for.partition=1 "
        f"-mapper {SELECT} -reducer {SELECT} -partitioner {MAPRED}lib.KeyFieldBasedPartitioner -numReduceTasks 3",
        marks=pytest.mark.short,
    ),
    "fields-by-old-names-and-a-pattern": (
        "-D mapred.data.field.separator=\\\\s+|:: -D map.output.key.value.fields.spec=-1:2- "
        f"-mapper {SELECT} -numReduceTasks 0"
    ),
    "fields-by-a-dot-are-empty": f"{SEPARATOR}=. {MAP_FIELDS}=0,1:0- -mapper {SELECT} -numReduceTasks 0",
    "fields-after-the-inputs-key": f"{MAP_FIELDS}=:0- -mapper {SELECT} {KEY_VALUE} -numReduceTasks 0",
    "fields-with-no-key-compressed": (
        f"{REDUCE_FIELDS}=:1,0 {TEXT_MAP_KEYS} -D mapred.output.compress=true "
        f"-mapper {IDENTITY} -reducer {SELECT} {KEY_VALUE}"
    ),
    "combined-into-one": f"-mapper {IDENTITY} {COMBINED} -numReduceTasks 0",
    "combined-into-sequence-files": pytest.param(
        f"-D mapreduce.input.fileinputformat.split.maxsize=2000 -D mapreduce.job.reduces=0 {COMBINED} {SEQUENCE}",
        marks=pytest.mark.short,
    ),
    "sequence-of-fields-in-blocks": (
        f"{COMPRESS}=BLOCK {MAP_FIELDS}=0:1- {REDUCE_FIELDS}=1:0,2- {TEXT_KEYS} "
        f"-mapper {SELECT} -reducer {SELECT} {SEQUENCE} -numReduceTasks 2"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("arguments", JOBS.values(), ids=JOBS)
def test_a_job_of_hadoops_classes_writes_hadoops_files(job, arguments):
    assert_same_files(job, arguments)


@pytest.mark.parametrize("steps", ["-reducer cat -numReduceTasks 2", "-numReduceTasks 0"])
def test_what_commands_print_goes_into_sequence_files_as_text(job, steps):
    settings = f"{COMPRESS}=RECORD -D mapred.output.compression.codec=org.apache.hadoop.io.compress.DeflateCodec"
    assert_same_files(
        job,
        f"{settings} -mapper cat {steps} {SEQUENCE}",
        f"{settings} {TEXT_KEYS} {KEY_VALUE} {steps.removeprefix('-reducer cat')} {SEQUENCE}",
    )


def test_a_command_gets_the_offsets_of_combined_files(job):
    common = f"-D mapreduce.input.fileinputformat.split.maxsize=30000 {COMBINED} -numReduceTasks 0"
    assert_same_files(job, f"{common} -mapper cat", common)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (f"{MAP_FIELDS}=0:1 -mapper {SELECT}", TEXT_MAP_KEYS),
        (f"{TEXT_MAP_KEYS} {KEY_VALUE} {SEQUENCE}", TEXT_KEYS),
        (f"-D mapreduce.job.output.value.class=org.apache.hadoop.io.IntWritable {SEQUENCE}", f"value.class={TEXT}"),
        (f"-reducer {SELECT}", "-mapper cat"),
        (f"{TEXT_KEYS} {REDUCE_FIELDS}=0-:1 -mapper {SELECT} -reducer {SELECT} {SEQUENCE}", "Select both"),
        (f"{REDUCE_FIELDS}=one -mapper {SELECT} -numReduceTasks 0", "KEYS:VALUES"),
        (f"{SEPARATOR}=* -mapper {SELECT} -numReduceTasks 0", "not a regular expression"),
        (f"{COMPRESS}=block {SEQUENCE}", "RECORD, BLOCK or NONE"),
    ],
    ids=["map-key", "output-key", "output-value", "offsets", "null-key", "selection", "separator", "compression"],
)
def test_a_job_that_hadoop_fails_is_refused_with_a_remedy(job, arguments, remedy):
    job.lay_out({"in/a": "a\tb\n"})
    with pytest.raises(CodedError, match=re.escape(remedy)) as caught:
        job.run(f"{arguments} -input in -output out")
    assert "A task" not in str(caught.value)
    assert not Path("out").exists()
    assert not run_in_hadoop(job.sc, arguments)


def test_a_mapper_of_combined_files_knows_the_first_as_in_hadoop(job):
    job.lay_out({"in/a": "1\n", "in/b": "22\n", "job/show.sh": "echo $mapreduce_map_input_file $map_input_length"})
    job.run(f"-files job/show.sh -input in -output out -mapper show.sh -reducer NONE {COMBINED}")

    mapred = job.sc._jvm.org.apache.hadoop.mapred
    conf, combined = mapred.JobConf(), mapred.lib.CombineTextInputFormat()
    conf.set("mapreduce.input.fileinputformat.inputdir", Path("in").absolute().as_uri())
    [split] = combined.getSplits(conf, 1)
    combined.getRecordReader(split, conf, mapred.Reporter.NULL).close()
    known = f"{conf.get('mapreduce.map.input.file')} {conf.get('mapreduce.map.input.length')}\t\n"
    assert job.output() == {"_SUCCESS": b"", "part-00000": known.encode()}
