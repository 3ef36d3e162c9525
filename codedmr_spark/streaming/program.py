"""Run one mapper, combiner or reducer program, and never through a shell.

One thread serves all three pipes, so none can block another. Output comes in blocks of a fixed size, whatever the
timing. The program has ended by the time the generator has.
"""

import errno
import fcntl
import logging
import os
import re
import selectors
import shutil
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from codedmr_spark.streaming import javatext
from codedmr_spark.streaming.failure import TaskFailure

_log = logging.getLogger(__name__)

_BLOCK = 1 << 20
_HADOOP_BUFFER = 128 << 10
_SMALL_READ, _PAUSE = 16 << 10, 0.0005
_TAIL = 2000
_LONGEST_ERROR_LINE = 1 << 20
_WORD = re.compile(r"""'([^']*)'?|"([^"]*)"?|([^ '"]+)""")
_REMEDIES: dict[int | None, str] = {
    errno.ENOENT: "Check that its #! line names an installed program, and does not end in a carriage return.",
    errno.EACCES: "Ship it with -files, which makes it executable.",
    errno.E2BIG: "Shorten the settings in its environment with -D stream.jobconf.truncate.limit=20000.",
}


def split_command(command: str) -> list[str]:
    """Split a command into words at spaces and quotes. Nothing is escaped or expanded, and empty words vanish."""
    return [word for pieces in _WORD.findall(command) if (word := "".join(pieces))]


@dataclass
class TaskProgress:
    """One task's counters, by group and name, and the last status that its programs reported."""

    counters: Counter[tuple[str, str]] = field(default_factory=Counter)
    status: str = ""


@dataclass(frozen=True)
class ProgramOptions:
    """The job's rules for all of its programs. `timeout` is how many seconds one may neither read nor print."""

    exit_status_matters: bool = True
    reporter_prefix: bytes = b"reporter:"
    timeout: float | None = None


@dataclass(frozen=True)
class Program:
    """A mapper, combiner or reducer command, with the folder and variables that it runs in."""

    role: str
    command: str
    source: str  # its input, in words
    folder: str
    environment: Mapping[str, str]
    options: ProgramOptions

    def run(self, feed: Iterable[bytes], progress: TaskProgress) -> Iterator[bytes]:
        """Write `feed` to the program, yield its output in blocks, and note its `reporter:` lines in `progress`.

        Raises `TaskFailure` if it cannot start, fails, times out, or leaves more input unread than Hadoop forgives.
        """
        errors = _ErrorReader(self.options.reporter_prefix, progress)
        writer = _Writer(feed)
        with self._start() as process:
            try:
                yield from self._communicate(process, writer, errors)
                status = process.wait(self.options.timeout)
            except subprocess.TimeoutExpired:
                raise self._failure(
                    f"read and printed nothing for {self.options.timeout:g} s",
                    "Have it print reporter:status: lines, or raise mapreduce.task.timeout.",
                    errors,
                ) from None
            finally:
                process.kill()
        if status and self.options.exit_status_matters:
            remedy = "If that is no failure, pass -D stream.non.zero.exit.is.failure=false." if status > 0 else ""
            raise self._failure(_ending(status), remedy, errors)
        if writer.lost_input():
            remedy = "Have it read all of its input, for example by ending with `cat >/dev/null`."
            raise self._failure(f"stopped reading and {_ending(status)}", remedy, errors)

    def _start(self) -> "subprocess.Popen[bytes]":
        name, *arguments = split_command(self.command)
        beside = os.path.join(self.folder, name)
        path = beside if os.path.isfile(beside) else shutil.which(name) if os.sep not in name else None
        if path is None:
            raise self._failure(
                f"could not start, as {name} is neither in the task's folder nor on PATH",
                "Ship it with -files, or install it on every executor.",
            )
        try:
            if not os.path.isabs(name) and not os.access(path, os.X_OK):
                # Hadoop would make the file executable. This one was not shipped, so it is not ours to change.
                return self._spawn([*_interpreter(path), path, *arguments])
            try:
                return self._spawn([path, *arguments])
            except OSError as error:
                if error.errno != errno.ENOEXEC:
                    raise
                _log.debug("%s has no #! line, so /bin/sh runs it.", path)
                return self._spawn(["/bin/sh", path, *arguments])  # Java, too, takes a file with no #! for a script
        except OSError as error:
            raise self._failure(f"could not start ({error.strerror})", _REMEDIES.get(error.errno, "")) from None

    def _spawn(self, words: list[str]) -> "subprocess.Popen[bytes]":
        pipe = subprocess.PIPE
        return subprocess.Popen(words, 0, stdin=pipe, stdout=pipe, stderr=pipe, cwd=self.folder, env=self.environment)

    def _communicate(
        self, process: "subprocess.Popen[bytes]", writer: "_Writer", errors: "_ErrorReader"
    ) -> Iterator[bytes]:
        assert process.stdin and process.stdout and process.stderr
        os.set_blocking(process.stdin.fileno(), False)
        try:  # Linux only: the program works on while we handle a block
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, _BLOCK)
        except (AttributeError, OSError) as error:
            _log.debug("The %s's output pipe keeps its default size: %s", self.role, error)
        output = bytearray()
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdin, selectors.EVENT_WRITE)
            selector.register(process.stdout, selectors.EVENT_READ)
            selector.register(process.stderr, selectors.EVENT_READ)
            while selector.get_map():
                if not (events := selector.select(self.options.timeout)):
                    raise subprocess.TimeoutExpired(self.command, self.options.timeout or 0)
                for ready, _ in events:
                    if ready.fileobj is process.stdin:
                        if not writer.write(ready.fd):
                            selector.unregister(process.stdin)
                            process.stdin.close()
                        continue
                    data = os.read(ready.fd, _BLOCK - len(output) if ready.fileobj is process.stdout else 1 << 16)
                    if not data:
                        selector.unregister(ready.fileobj)
                    if ready.fileobj is process.stderr:
                        errors.read(data)
                        continue
                    output += data
                    if len(events) == 1 and 0 < len(data) < _SMALL_READ:
                        time.sleep(_PAUSE)  # waking for each small write would cost as much as the program does
                if len(output) == _BLOCK:
                    yield bytes(output)
                    output.clear()
        if output:
            yield bytes(output)

    def _failure(self, event: str, remedy: str, errors: "_ErrorReader | None" = None) -> TaskFailure:
        message = f"The {self.role} `{self.command}` {event}. Its input was {self.source}. {remedy}".rstrip()
        if errors and (tail := errors.tail()):
            message += f"\nThe end of its standard error:\n{tail}"
        return TaskFailure(message)


