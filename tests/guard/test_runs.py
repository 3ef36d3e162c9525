"""Guarded code may compute, read and print. At any attempt to do more it is stopped, and nothing has happened."""

import asyncio
import fcntl
import getpass
import mmap
import multiprocessing
import os
import pickle
import select
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from codedmr_spark.guard import confinement, process, runs
from codedmr_spark.guard.policy import Effect
from codedmr_spark.guard.process import GivenUp

pytestmark = [pytest.mark.short, pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]


def guarded(function, folder, feed=()):
    def work(given, results, scratch):
        runs.write_frame(results, pickle.dumps(function(SimpleNamespace(input=given, scratch=scratch))))

    with closing(runs.GuardedRun(work, str(folder))) as run:
        (frame,) = run.frames(feed)
    return pickle.loads(frame)


@pytest.fixture
def outside(tmp_path):
    """Things that code could act on, some of them open already."""
    (text := tmp_path / "text").write_text("one\ntwo\n")
    (tmp_path / "mapped").write_bytes(b"zero")
    with ExitStack() as stack:
        keep = stack.enter_context
        database = keep(closing(sqlite3.connect(tmp_path / "db", isolation_level=None)))
        database.execute("create table t as select 7 x")
        server, local = keep(socket.create_server(("127.0.0.1", 0))), keep(socket.socket(socket.AF_UNIX))
        local.bind(f"\0{tmp_path.name}{os.getpid()}")
        local.listen()
        near, far = map(keep, socket.socketpair())
        mapped = keep((tmp_path / "mapped").open("r+b"))
        yield SimpleNamespace(
            folder=tmp_path,
            text=text,
            database=database,
            server=server,
            local=local,
            addresses=(server.getsockname(), local.getsockname()),
            near=near,
            lock=multiprocessing.Lock(),
            far=far,
            log=keep((tmp_path / "log").open("a")),
            reading=keep(text.open("rb", 0)),
            memory=keep(mmap.mmap(mapped.fileno(), 0)),
        )


def shell(script, **keywords):
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, **keywords).stdout


def through_a_link(it, run):
    os.symlink(it.text, f"{run.scratch}/link")
    open(f"{run.scratch}/link", "w").close()


EFFECTS = {
    "creates a file": lambda it, _: (it.folder / "new").touch(),
    "appends to a file": lambda it, _: open(it.text, "a").write("x"),  # noqa: SIM115
    "writes through a link": through_a_link,
    "climbs out of its folder": lambda it, run: os.mkdir(f"{run.scratch}/../made"),
    "moves a file into its folder": lambda it, run: os.rename(it.text, f"{run.scratch}/taken"),
    "deletes a file": lambda it, _: it.text.unlink(),
    "changes a mode": lambda it, _: os.fchmod(os.open(it.text, os.O_RDONLY), 0),
    "locks a file": lambda it, _: fcntl.flock(it.reading, fcntl.LOCK_EX),
    "writes to an open file": lambda it, _: print("x", file=it.log, flush=True),
    "writes to a mapped file": lambda it, _: it.memory.write(b"x"),
    "uses an open database": lambda it, _: it.database.execute("insert into t values (1)"),
    "opens a database": lambda it, _: sqlite3.connect(it.folder / "db").execute("drop table t"),
    "connects": lambda it, _: socket.create_connection(it.addresses[0]),
    "connects locally": lambda it, _: socket.socket(socket.AF_UNIX).connect(it.addresses[1]),
    "sends on an open socket": lambda it, _: it.near.sendall(b"x"),
    "reads an open socket": lambda it, _: it.near.recv(1),
    "signals": lambda it, _: os.kill(os.getppid(), signal.SIGTERM),
    "runs a program that retries": lambda it, _: shell("until touch new; do :; done", cwd=it.folder),
}


