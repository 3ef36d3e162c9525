"""Spark ships Hadoop's partitioners, comparator and aggregators, so ours are compared with the originals."""

import itertools
from functools import cache

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from codedmr_spark.streaming.aggregate import aggregate
from codedmr_spark.streaming.failure import TaskFailure
from codedmr_spark.streaming.job import define_job
from codedmr_spark.streaming.records import Records, column

pytestmark = pytest.mark.semantics

LIB = "org.apache.hadoop.mapred.lib."
ORACLE = r"""
import java.util.*;
import org.apache.hadoop.io.*;
import org.apache.hadoop.mapred.*;
import org.apache.hadoop.mapred.lib.*;
import org.apache.hadoop.mapred.lib.aggregate.*;

public class Oracle {
    static Text[] texts(String encoded) {
        String[] words = encoded.split(",", -1);
        Text[] texts = new Text[words.length];
        for (int i = 0; i < words.length; i++) texts[i] = new Text(words[i].getBytes(
            java.nio.charset.StandardCharsets.ISO_8859_1));
        return texts;
    }

    public String partitions(JobConf job, String keys) {
        Partitioner partitioner = (Partitioner) org.apache.hadoop.util.ReflectionUtils.newInstance(
            job.getPartitionerClass(), job);
        Text[] texts = texts(keys);
        StringBuilder out = new StringBuilder();
        for (int i = 0; i < texts.length; i++) out.append(partitioner.getPartition(texts[i], null, 1009)).append(' ');
        return out.toString();
    }

    public String comparisons(JobConf job, String keys) throws Exception {
        RawComparator comparator = job.getOutputKeyComparator();
        Text[] texts = texts(keys);
        byte[][] raw = new byte[texts.length][];
        for (int i = 0; i < texts.length; i++) {
            DataOutputBuffer buffer = new DataOutputBuffer();
            texts[i].write(buffer);
            raw[i] = Arrays.copyOf(buffer.getData(), buffer.getLength());
        }
        StringBuilder out = new StringBuilder();
        for (int i = 0; i < raw.length; i++) for (int j = 0; j < raw.length; j++) {
            int order = comparator.compare(raw[i], 0, raw[i].length, raw[j], 0, raw[j].length);
            out.append(order < 0 ? '<' : order > 0 ? '>' : '=');
        }
        return out.toString();
    }

    public String report(String type, String values) {
        org.apache.hadoop.mapreduce.lib.aggregate.ValueAggregator aggregator =
            ValueAggregatorBaseDescriptor.generateValueAggregator(type);
        Text[] texts = texts(values);
        try {
            for (int i = 0; i < texts.length; i++) aggregator.addNextValue(texts[i]);
        } catch (NumberFormatException refused) {
            return null;
        }
        return aggregator.getReport();
    }
}
"""


def oracle(sc):
    """Not a fixture: Hypothesis prints a test's arguments, and cannot print a Java object."""
    return compiled(sc._gateway)


@cache
def compiled(gateway):
    compiler = gateway.jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(ORACLE)
    return compiler.getClassLoader().loadClass("Oracle").newInstance()


def job_conf(sc, values):
    conf = sc._jvm.org.apache.hadoop.mapred.JobConf(False)
    for name, value in values.items():
        conf.set(name, value)
    return conf


def packed(items):
    return b",".join(items).decode("latin-1")


def examples(count):
    """Examples may share `sc`, since they do not change it."""
    allowed = [*settings.default.suppress_health_check, HealthCheck.function_scoped_fixture]
    return settings(max_examples=count, suppress_health_check=allowed)


def keys_of(pieces):
    key = st.lists(st.sampled_from(pieces), max_size=8).map(b"".join)
    return st.lists(key, min_size=10, max_size=40, unique=True)


def key_options(letters):
    def position(least):
        byte = st.just("") | st.integers(least, 4).map(".{}".format)
        return st.builds("{}{}{}".format, st.integers(1, 3), byte, st.sampled_from(letters))

    end = st.just("") | position(0).map(",{}".format)
    ranges = st.lists(st.builds("-k{}{}{}".format, st.sampled_from(["", " "]), position(1), end), max_size=3)
    return st.builds(lambda words, last: " ".join([*words, last]).strip(), ranges, st.sampled_from(["", "-r", "-rn"]))


def comparisons(sc, options, separator, keys):
    """Each pair of keys with Hadoop's verdict and ours, where a tie that only the whole key breaks is `=`."""
    conf = {
        "mapreduce.job.output.key.comparator.class": LIB + "KeyFieldBasedComparator",
        "mapreduce.partition.keycomparator.options": options,
        "mapreduce.map.output.key.field.separator": separator,
    }
    order = define_job({"mapper": "cat"}, conf, ()).order
    codes = {key: order(key).removesuffix(key) if order else key for key in keys}
    answer = oracle(sc).comparisons(job_conf(sc, conf), packed(keys))
    verdicts = dict(zip(itertools.product(keys, keys), answer, strict=True))
    return [
        (left, right, verdict, "=><"[(codes[left] > codes[right]) - (codes[left] < codes[right])])
        for (left, right), verdict in verdicts.items()
        if verdict == "=" or verdict != verdicts[right, left]  # Hadoop puts each of two missing fields first
    ]


