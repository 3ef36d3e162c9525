"""What the commands, the example jobs and the docs' examples do, within the tests' own application."""

import re
import runpy
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import pyspark
import pytest

import codedmr_spark
from codedmr_spark import coded
from codedmr_spark.bench.race import race
from codedmr_spark.bench.workloads import WORKLOADS, Size
from codedmr_spark.cli import doctor
from codedmr_spark.errors import ShuffleError

import support

SMALL = Size(records=3000, copies=2, splits=4, partitions=2, text="v1 one two three\n\nv2 two three two\n")


@pytest.fixture
def job(sc, monkeypatch, capsys):
    class SharedContext(pyspark.SparkContext):  # PySpark itself reads attributes of the class.
        def __new__(cls, **_):
            return nullcontext(sc)

    def run(name, *arguments):
        monkeypatch.setattr(pyspark, "SparkContext", SharedContext)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(support.ROOT / "jobs" / name), run_name="__main__")
        printed = capsys.readouterr().out
        assert "redundancy 2, multicast" in printed
        return printed

    return run


def lines_of(folder):
    return sorted(line for part in folder.glob("part-*") for line in part.read_text().splitlines())


@pytest.mark.slow
def test_inverted_index_job(job, tmp_path):
    (tmp_path / "in").write_text("to be\nor not\nto be to\n")

    job("inverted_index.py", tmp_path / "in", tmp_path / "out")

    assert lines_of(tmp_path / "out") == ["be\t1 3", "not\t2", "or\t2", "to\t1 3"]


@pytest.mark.slow
def test_terasort_job(job):
    assert "5000 records, sorted" in job("terasort.py", 5000)


@pytest.mark.slow
def test_join_job(job, tmp_path):
    (tmp_path / "left").write_text("1\ttea\n2\tjam\n1\toats\n")
    (tmp_path / "right").write_text("1\tnorth\n3\tsouth\n")

    job("join.py", tmp_path / "left", tmp_path / "right", tmp_path / "out")

    assert lines_of(tmp_path / "out") == ["1\toats\tnorth", "1\ttea\tnorth"]


@pytest.mark.slow
@pytest.mark.parametrize("workload", ["groupByKey", "concordance", "concordance-file", "wordcount", "zipf"])
def test_workloads_answer_alike_on_both_sides_and_notice_a_lost_record(sc, workload, tmp_path):
    run = WORKLOADS[workload](sc, replace(SMALL, folder=str(tmp_path)))

    def lossy(pairs):
        return pairs.mapPartitionsWithIndex(lambda split, records: list(records)[split == 0 :])

    assert run(lambda pairs: pairs)[0] == run(partial(coded, redundancy=2))[0] != run(lossy)[0]


@pytest.mark.slow
def test_race_stops_at_a_different_answer(sc):
    with pytest.raises(ShuffleError, match="another answer"):
        list(race(sc, "tiny", SMALL, ["coded"], 2, 1, {"tiny": "something else"}))


def test_doctor_sees_working_multicast_on_one_host(sc):
    found = doctor.examine(sc, java=17)

    assert (found.multicast, found.one_host, found.problems) == (True, True, [])
    assert found.executors == [found.driver] * 4 and found.bytes_per_second > 0
    assert "one host" in doctor.describe(found).splitlines()[-1]


def test_doctor_says_what_buffers_the_sockets_got_and_how_to_get_more(sc, monkeypatch):
    limit = int(Path("/proc/sys/net/core/rmem_max").read_text())
    monkeypatch.setattr(doctor, "NetworkSettings", Mock(**{"of.return_value.socketBuffer": 4 * limit}))
    found = doctor.examine(sc, java=17)

    assert found.socket_buffer <= limit
    assert f"net.core.wmem_max to {4 * limit}" in " ".join(doctor.describe(found).split())


def test_doctor_notices_a_pyspark_that_is_not_the_clusters_own(sc, monkeypatch):
    monkeypatch.setattr(pyspark, "__version__", "2.4.8")

    assert f"Python has PySpark 2.4.8, but the JVM runs Spark {sc.version}" in doctor.examine(sc, java=17).problems[0]


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_python_examples_of_the_docs_print_what_they_say(sc, page, capsys):
    examples = re.findall(r"```python\n(.*?)```", (support.ROOT / page).read_text(), re.DOTALL)
    names, checked = {"sc": sc}, 0
    try:
        for example in examples:
            exec(example, names)
            printed = capsys.readouterr().out
            for promised in re.findall(r"print\(.*# (.*)", example):
                assert promised in printed
                checked += 1
    finally:
        codedmr_spark.uninstall()
    assert checked