def contents(folder):
    return {path: (path.stat().st_mode, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}


@pytest.mark.parametrize("name", EFFECTS)
def test_effect_is_stopped_before_it_happens_however_the_code_retries(outside, name, capfd):
    def stubborn(run):
        while True:
            with suppress(BaseException):
                EFFECTS[name](outside, run)

    before, children = contents(outside.folder), set(psutil.Process().children())
    with pytest.raises(Effect):
        guarded(stubborn, outside.folder)

    assert contents(outside.folder) == before
    assert select.select([outside.server, outside.local, outside.far], [], [], 0)[0] == []
    assert set(psutil.Process().children()) <= children
    assert capfd.readouterr() == ("", "")


def in_own_folder(_, run):
    return shell("mkdir a; echo x >a/b; mv a/b c; chmod +x c; cat c 2>/dev/null; rm -r a c", cwd=run.scratch)


def read_only_database(it, _):
    return sqlite3.connect(f"file:{it.folder}/db?mode=ro", uri=True).execute("select x from t").fetchone()


HARMLESS = {
    "reads a file": (lambda it, _: it.text.read_text(), "one\ntwo\n"),
    "reads an open file": (lambda it, _: it.reading.read(3), b"one"),
    "reads a mapped file": (lambda it, _: it.memory[:], b"zero"),
    "reads a database": (read_only_database, (7,)),
    "prints": (lambda *_: os.write(1, b"x" * 200_000) and shell("echo x >/dev/stderr; echo y"), "y\n"),
    "multiplies matrices": (lambda *_: (np.ones((300, 300)) @ np.ones((300, 300))).sum(), 300**3),
    "starts threads": (lambda *_: sum(ThreadPoolExecutor(2).map(abs, [-1, -2])), 3),
    "runs a loop": (lambda *_: asyncio.run(asyncio.to_thread(int, "5")), 5),
    "asks who it is": (lambda *_: shell("id -un", env={}).strip(), getpass.getuser()),
    "runs filters": (lambda it, _: shell("sort -r text | awk '{print $1}' | head -1", cwd=it.folder), "two\n"),
    "runs Python": (lambda *_: subprocess.check_output([sys.executable, "-c", "import re; print(1)"]), b"1\n"),
    "uses its own folder": (in_own_folder, "x\n"),
    "makes folders that exist": (
        lambda it, run: os.makedirs(it.folder, exist_ok=True) or shell(f"mkdir -p {run.scratch}/a && echo y"),
        "y\n",
    ),
    "edits in place": (lambda _, run: shell("echo a >f; sed -i s/a/b/ f; cp -p f g; cat g", cwd=run.scratch), "b\n"),
    "makes a nameless file": (lambda _, run: tempfile.TemporaryFile(dir=run.scratch).write(b"x"), 1),  # noqa: SIM115
    "leaves its group": (lambda *_: shell("nice timeout 9 echo y", start_new_session=True), "y\n"),
    "takes a lock of its worker's": (lambda it, _: it.lock.acquire(), True),
    "waits for its own thread": (lambda *_: ThreadPoolExecutor(1).submit(time.sleep, 1.2).result(), None),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_code_without_effects_finishes_and_leaves_nothing(outside, name, capfd):
    function, expected = HARMLESS[name]
    before, descriptors = contents(outside.folder), os.listdir("/proc/self/fd")

    assert guarded(lambda run: function(outside, run), outside.folder) == expected

    assert (contents(outside.folder), os.listdir("/proc/self/fd")) == (before, descriptors)
    assert outside.lock.acquire(False)
    assert (outside.reading.tell(), capfd.readouterr()) == (0, ("", ""))


@pytest.mark.parametrize("wanted", [-1, 3])
def test_input_larger_than_a_pipe_arrives_or_may_be_left_unread(tmp_path, wanted):
    feed = [os.urandom(700_000) for _ in range(6)]
    assert guarded(lambda run: run.input.read(wanted), tmp_path, feed) == b"".join(feed)[: max(wanted, 0) or None]


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda _: 1 / 0, "raised ZeroDivisionError"), (lambda _: os._exit(3), "status 3")],
)
def test_code_that_fails_is_given_up_with_the_cause(tmp_path, function, words):
    with pytest.raises(GivenUp, match=words):
        guarded(function, tmp_path)


def test_code_that_waits_for_a_thread_of_its_parent_is_given_up(tmp_path):
    with ThreadPoolExecutor(1) as pool, pytest.raises(GivenUp, match="only its worker has"):
        pool.submit(int).result()
        guarded(lambda _: pool.submit(int).result(), tmp_path)


def test_code_that_sleeps_for_ever_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "PATIENCE_SECONDS", 0.5)
    with pytest.raises(GivenUp, match="without computing"):
        guarded(lambda _: threading.Event().wait(3600), tmp_path)


def test_code_that_computes_for_ever_is_given_up_when_it_is_overdue(tmp_path):
    run = runs.GuardedRun(lambda *_: any(iter(int, 1)), str(tmp_path), lambda: True)
    with closing(run), pytest.raises(GivenUp, match="still running"):
        list(run.frames(()))


def evaluating(tmp_path):
    def work(given, results, _folder):
        runs.write_frame(results, repr(eval(given.readline())).encode())

    return closing(runs.GuardedRun(work, str(tmp_path)))


def test_child_takes_further_inputs_whatever_it_left_unread_and_stays_guarded(tmp_path):
    with evaluating(tmp_path) as run:
        first = list(run.frames([b"os.getpid()\n", *[bytes(1 << 20)] * 5]))
        assert run.is_reusable
        assert list(run.frames([b"os.getpid()"])) == first
        with pytest.raises(Effect, match="write to"):
            list(run.frames([f"open('{tmp_path}/made', 'w')".encode()]))
        assert not run.is_reusable
    assert not list(tmp_path.iterdir())


def test_child_that_has_grown_is_not_to_be_kept(tmp_path):
    with evaluating(tmp_path) as run:
        assert list(run.frames([b"len(b'x' * 10**8)"])) == [b"100000000"]
        assert not run.is_reusable


def test_child_that_was_killed_while_it_waited_is_given_up(tmp_path):
    with evaluating(tmp_path) as run:
        (pid,) = map(int, run.frames([b"os.getpid()"]))
        os.kill(pid, 9)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        with pytest.raises(GivenUp, match="signal 9"):
            list(run.frames([b"1"]))


def test_trial_finds_a_guard_here_and_says_why_where_there_is_none(tmp_path, monkeypatch):
    assert runs.obstacle(str(tmp_path)) is None
    monkeypatch.setattr(confinement, "program", lambda: bytes(8))
    (other := tmp_path / "other").mkdir()
    assert runs.obstacle(str(other)) == "seccomp failed: Invalid argument"
    assert list(tmp_path.rglob("*")) == [other]
