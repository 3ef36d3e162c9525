"""Commands show their progress on a terminal, and nowhere else."""

import fcntl
import gzip
import os
import pty
import struct
import sys
import termios
from contextlib import nullcontext

import pytest

from codedmr_spark.advice.assessment import Question, assess_path
from codedmr_spark.advice.files import size_of
from codedmr_spark.bench.race import TimedRun
from codedmr_spark.cli import bench, doctor, main, progress

from eventlogs import EventLog


def on_terminal(*arguments):
    """What a command writes to its standard error, when that is a terminal."""
    screen, line = pty.openpty()
    fcntl.ioctl(line, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    with open(screen, "rb", buffering=0) as shown, open(line, "w") as stream, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        assert main(list(map(str, arguments))) == 0
        print("\0", end="", file=stream, flush=True)
        text = b""
        while not text.endswith(b"\0"):
            text += shown.read(1 << 16)
    return text[:-1].decode()


def test_a_log_gets_a_bar_only_if_it_is_long_and_on_a_terminal(tmp_path, monkeypatch, capsys):
    command = ["plan", "--event-log", str(EventLog().shuffle().write(tmp_path / "log"))]
    monkeypatch.setattr(progress, "_LONG_SECONDS", 600)
    assert on_terminal(*command).strip() == ""

    monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
    assert "Reading logs" in on_terminal(*command)
    assert main(command) == 0 and capsys.readouterr().err == ""


def test_the_bar_for_logs_counts_their_bytes_on_disk(tmp_path):
    log, reads = EventLog().shuffle(), []
    log.write(tmp_path / "plain")
    (tmp_path / "packed.gz").write_bytes(gzip.compress(log.text()))

    assess_path(str(tmp_path), Question(), reads.append)

    assert sum(reads) == size_of(str(tmp_path)) == sum(map(os.path.getsize, tmp_path.iterdir()))


def test_doctor_names_each_step(sc, monkeypatch):
    monkeypatch.setattr(doctor, "application", lambda *_: nullcontext(sc))

    shown = on_terminal("doctor")

    assert shown.index("Starting Spark") < shown.index("Starting agents") < shown.index("Measuring the network")
    assert "4/5" in shown and "5/5" not in shown


def test_bench_counts_its_runs_and_keeps_a_line_for_each(sc, monkeypatch, capsys):
    def race(sc, workload, size, sides, redundancy, runs, answers):
        return [TimedRun(workload, side, 1.5, 1000, 1.0, None, 0.5) for side in sides * runs]

    monkeypatch.setattr(bench, "application", lambda *_: nullcontext(sc))
    monkeypatch.setattr(bench, "race", race)
    command = ["bench", "--workloads", "terasort", "--sides", "spark,coded", "--runs", "2"]

    shown = on_terminal(*command)

    assert "terasort |" in shown and "6/6" in shown and shown.count(": 1.50 s\r\n") == 6
    assert main(command) == 0
    assert [line.endswith(": 1.50 s") for line in capsys.readouterr().err.splitlines()] == [True] * 6
