"""A guarded process, as the process that forks and supervises it sees it.

    state     ends with   when
    running   nothing     it exits with status 0
    running   Effect      it, or a program of its own, makes a call that `policy` forbids, or touches the tripwire
    running   GivenUp     it exits otherwise, is deadlocked, waits for long without computing, or is overdue

However it ends, its whole process group is killed. A forbidden call never returns, so no code can catch or retry it.
"""

import logging
import os
import select
import signal
import socket
import time
from collections.abc import Callable, Collection
from pathlib import Path

from codedmr_spark.guard import confinement, policy, seccomp
from codedmr_spark.guard.policy import Effect

_log = logging.getLogger(__name__)

PATIENCE_SECONDS = 10.0
"""How long a guarded process may go without computing. A lock or a thread that it waits for may be its parent's."""
_LEAST_BUSY = 0.05
_LOOK_MILLISECONDS = 500

Overdue = Callable[[], bool]
"""Says whether a process is to be given up. It is asked now and then."""


class GivenUp(Exception):
    """Guarded code did not finish, though it tried nothing forbidden. The message completes "It"."""


class GuardUnavailable(OSError):
    """No process can be guarded here."""


class GuardedProcess:
    """Making one forks. In the child `pid` is 0, and the child is confined; it must never return to its caller."""

    def __init__(self, kept: Collection[int], folder: str | None, is_overdue: Overdue | None = None) -> None:
        """The child keeps the descriptors in `kept`, and may write beneath `folder`."""
        try:
            confinement.program()
        except OSError as error:
            raise GuardUnavailable(str(error)) from None
        self.has_printed = False
        self._is_overdue, self._looked_at = is_overdue, time.monotonic()
        (self._tripwire, tripwire), (self._printed, printing) = os.pipe(), os.pipe()
        self._channel, channel = socket.socketpair()
        self._kept, self._listeners = kept, list[int]()
        self.pid = os.fork()
        if not self.pid:
            try:
                self._channel.close()
                confinement.confine(channel, tripwire, printing, kept)
            except BaseException as error:
                channel.sendall(str(error).encode(errors="replace"))
                os._exit(1)
            channel.detach()  # It stays open, so that its end tells of this process's.
            return
        channel.close()
        os.close(tripwire)
        os.close(printing)
        name = os.readlink(f"/proc/self/fd/{self._tripwire}")
        self._bounds = policy.Bounds(self.pid, folder and os.path.realpath(folder), name)
        problem, self._listeners, *_ = socket.recv_fds(self._channel, 4096, 1)
        if not self._listeners:
            self.close()
            raise GuardUnavailable(problem.decode(errors="replace") or "its process ended at once")
        self._watched = {self._listeners[0], self._tripwire, self._printed, self._channel.fileno()}

    def supervise(self, readable: Collection[int] = (), writable: Collection[int] = ()) -> list[int]:
        """Answer the process's calls until some of these descriptors are ready, and list those.

        The list is empty if the process has ended. Raises `Effect` or `GivenUp`.
        """
        since, ticks = time.monotonic(), None
        while True:
            poll = select.poll()
            for descriptor in (*self._watched, *readable, *writable):
                poll.register(descriptor, select.POLLOUT if descriptor in writable else select.POLLIN)
            has_ended = self._channel.fileno() not in self._watched
            events = dict(poll.poll(0 if has_ended else _LOOK_MILLISECONDS))
            for descriptor in self._watched & events.keys():
                self._attend(descriptor, events[descriptor])
            self._look()
            if (ready := [each for each in (*readable, *writable) if each in events]) or (has_ended and not events):
                return ready
            if ticks is None and time.monotonic() - since > _LOOK_MILLISECONDS / 1000:
                since, ticks = time.monotonic(), self._ticks()
            elif ticks is not None and time.monotonic() - since > PATIENCE_SECONDS:
                self._check_busy(self._ticks() - ticks)
                since, ticks = time.monotonic(), None

    def check_ending(self) -> None:
        """Wait for the process to end, and raise `Effect` or `GivenUp` unless it ends well."""
        self.supervise()
        ending = os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)
        assert ending
        if ending.si_code != os.CLD_EXITED and ending.si_status == signal.SIGSEGV:
            raise Effect("write to memory that is not its own")
        if ending.si_status:
            raise GivenUp(f"ended with {'status' if ending.si_code == os.CLD_EXITED else 'signal'} {ending.si_status}")

    def close(self) -> None:
        """Kill the process and all that it has started."""
        os.kill(self.pid, signal.SIGKILL)
        if os.getpgid(self.pid) == self.pid:
            os.killpg(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)
        self._channel.close()
        for descriptor in (*self._listeners, self._tripwire, self._printed):
            os.close(descriptor)

    def _attend(self, descriptor: int, event: int) -> None:
        if not event & select.POLLIN or descriptor == self._channel.fileno():
            self._watched.remove(descriptor)
        elif descriptor == self._tripwire:
            raise Effect("write to a file or a connection that its worker had open")
        elif descriptor == self._printed:
            self.has_printed = True
            os.read(descriptor, 1 << 16)
        else:
            try:
                call = seccomp.receive(descriptor)
                seccomp.answer(descriptor, call, self._judge(call))
            except FileNotFoundError:
                _log.debug("A guarded call was interrupted.")

    def _judge(self, call: seccomp.Call) -> int:
        try:
            return policy.judge(call, self._bounds)
        except (FileNotFoundError, ProcessLookupError) as error:
            return error.errno or 1  # Its descriptor or its target is gone.
        except OSError as error:
            raise GuardUnavailable(f"a process cannot look into its child ({error})") from None

    def _look(self) -> None:
        if time.monotonic() - self._looked_at < _LOOK_MILLISECONDS / 1000:
            return
        self._looked_at = time.monotonic()
        if self._is_overdue and self._is_overdue():
            raise GivenUp("was still running after far longer than expected")
        if self._is_deadlocked():
            raise GivenUp("waited for a thread or a lock that only its worker has")

    def _is_deadlocked(self) -> bool:
        """Whether all its threads wait for each other with no time limit, and have not run between two glances."""

        def glance() -> list[tuple[list[str], str]]:
            threads = Path(f"/proc/{self.pid}/task").iterdir()
            return [((each / "syscall").read_text().split(), (each / "status").read_text()) for each in threads]

        try:
            threads, futex = glance(), str(seccomp.number_of("futex"))
            return all(call[0] == futex and call[4] == "0x0" for call, _ in threads) and glance() == threads
        except OSError:  # A thread has just ended.
            return False

    def _ticks(self) -> int:
        """The processor time of the process's group."""
        total = 0
        for path in Path("/proc").glob("[0-9]*/stat"):
            try:
                fields = path.read_bytes().rpartition(b")")[2].split()
                total += sum(map(int, fields[11:15])) if int(fields[2]) == self.pid else 0
            except OSError as error:
                _log.debug("%s is gone: %r", path, error)
        return total

    def _check_busy(self, ticks: int) -> None:
        if ticks >= _LEAST_BUSY * PATIENCE_SECONDS * os.sysconf("SC_CLK_TCK"):
            return
        waits_on = Path(f"/proc/{self.pid}/syscall").read_text().split()[1:2]
        if not any(int(descriptor, 16) in self._kept for descriptor in waits_on):
            raise GivenUp(f"waited for {PATIENCE_SECONDS:.0f} s without computing")
