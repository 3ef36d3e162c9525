"""The commands, run as a user runs them."""

import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap

import psutil
import pytest

from codedmr_spark.cli import main
from codedmr_spark.cli.submission import split_arguments

import support
from clients import SCRIPTS, environment, run


def codedmr(*arguments, **variables):
    return run(sys.executable, "-m", "codedmr_spark", *arguments, **variables)


@pytest.fixture
def book(tmp_path):
    path = tmp_path / "a book, short.txt"
    path.write_text("b a c\nb a é\n", encoding="utf-8")
    return path


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bible") and not os.environ.get("CI"), reason="needs Debian's bible-kjv")
def test_king_james_bible_has_the_counts_of_coreutils(tmp_path):
    bible, output = tmp_path / "kjv.txt", tmp_path / "new" / "counts"
    bible.write_text(run("bible", "-f", "gen1:1-rev22:21").stdout)
    pipeline = """tr -s '[:space:]' '\\n' <"$0" | sort | uniq -c | sort -k1,1nr -k2 | awk '{print $2 "\\t" $1}'"""
    expected = run("sh", "-c", pipeline, bible, LC_ALL="C").stdout

    counted = codedmr("wordcount", bible, "--output", output, "--master", "local[2]")

    assert expected.startswith("the\t62051\n")
    assert counted.stdout == expected == (output / "part-00000").read_text()
    assert (output / "_SUCCESS").exists()
    assert "4 servers, redundancy 2, multicast" in counted.stderr and "fallback" not in counted.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wordcount", "absent.txt"], "absent.txt does not exist"),
        (["wordcount", "BOOK", "--output", "BOOK"], "exists already"),
        (["wordcount", "BOOK", "--redundancy", "0"], "redundancy=0 is impossible"),
        (["wordcount", "BOOK", "--redundancy", "5"], "needs at least 5 servers"),
        (["wordcount", "BOOK", "--redundancy", "3", "--assignment", "2"], "below redundancy"),
        (["wordcount", "BOOK", "--transport", "pigeon"], "Use one of auto"),
        (["wordcount", "BOOK", "--encoding", "zip"], "not a text encoding"),
        (["wordcount", "BOOK", "--master", "hadoop"], "not a master URL"),
        (["submit", "absent.py"], "absent.py does not exist"),
        (["submit", "--properties-file", "absent.conf", __file__], "absent.conf cannot be read"),
        (["enable", "--jar", "a:b.jar"], "cannot be on a class path"),
        (["submit", "--conf", "spark.codedmr.transport=pigeon", __file__], "Use one of auto"),
        (["submit", "--conf", "spark.codedmr.reports=job.py", __file__], "not a JSON file on the driver"),
        (["submit", "--conf", "spark.codedmr.reports=hdfs:///a.json", __file__], "not a JSON file on the driver"),
        (["submit", "--conf", "spark.codedmr.reports=absent/a.json", __file__], "in a folder that exists"),
        (["bench", "--workloads", "quicksort"], "Choose from groupByKey"),
        (["doctor", "--conf", "ttl"], "NAME=VALUE"),
    ],
)
def test_bad_input_gives_one_line_and_changes_nothing(book, capsys, arguments, message):
    assert main([str(book) if word == "BOOK" else word for word in arguments]) == 1

    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert book.read_text(encoding="utf-8") == "b a c\nb a é\n"


def test_missing_java_is_named(book, capsys, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(book.parent))

    assert main(["wordcount", str(book)]) == 1
    assert "Spark needs Java" in capsys.readouterr().err


def test_submit_finds_the_script_among_sparks_options():
    options, command = split_arguments(["-v", "--py-files", "a.py", "--conf=x=y", "job.py", "--top", "3"])

    assert (options, command) == ([("-v",), ("--py-files", "a.py"), ("--conf", "x=y")], ["job.py", "--top", "3"])


def test_bytes_that_are_not_utf8_name_the_file_before_spark_starts(book):
    book.write_bytes(b"caf\xe9 au lait")

    failed = codedmr("wordcount", book)

    assert (failed.returncode, failed.stdout) == (1, "")
    (message,) = failed.stderr.splitlines()
    assert book.name in message and "--encoding" in message


@pytest.mark.slow
def test_such_bytes_that_only_a_task_meets_name_the_file_too(tmp_path):
    (book := tmp_path / "late.gz").write_bytes(gzip.compress(b"tea " * 1_000_000 + b"caf\xe9"))

    failed = codedmr("wordcount", book)

    assert (failed.returncode, failed.stdout) == (1, "")
    assert book.name in (message := failed.stderr.splitlines()[-1]) and "--encoding" in message
    # PySpark's daemon may print a trace of its own, for a task that the failure cancelled.
    assert "codedmr_spark" not in failed.stderr and "\tat " not in failed.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("master", "setting"),
    [pytest.param("local[2]", "redundancy=2", marks=pytest.mark.short), ("local-cluster[2,1,1024]", "linkRate=8bit")],
)
def test_submit_codes_an_untouched_script_on_executors_that_lack_the_package(tmp_path, master, setting):
    python = support.python_without_package(tmp_path)
    (tmp_path / "job.py").write_text(
        textwrap.dedent("""
            import sys
            from collections import namedtuple
            from pyspark import SparkContext
            Key = namedtuple("Key", "parity")
            if __name__ == "__main__":
                sc = SparkContext()
                sums = sc.parallelize(range(10), 2).map(lambda n: (Key(n % 2), n)).reduceByKey(lambda a, b: a + b)
                print(sorted(sums.collect()), sys.argv[1:], sc.appName)
                sc.stop()
        """)
    )

    done = codedmr(
        "submit",
        "--master",
        master,
        "--conf",
        f"spark.codedmr.{setting}",
        tmp_path / "job.py",
        "$x y",
        PYSPARK_PYTHON=str(python),
    )

    assert done.stdout == "[(Key(parity=0), 20), (Key(parity=1), 25)] ['$x y'] job.py\n", done.stderr
    assert "codedmr: 1 shuffle: 1 coded." in done.stderr and "Fallback" not in done.stderr