def _interpreter(script: str) -> list[str]:
    with open(script, "rb") as file:
        match = re.match(rb"#![ \t]*([^ \t\n]+)[ \t]*(.*?)[ \t]*$", file.readline(256))
    return [os.fsdecode(word) for word in match.groups() if word] if match else ["/bin/sh"]


def _ending(status: int) -> str:
    if status >= 0:
        return f"ended with exit status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)}), exit status {128 - status}"


class _Writer:
    def __init__(self, feed: Iterable[bytes]) -> None:
        self._feed = filter(None, feed)
        self._pending = memoryview(b"")
        self._written = 0

    def write(self, descriptor: int) -> bool:
        """Write what fits. False once there is no more to write, or nobody to read it."""
        self._pending = self._pending or memoryview(next(self._feed, b""))
        if not self._pending:
            return False
        try:
            count = os.write(descriptor, self._pending)
        except BlockingIOError:
            _log.debug("The program's input pipe is full, so the write waits.")
            return True
        except BrokenPipeError:
            _log.debug("The program closed its input after %d bytes were written.", self._written)
            return False
        self._pending, self._written = self._pending[count:], self._written + count
        return True

    def lost_input(self) -> bool:
        """Hadoop forgives a broken pipe only while it flushes its last buffer."""
        room = _HADOOP_BUFFER - self._written % _HADOOP_BUFFER - len(self._pending)
        while room >= 0 and (data := next(self._feed, b"")):
            room -= len(data)
        return room < 0


class _ErrorReader:
    """Count the `reporter:` lines, and pass the others to the executor's log."""

    def __init__(self, prefix: bytes, progress: TaskProgress) -> None:
        self._prefix, self._progress = prefix, progress
        self._unended = self._tail = b""

    def read(self, data: bytes) -> None:
        """Empty `data` is the end of the stream."""
        lines = (self._unended + data).splitlines(keepends=True)
        waits = data and not data.endswith((b"\n", b"\r")) and len(lines[-1]) < _LONGEST_ERROR_LINE
        self._unended = lines.pop() if waits else b""
        plain = []
        for line in lines:
            if line.startswith(self._prefix):
                self._report(javatext.decode(line[len(self._prefix) :]))
            else:
                plain.append(line)
        if text := b"".join(plain):
            self._tail = (self._tail + text)[-_TAIL:]
            try:
                with open(2, "wb", closefd=False) as log:
                    log.write(text)
            except OSError as error:
                _log.debug("%d bytes of a program's standard error did not reach the log: %s", len(text), error)

    def tail(self) -> str:
        lines = (self._tail + self._unended)[-_TAIL:].decode(errors="replace").splitlines()
        return "\n".join(f"  {line}" for line in lines[-20:])

    def _report(self, line: str) -> None:
        kind, colon, text = line.partition(":")
        text = text.strip(javatext.BLANKS)
        if kind == "status" and colon:
            self._progress.status = text
        elif kind == "counter":
            try:
                group, name, amount = text.rstrip(",").split(",")
                self._progress.counters[group, name] += javatext.parse_long(amount)
            except ValueError as error:
                _log.info("The counter %.80r is ignored, as in Hadoop: %s", text, error)
