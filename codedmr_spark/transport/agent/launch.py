"""Start a server's agent, or find the one that is running."""

import fcntl
import json
import logging
import os
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from codedmr_spark.transport.interfaces import bound, own_address
from codedmr_spark.transport.logs import tolerating
from codedmr_spark.transport.messages import Address, AgentConfig
from codedmr_spark.transport.storage.store import private, spread_store

_log = logging.getLogger(__name__)

SUPERVISOR = f"{__package__}.supervisor"
_children: list["subprocess.Popen[bytes]"] = []


def default_log(store: str) -> str:
    """The log's path where no other is set. It is deleted with the store."""
    return f"{store}/agent.log"


def ensure_agent(
    store: str, host: str, owner: int, config: AgentConfig, log: str | None = None, others: Sequence[str] = ()
) -> Address:
    """The address of the agent for `store`, which lives no longer than the process `owner`.

    The supervisor holds a lock on the file `alive`, which gives its address. If it has died, a new one takes that
    address again, so that manifests stay true. The agent logs to `log`, or else to `default_log(store)`.
    A new store also gets the folders in `others`, which are on other disks.
    """
    os.makedirs(store, 0o700, exist_ok=True)
    with open(f"{store}/launch", "w", opener=private) as turn, open(f"{store}/alive", "a+", opener=private) as alive:
        fcntl.flock(turn, fcntl.LOCK_EX)
        alive.seek(0)
        former = json.loads(alive.read() or "null")
        try:
            fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return Address(*former)
        if not former:
            spread_store(store, others)
        with _listener(former, host, config) as listener:
            address = Address(*listener.getsockname())
            alive.truncate(0)
            alive.write(json.dumps(address))
            alive.flush()
            _spawn(
                store, owner, config, log or default_log(store), listener.fileno(), alive.fileno(), is_first=not former
            )
        return address


def is_running(store: str) -> bool:
    """Whether a supervisor has this store."""
    os.makedirs(store, 0o700, exist_ok=True)
    with open(f"{store}/launch", "w", opener=private) as turn, open(f"{store}/alive", "a", opener=private) as alive:
        fcntl.flock(turn, fcntl.LOCK_EX)
        try:
            fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def start_through(
    shell: str, store: str, host: str, owner: int, config: AgentConfig, log: str, others: Sequence[str]
) -> None:
    """Have the shell that reads this file run `ensure_agent`, so that the agent has its limits and not ours."""
    command = shlex.join(["env", f"PYTHONPATH={_search_path()}", sys.executable, "-m", __name__])
    arguments = json.dumps([os.path.abspath(store), host, owner, config, os.path.abspath(log), others])
    with open(f"{store}/shell", "w", opener=private) as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        Path(shell).write_text(f"{command} 2>>{shlex.quote(os.path.abspath(log))} <<'END'\n{arguments}\nEND\n")
        deadline = time.monotonic() + config.timeout
        while not is_running(store) and time.monotonic() < deadline:
            time.sleep(0.05)


def _search_path() -> str:
    return os.pathsep.join(map(os.path.abspath, filter(None, sys.path)))


def _listener(former: tuple[str, int] | None, host: str, config: AgentConfig) -> socket.socket:
    listener = None
    if former:
        with tolerating(OSError, _log, "the agent cannot have its former address again"):
            listener = bound(socket.SOCK_STREAM, former[0], [former[1]])
    listener = listener or bound(socket.SOCK_STREAM, own_address(config.interface, host), config.port_range)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.listen(1024)
    return listener


def _spawn(store: str, owner: int, config: AgentConfig, log: str, listener: int, lock: int, *, is_first: bool) -> None:
    environment = {**os.environ, "PYTHONPATH": _search_path()}
    environment.update(OPENBLAS_NUM_THREADS="1", MALLOC_ARENA_MAX="2")
    # Otherwise glibc gives each large buffer back to the kernel, which must then clear new pages for the next.
    environment.update(MALLOC_MMAP_THRESHOLD_=str(5 << 20), MALLOC_TRIM_THRESHOLD_=str(6 << 20))
    with open(log, "ab", opener=private) as output:
        child = subprocess.Popen(
            [sys.executable, "-m", SUPERVISOR, str(owner)],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            cwd=store,
            env=environment,
            pass_fds=(listener, lock),
        )
    assert child.stdin
    with child.stdin:
        child.stdin.write(json.dumps([listener, store, config, log, is_first]).encode())
    _children[:] = [*(each for each in _children if each.poll() is None), child]


def _main() -> None:
    os.umask(0o077)
    store, host, owner, config, log, others = json.load(sys.stdin)
    ensure_agent(store, host, owner, AgentConfig(*config), log, others)


if __name__ == "__main__":
    _main()