@pytest.mark.slow
def test_readmes_example_is_coded_outside_an_activated_environment(tmp_path, monkeypatch):
    (other := tmp_path / "python3").write_text("#!/bin/sh\nexit 1\n")
    other.chmod(0o755)
    monkeypatch.delenv("PYSPARK_PYTHON")
    example = (support.ROOT / "README.md").read_text().partition("```python\n")[2].partition("```")[0]

    done = run(sys.executable, "-c", example, PATH=f"{tmp_path}:{os.defpath}", PYSPARK_DRIVER_PYTHON=sys.executable)

    assert "4 servers, redundancy 2, multicast" in done.stdout, done.stderr


@pytest.mark.slow
def test_submit_ends_with_a_summary_and_saves_all_reports_when_the_script_fails(tmp_path):
    (tmp_path / "job.py").write_text(
        textwrap.dedent("""
            from pyspark import SparkContext
            with SparkContext() as sc:
                sc.parallelize([(1, 2)], 1).barrier().mapPartitions(iter).groupByKey()
            SparkContext().range(0, 100, 1, 2).repartition(2).count()
            raise KeyError("the script's own")
        """)
    )
    saved = tmp_path / "reports.json"
    settings = "--conf", f"spark.codedmr.reports={saved}", "--conf", "spark.codedmr.redundancy=2"

    done = codedmr("submit", "--master", "local[2]", *settings, tmp_path / "job.py")

    ending = done.stderr[done.stderr.find("Shuffles run by codedmr") :]
    assert done.stdout.endswith('KeyError: "the script\'s own"\n') and "special-stage" not in done.stdout
    assert done.returncode == 1 and "Fallback special-stage (#1, groupByKey)" in ending, done.stdout + done.stderr
    assert "\ncodedmr: 2 shuffles: 1 coded, 1 left to Spark. Ours sent" in ending
    first, second = json.loads(saved.read_text())
    assert first["fallbacks"][0]["code"] == "special-stage" and first["application"] != second["application"]
    assert (second["name"], second["ran"]) == ("repartition", True) and second["wire_bytes"] > 0


@pytest.mark.slow
def test_submit_keeps_the_scripts_status_and_leaves_no_earlier_reports(tmp_path):
    (tmp_path / "job.py").write_text("raise SystemExit(3)")
    (saved := tmp_path / "reports.json").write_text("[{}]")

    done = codedmr("submit", "--master", "local[2]", "--conf", f"spark.codedmr.reports={saved}", tmp_path / "job.py")

    assert (done.returncode, done.stdout, saved.read_text()) == (3, "", "[]\n")


@pytest.mark.slow
def test_wordcount_job_runs_under_plain_spark_submit(book):
    done = run(SCRIPTS / "spark-submit", "--master", "local[2]", support.ROOT / "jobs/wordcount.py", book, "--top", 3)

    assert "a\t2\nb\t2\nc\t1\n" in done.stdout and "é" not in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
def test_bench_races_every_side_and_saves_figures(tmp_path, book):
    saved, picture = tmp_path / "race.json", tmp_path / "race.png"
    small = ["--records", 6000, "--runs", 1, "--splits", 6, "--text", book, "--codecs", "zstd", "--master", "local[2]"]

    done = codedmr("bench", "--workloads", "terasort", *small, "--json", saved, "--plot", picture)

    assert done.returncode == 0, done.stderr
    rows = {row["side"]: row for row in json.loads(saved.read_text())["rows"]}
    assert list(rows) == ["spark zstd", "r1", "uncoded", "coded"]
    assert rows["r1"]["wire_bytes"] > rows["uncoded"]["wire_bytes"] > rows["coded"]["wire_bytes"] > 0
    assert "speed-up" in done.stdout and picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_stopped_job_ends_quietly_and_leaves_nothing(book, tmp_path, send, number):
    started, output = tmp_path / "started", tmp_path / "out"
    mapper = f"sh -c 'touch {started}; exec sleep 600'"
    options = ["--master", "local[2]", "-input", book.rename(tmp_path / "book"), "-output", output, "-mapper", mapper]
    with subprocess.Popen(
        [sys.executable, "-m", "codedmr_spark", "streaming", *options],
        stderr=subprocess.PIPE,
        text=True,
        env=environment(),
        start_new_session=True,
    ) as job:
        try:
            support.eventually(started.exists, 120)
            family = psutil.Process(job.pid).children(recursive=True)
            send(job.pid, number)
            errors = job.communicate(timeout=60)[1]
        finally:
            job.kill()

    assert job.returncode == 128 + number, errors
    assert not [word for word in ("py4j", "codedmr_spark", "\tat ") if word in errors], errors
    assert not output.exists()
    assert family and not psutil.wait_procs(family, 30)[1]
