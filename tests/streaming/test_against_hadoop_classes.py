"""Spark ships Hadoop's partitioners, comparator and aggregators, so ours are compared with the originals."""

import itertools
import random
from functools import cache

import pytest

from codedmr_spark.streaming.aggregate import aggregate
from codedmr_spark.streaming.failure import TaskFailure
from codedmr_spark.streaming.job import define_job
from codedmr_spark.streaming.records import Records, column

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


@pytest.fixture
def oracle(sc):
    return compiled(sc._gateway)


@cache
def compiled(gateway):
    compiler = gateway.jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(ORACLE)
    return compiler.getClassLoader().loadClass("Oracle").newInstance()


def job_conf(sc, settings):
    conf = sc._jvm.org.apache.hadoop.mapred.JobConf(False)
    for name, value in settings.items():
        conf.set(name, value)
    return conf


def packed(items):
    return b",".join(items).decode("latin-1")


def random_keys(rng, pieces, count):
    return list(dict.fromkeys(b"".join(rng.choices(pieces, k=rng.randrange(9))) for _ in range(count)))


def random_options(rng, letters):
    def position(least):
        return f"{rng.randint(1, 3)}{rng.choice(['', '', f'.{rng.randint(least, 4)}'])}{rng.choice(letters)}"

    ranges = [f"-k{rng.choice(['', ' '])}{position(1)}{rng.choice(['', f',{position(0)}'])}" for _ in range(3)]
    return " ".join([*ranges[: rng.randrange(4)], rng.choice(["", "", "-r", "-rn"])]).strip()


def comparisons(sc, oracle, options, separator, keys):
    """Each pair of keys with Hadoop's verdict and ours, where a tie that only the whole key breaks is `=`."""
    settings = {
        "mapreduce.job.output.key.comparator.class": LIB + "KeyFieldBasedComparator",
        "mapreduce.partition.keycomparator.options": options,
        "mapreduce.map.output.key.field.separator": separator,
    }
    order = define_job({"mapper": "cat"}, settings, ()).order
    codes = {key: order(key).removesuffix(key) if order else key for key in keys}
    verdicts = dict(zip(itertools.product(keys, keys), oracle.comparisons(job_conf(sc, settings), packed(keys))))
    for (left, right), verdict in verdicts.items():
        if verdict == "=" or verdict != verdicts[right, left]:  # Hadoop puts each of two missing fields first
            yield left, right, verdict, "=><"[(codes[left] > codes[right]) - (codes[left] < codes[right])]


@pytest.mark.short
def test_keys_go_to_hadoops_partitions(sc, oracle):
    rng = random.Random(1)
    pieces = [
        b"a",
        b"bc",
        b"\t",
        b":",
        b"::",
        b"\0",
        "é".encode(),
        "🙂".encode(),
        b"\xff",
        b"\xe2\x82",
        b"\xed\xa0\x80",
    ]
    keys = [*random_keys(rng, [*pieces, b"\xed\xb0", b"\xf0\x9f", b"\xc0\x80", b"\xf4\x90"], 400), b"long" * 3000]
    trials = [{"mapred.partitioner.class": LIB + "HashPartitioner"}]
    trials += [{"num.key.fields.for.partition": count} for count in "012"]
    trials += [
        {
            "mapreduce.partition.keypartitioner.options": random_options(rng, [""]),
            "mapreduce.map.output.key.field.separator": rng.choice(["\t", ":", "::", "é"]),
        }
        for _ in range(60)
    ]
    for trial in trials:
        settings = {"mapred.partitioner.class": LIB + "KeyFieldBasedPartitioner", **trial}
        ours = define_job({"mapper": "cat", "numReduceTasks": "1009"}, settings, ()).partitioner
        expected = list(map(int, oracle.partitions(job_conf(sc, settings), packed(keys)).split()))
        assert ours.partitions(column(keys)).tolist() == expected, trial


def test_text_ranges_sort_as_in_hadoop(sc, oracle):
    rng = random.Random(2)
    for _ in range(80):
        options, separator = random_options(rng, ["", "", "r"]), rng.choice(["\t", ":", "::"])
        keys = random_keys(rng, [b"a", b"b", b"\0", b"\1", b"\xff", separator.encode(), separator.encode()], 50)
        for left, right, hadoops, ours in comparisons(sc, oracle, options, separator, keys):
            assert ours == hadoops, (options, left, right)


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
def test_numeric_ranges_sort_as_in_hadoop(sc, oracle, options, numbers):
    lead = b"x" if "1.2" in options else b""
    keys = [lead + number.encode() + b"\t" + second for number in ["", *numbers.split()] for second in (b"1", b"2")]
    for left, right, hadoops, ours in comparisons(sc, oracle, options, "\t", keys):
        if hadoops != ours:  # an empty field or text is zero, so it ties with every zero that has a sign or a point
            assert b"\t" in (left[len(lead) :][:1], right[len(lead) :][:1]), (left, right)
            assert {left.split(b"\t")[0], right.split(b"\t")[0]} & {lead + zero for zero in (b"-0", b"0.0", b"-0.0")}


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        *itertools.product(
            ["LongValueSum", "longvaluemax", "LongValueMin"],
            ["+1|-5|007|9223372036854775807|9223372036854775808| 1|1_0|1.0||٣"],
        ),
        ("DoubleValueSum", "0.1|0.2|-0|1e7|9999999.5|.001|0.0009| 2.5f |1e400|-Infinity|NaN|inf|0x1.8p1|1_0||5."),
        *itertools.product(["StringValueMax", "StringValueMin", "UniqValueCount"], ["|a|B|～|🙂|\udcff|\udcfe|a\tb"]),
        ("ValueHistogram", "a|b|a\t3|c\t-2|a\tb\t7||\t5|d\tx"),
    ],
)
def test_aggregators_report_or_refuse_as_hadoops_do(oracle, kind, values):
    rng = random.Random(3)
    choices = values.encode(errors="surrogateescape").split(b"|")
    for chosen in [[value] for value in choices] + [rng.choices(choices, k=rng.randint(2, 4)) for _ in range(60)]:
        records = [Records(column([f"{kind}:name".encode()] * len(chosen)), column(chosen))]
        if (expected := oracle.report(kind, packed(chosen))) is None:
            with pytest.raises(TaskFailure, match="cannot use a value"):
                list(aggregate(records, False, "a test"))
            continue
        for batches in records, aggregate(records, True, "a test"):
            (report,) = aggregate(batches, False, "a test")
            assert (report.keys.to_pylist(), report.values.to_pylist()) == ([b"name"], [expected.encode()]), chosen
