import shlex

import pytest

from codedmr_spark.cli import main
from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.job import define_job

JOB = "-input in -output out"
SELECT = "org.apache.hadoop.mapred.lib.FieldSelectionMapReduce"
SELECTION = "-D mapreduce.fieldsel.map.output.key.value.fields.spec"
SEQUENCE = "org.apache.hadoop.mapred.SequenceFileOutputFormat"
FIELDS = "-D mapreduce.job.output.key.comparator.class=org.apache.hadoop.mapred.lib.KeyFieldBasedComparator"


def define(line):
    arguments = parse_arguments(shlex.split(line))
    return define_job(arguments.options, arguments.settings, ["count.R"])


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("-output out", "-input"),
        ("-input in", "-output"),
        (f"{JOB} -mapper", "-mapper has no value"),
        (f"{JOB} -mapper -reducer cat", "-mapper has no value"),
        (f"{JOB} -mapper ' '", "names no program"),
        (f"{JOB} -mapper wc words", "'words' belongs to no option"),
        (f"{JOB} -maper cat", "-maper. Did you mean `-mapper`"),
        ("-input a -b -output out", "no option -b"),
        (f"{JOB} -files x", "-files comes after"),
        (f"{JOB} -jobconf nothing", "-jobconf nothing"),
        (f"-D a=\udcfe {JOB}", "not UTF-8"),
        (f"{JOB} -numReduceTasks -1", "-numReduceTasks -1"),
        (f"-libjars x.jar {JOB}", "-libjars is not supported"),
        (f"{JOB} -inputreader StreamXmlRecordReader", "-inputreader is not supported"),
        (f"{JOB} -io typedbytes", "-io typedbytes is not supported"),
        (f"{JOB} -inputformat my.Format", "my.Format is not supported"),
        (f"{JOB} -outputformat my.Format", "my.Format is not supported"),
        (f"{JOB} -partitioner my.Partitioner", "my.Partitioner is not supported"),
        (f"{JOB} -reducer org.apache.hadoop.mapred.lib.LongSumReducer", "LongSumReducer is neither"),
        (f"-D mapred.mapper.class=my.Mapper {JOB}", "my.Mapper is not supported"),
        (f"-D mapreduce.job.output.key.comparator.class=my.Order {JOB} -mapper cat", "my.Order is not supported"),
        (f"-D stream.map.output=rawbytes {JOB}", "stream.map.output=rawbytes is not supported"),
        (f"-D mapreduce.job.reduces=two {JOB}", "mapreduce.job.reduces=two"),
        (f"{FIELDS} -D mapreduce.partition.keycomparator.options=-k1,1g {JOB} -mapper cat", "-k1,1g"),
        (f"{JOB} -reducer cat", "Use -mapper cat"),
        (f"-D mapred.output.committer.class=my.Committer {JOB}", "my.Committer is not supported"),
        (f"-D mapred.output.format.class={SEQUENCE} {JOB}", "Use -outputformat"),
        (f"{JOB} -mapper cat -outputformat {SEQUENCE}", "Add -D mapreduce.job.output.key.class"),
        (f"{JOB} -io text -reducer NONE -outputformat {SEQUENCE}", "keys are byte offsets"),
        (f"{JOB} -mapper cat -combiner {SELECT}", "FieldSelectionMapReduce is neither"),
        (f"{SELECTION}=0:1-2000000000 {JOB} -mapper {SELECT} -reducer cat", "lists 2000000000 fields"),
        (f"{SELECTION}=2147483647-2147483647 {JOB} -mapper {SELECT} -reducer cat", "cannot be read"),
    ],
)
def test_what_cannot_work_is_refused_by_name(line, named):
    with pytest.raises(SettingsError) as caught:
        define(line)
    assert named in str(caught.value)


PARTITIONED = f"{JOB} -mapper cat -numReduceTasks 2 -partitioner org.apache.hadoop.mapred.lib.KeyFieldBasedPartitioner"
NUMBERED = {
    "-numReduceTasks": f"{JOB} -mapper cat -numReduceTasks NUMBER",
    "fields.spec": f"{SELECTION}=0:1-NUMBER {JOB} -mapper {SELECT} -reducer cat",
    "mapreduce.job.reduces": f"-D mapreduce.job.reduces=NUMBER {JOB} -mapper cat",
    **{
        name: f"-D {name}=NUMBER {PARTITIONED}"
        for name in (
            "mapreduce.task.io.sort.mb",
            "num.key.fields.for.partition",
            "stream.jobconf.truncate.limit",
            "stream.num.map.output.key.fields",
            "stream.num.reduce.output.key.fields",
        )
    },
    **{
        f"{name} has the range {start}": f"{FIELDS} -D {name}={start}NUMBER {PARTITIONED}"
        for name in ("mapreduce.partition.keypartitioner.options", "mapreduce.partition.keycomparator.options")
        for start in ("-k", "-k1.", "-k1,", "-k1,1.")
    },
}


@pytest.mark.parametrize("named", NUMBERED)
def test_a_number_must_fit_javas_int_however_long_it_is_written(named):
    for number in "9" * 5000, "0x" + "f" * 5000, str(2**31):
        with pytest.raises(SettingsError) as caught:
            define(NUMBERED[named].replace("NUMBER", number))
        assert named in str(caught.value) and len(str(caught.value)) < 300
    padded, plain = (define(NUMBERED[named].replace("NUMBER", number)) for number in ("0" * 5000 + "3", "3"))
    assert repr(padded) == repr(plain)


def test_the_timeout_may_fill_javas_long():
    assert define(f"-D mapreduce.task.timeout={2**63 - 1} {JOB}").program_options.timeout > 10**6
    assert define(f"-D mapreduce.task.timeout=0x3e8 {JOB}").program_options.timeout == 1
    for number in "9" * 5000, 2**63:
        with pytest.raises(SettingsError, match=r"mapreduce\.task\.timeout=.* 64 bits"):
            define(f"-D mapreduce.task.timeout={number} {JOB}")


def test_our_own_settings_become_sparks():
    line = f"--master local[3] -Dcodedmr.redundancy=3 -D a=b=c {JOB} -jobconf spark.executor.memory=2g"
    arguments = parse_arguments(line.split())
    assert arguments.spark_conf == {"spark.codedmr.redundancy": "3", "spark.executor.memory": "2g"}
    assert (arguments.options["master"], arguments.settings["a"]) == ("local[3]", "b=c")


def test_what_hadoop_drops_silently_gets_a_warning():
    arguments = parse_arguments([*JOB.split(), "--mapper", '"wc -l"', "-mapper", "cat", "-cmdenv", "BARE"])
    assert arguments.options["mapper"] == "wc -l"
    assert "-mapper is given twice" in arguments.warnings[0]
    assert "BARE sets nothing" in arguments.warnings[1]


def test_a_shipped_program_may_look_like_a_java_class():
    assert define(f"{JOB} -mapper count.R").mapper == "count.R"


def test_the_command_answers_without_spark(capsys):
    assert main(["streaming", "--help"]) == 0
    assert "-numReduceTasks" in capsys.readouterr().out
    assert main(["streaming", "-D", "codedmr.redundency=2", *JOB.split()]) == 1
    assert "codedmr.redundancy" in capsys.readouterr().err
