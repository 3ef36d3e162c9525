import os

import psutil
import pytest

from codedmr_spark.streaming.failure import TaskFailure, marked_message
from codedmr_spark.streaming.program import Program, ProgramOptions, TaskProgress, split_command
from codedmr_spark.streaming.tasks import _prefetched


@pytest.fixture
def run(tmp_path):
    def start(command, feed=(), progress=None, **options):
        program = Program("mapper", command, "in.txt", str(tmp_path), dict(os.environ), ProgramOptions(**options))
        return program.run(feed, progress or TaskProgress())

    return start


def failure(blocks):
    with pytest.raises(TaskFailure) as caught:
        list(blocks)
    return marked_message(str(caught.value))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("a  b\tc", ["a", "b\tc"]),
        ("""a"b c"d 'e "f' '' \\ $X""", ["a", "b c", "d", 'e "f', "\\", "$X"]),
        ("sh -c 'never closed", ["sh", "-c", "never closed"]),
    ],
)
def test_commands_are_split_as_hadoop_splits_them(command, words):
    assert split_command(command) == words


def test_blocks_are_the_same_however_the_program_writes(run):
    data = b"0123456\n" * 400_000
    assert list(run("cat", [data])) == list(run("dd bs=777 status=none", [data[:5], b"", data[5:]]))
    assert b"".join(run("cat", [data])) == data


def test_failure_gives_status_input_and_the_end_of_standard_error(run):
    message = failure(run("sh -c 'seq 100000 >&2; printf \"last words\" >&2; exit 7'", [b"x\n" * 500_000]))
    assert "exit status 7" in message and "in.txt" in message
    assert message.endswith("  100000\n  last words") and len(message) < 1000


def test_a_signal_is_named(run):
    assert "signal 9" in failure(run("sh -c 'kill -9 $$'"))


def test_unread_input_is_forgiven_only_within_hadoops_buffer(run):
    assert list(run("true", [b"x" * (128 << 10)])) == []
    assert "stopped reading" in failure(run("true", [b"x" * (128 << 10), b"x"], exit_status_matters=False))


def test_a_silent_program_is_ended(run):
    assert "mapreduce.task.timeout" in failure(run("sleep 600", timeout=0.05))


def test_a_program_ends_when_its_output_is_abandoned(run):
    blocks = run("sh -c 'echo $$; exec yes'")
    process = int(next(blocks).split()[0])
    blocks.close()
    assert not psutil.pid_exists(process)


def test_a_script_needs_no_first_line_but_one_saved_on_windows_is_explained(run, tmp_path):
    for name, text in ("plain", b'echo "$1"\n'), ("windows", b"#!/bin/sh\r\ncat\r\n"):
        (tmp_path / name).write_bytes(text)
        (tmp_path / name).chmod(0o755)
    assert list(run("plain '$HOME; *'")) == [b"$HOME; *\n"]
    assert "carriage return" in failure(run("windows"))


def test_a_script_that_is_not_executable_runs_and_stays_so(run, tmp_path):
    (tmp_path / "upper").write_text("#! /usr/bin/awk -f \n{ print toupper($0) }\n")
    assert list(run("./upper", [b"a\n"])) == [b"A\n"]
    assert "Permission denied" in failure(run(str(tmp_path / "upper")))


def test_reporter_lines_are_counted_and_kept_out_of_the_log(run, capfd):
    lines = ["counter:G,n,2", "counter: G,n,-5,\r", "counter:G,n,x", "counter:G,n,1,2", "status:early", "odd"]
    feed = "".join(f"my:{line}\n" for line in lines) + "plain\nmy:status: late "
    progress = TaskProgress()
    assert list(run("sh -c 'cat >&2'", [feed.encode()], progress, reporter_prefix=b"my:")) == []
    assert (progress.counters, progress.status) == ({("G", "n"): -3}, "late")
    assert capfd.readouterr().err == "plain\n"


def test_a_failure_in_input_that_was_never_read_is_logged(caplog):
    def pieces():
        yield b"read"
        raise OSError("the disk is full")

    prefetched = _prefetched(pieces())
    assert next(prefetched) == b"read"
    prefetched.close()
    assert "the disk is full" in caplog.text