def assert_same_partitions(sc, trial, keys):
    keys = [*keys, b"long" * 3000]
    conf = {"mapred.partitioner.class": LIB + "KeyFieldBasedPartitioner", **trial}
    ours = define_job({"mapper": "cat", "numReduceTasks": "1009"}, conf, ()).partitioner
    expected = list(map(int, oracle(sc).partitions(job_conf(sc, conf), packed(keys)).split()))
    assert ours.partitions(column(keys)).tolist() == expected


NOT_UTF8 = [b"\xff", b"\xe2\x82", b"\xed\xa0\x80", b"\xed\xb0", b"\xf0\x9f", b"\xc0\x80", b"\xf4\x90"]
PIECES = [b"a", b"bc", b"\t", b":", b"::", b"\0", "é".encode(), "🙂".encode(), *NOT_UTF8]
EVERY_PAIR = [left + right for left, right in itertools.product([b"", *PIECES], repeat=2)]


@pytest.mark.short
@pytest.mark.parametrize(
    "trial",
    [{"mapred.partitioner.class": LIB + "HashPartitioner"}, *({"num.key.fields.for.partition": n} for n in "012")],
)
@examples(10)
@given(keys=keys_of(PIECES))
@example(keys=EVERY_PAIR)
def test_keys_go_to_hadoops_partitions(sc, trial, keys):
    assert_same_partitions(sc, trial, keys)


@pytest.mark.short
@examples(60)
@given(options=key_options([""]), separator=st.sampled_from(["\t", ":", "::", "é"]), keys=keys_of(PIECES))
def test_key_ranges_go_to_hadoops_partitions(sc, options, separator, keys):
    trial = {
        "mapreduce.partition.keypartitioner.options": options,
        "mapreduce.map.output.key.field.separator": separator,
    }
    assert_same_partitions(sc, trial, keys + EVERY_PAIR)


@examples(80)
@given(options=key_options(["", "r"]), separator=st.sampled_from(["\t", ":", "::"]), data=st.data())
def test_text_ranges_sort_as_in_hadoop(sc, options, separator, data):
    keys = data.draw(keys_of([b"a", b"b", b"\0", b"\1", b"\xff", separator.encode(), separator.encode()]), label="keys")
    for left, right, hadoops, ours in comparisons(sc, options, separator, keys):
        assert ours == hadoops, (left, right)


@pytest.mark.parametrize("options", ["-k1,1n -k2,2", "-k1,1nr -k2,2r", "-nr -k1,1 -k2,2", "-k1.2,1n -k2"])
@pytest.mark.parametrize(
    "numbers",
    [
        "0 -0 0.0 -0.0 .5 -.5 0.50 1 1. 1.0 1.05 1.5 9 10 10.0 -1 -1.0 -9 -10 -10.5 100 123456789012345678901",
        "00 01 07 007 7 10 010 -07 -7 0 +4 abc Abc 1e3 1e4 1 12kg 12g 12 -3x -3 2024-01-05 2024-02-01 \xe9 7\xe9",
        "10.0.0.1 10.0.0.2 10.0.1.1 10.1.0.1 10.10.0.1 9.9.9.9 10.0.0.25 10.2.0.3",
    ],
    ids=["plain", "padded-or-with-text", "addresses"],
)
def test_numeric_ranges_sort_as_in_hadoop(sc, options, numbers):
    lead = b"x" if "1.2" in options else b""
    keys = [lead + number.encode() + b"\t" + second for number in ["", *numbers.split()] for second in (b"1", b"2")]
    compared = comparisons(sc, options, "\t", keys)
    assert len(compared) > len(keys) ** 2 / 2
    for left, right, hadoops, ours in compared:
        if hadoops != ours:  # an empty field or text is zero, so it ties with every zero that has a sign or a point
            assert b"\t" in (left[len(lead) :][:1], right[len(lead) :][:1]), (left, right)
            assert {left.split(b"\t")[0], right.split(b"\t")[0]} & {lead + zero for zero in (b"-0", b"0.0", b"-0.0")}


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        *itertools.product(
            ["LongValueSum", "longvaluemax", "LongValueMin"],
            [f"+1|-5|007|9223372036854775807|9223372036854775808| 1|1_0|1.0||٣|-{'0' * 5000}7|{'9' * 5000}"],
        ),
        ("DoubleValueSum", "0.1|0.2|-0|1e7|9999999.5|.001|0.0009| 2.5f |1e400|-Infinity|NaN|inf|0x1.8p1|1_0||5."),
        *itertools.product(["StringValueMax", "StringValueMin", "UniqValueCount"], ["|a|B|～|🙂|\udcff|\udcfe|a\tb"]),
        ("ValueHistogram", "a|b|a\t3|c\t-2|a\tb\t7||\t5|d\tx"),
    ],
    ids=lambda text: text[:16],
)
def test_aggregators_report_or_refuse_as_hadoops_do(sc, kind, values):
    def check(chosen):
        records = [Records(column([f"{kind}:name".encode()] * len(chosen)), column(chosen))]
        if (expected := oracle(sc).report(kind, packed(chosen))) is None:
            with pytest.raises(TaskFailure, match="cannot use a value"):
                list(aggregate(records, False, "a test"))
            return
        for batches in records, aggregate(records, True, "a test"):
            (report,) = aggregate(batches, False, "a test")
            assert (report.keys.to_pylist(), report.values.to_pylist()) == ([b"name"], [expected.encode()]), chosen

    choices = values.encode(errors="surrogateescape").split(b"|")
    for value in choices:
        check([value])
    examples(60)(given(st.lists(st.sampled_from(choices), min_size=2, max_size=4))(check))()
