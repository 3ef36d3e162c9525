"""The process that keeps one server's agent alive. Its argument is the id of the executor's process.

It holds the listening socket, so an agent that is killed or frozen is replaced at the same address, with the same
store. When the executor ends, or Spark deletes the store's folder, it ends the agent and deletes the store. If anyone
else ends it, the store stays for the supervisor that the next task starts. It ignores the hang-up that PySpark's daemon
sends to its process group, since a daemon may be restarted while the executor lives on.
"""

import gc
import json
import logging
import os
import select
import shutil
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn

from codedmr_spark.transport.agent.desk import open_desk
from codedmr_spark.transport.agent.service import Agent
from codedmr_spark.transport.interfaces import LINUX
from codedmr_spark.transport.logs import log_to, rotate, tolerating
from codedmr_spark.transport.messages import Address, AgentConfig
from codedmr_spark.transport.multicast.sockets import allow_many_sockets
from codedmr_spark.transport.rpc.server import serve
from codedmr_spark.transport.storage.store import store_folders

_log = logging.getLogger(f"{__package__}.supervisor")  # Its own name is __main__.

_BEAT_SECONDS = 0.5
_TIDY_SECONDS = 0.25
_ENDINGS = (signal.SIGTERM, signal.SIGINT)


def main() -> None:
    """Supervise until the executor ends. The settings come on standard input, since they include the secret."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    owner, (descriptor, store, settings, log, is_first) = int(sys.argv[1]), json.load(sys.stdin)
    listener, config = socket.socket(fileno=descriptor), AgentConfig(*settings)
    folders = store_folders(store)  # Spark may delete the first, which lists the others.
    os.umask(0o077)
    log_to(log, "agent", trace=config.trace)
    for ending in _ENDINGS:
        signal.signal(ending, _leave)
    try:
        inherited = [] if is_first else os.listdir(store)
        while _is_wanted(store, owner):
            _keep_one_agent(listener, store, owner, config, inherited, log)
            time.sleep(0.1)
            inherited = [path.name for path in Path(store).glob("*")]  # Nothing, if Spark has deleted the store.
        _ignore_endings()
    except _Stopped as ended:
        _log.info("ended by signal %d", *ended.args)
    finally:
        if not _is_wanted(store, owner):
            for folder in reversed(folders):
                shutil.rmtree(folder, ignore_errors=True)


class _Stopped(BaseException):
    """By the signal that is its argument."""


def _ignore_endings() -> None:
    for ending in _ENDINGS:
        signal.signal(ending, signal.SIG_IGN)


def _leave(number: int, _: object) -> NoReturn:
    _ignore_endings()
    raise _Stopped(number)


def _is_wanted(store: str, owner: int) -> bool:
    """An executor that was killed stays a zombie until its parent waits for it, which some containers never do."""
    try:
        os.kill(owner, 0)
        is_zombie = LINUX and Path(f"/proc/{owner}/stat").read_bytes().rpartition(b")")[2].split()[0] == b"Z"
    except (ProcessLookupError, FileNotFoundError):
        return False
    return not is_zombie and os.path.isdir(store)


def _keep_one_agent(
    listener: socket.socket, store: str, owner: int, config: AgentConfig, inherited: list[str], log: str
) -> None:
    """Run an agent until it dies, freezes or is no longer wanted."""
    beats, heartbeat = os.pipe()
    if (child := os.fork()) == 0:
        os.close(beats)
        _be_agent(listener, store, config, inherited, heartbeat)
    try:
        os.close(heartbeat)
        patience = max(config.timeout, 4 * _BEAT_SECONDS)
        while _is_wanted(store, owner):
            if not select.select([beats], [], [], patience)[0]:
                _log.warning("the agent, process %d, froze for %.0f s and is replaced", child, patience)
                return
            if not os.read(beats, 4096):
                _log.warning("the agent, process %d, died and is replaced", child)
                return
            with tolerating(OSError, _log, "the log cannot be rotated", logging.DEBUG):
                rotate(log)
    finally:
        with tolerating((ProcessLookupError, ChildProcessError), _log, "the agent was gone", logging.DEBUG):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        os.close(beats)


def collect_garbage_seldom() -> None:
    """Orders are many small tuples. At Python's own threshold, walking them is a fifth of the cost of control."""
    gc.freeze()
    gc.set_threshold(20_000, 2, 2)  # The older generations' turns stay near enough to free dropped shuffles.


def _keep_tidy(agent: Agent) -> NoReturn:
    while True:
        time.sleep(_TIDY_SECONDS)
        with tolerating(OSError, _log, "the store cannot be tidied", logging.DEBUG):
            agent.tidy()


def _be_agent(
    listener: socket.socket, store: str, config: AgentConfig, inherited: list[str], heartbeat: int
) -> NoReturn:
    def crash(failure: threading.ExceptHookArgs) -> None:
        _log.error("a thread failed, so the agent ends", exc_info=failure.exc_value)
        os._exit(1)

    try:
        for ending in _ENDINGS:
            signal.signal(ending, signal.SIG_DFL)
        threading.excepthook = crash
        allow_many_sockets()
        collect_garbage_seldom()
        agent = Agent(Address(*listener.getsockname()), store, config, inherited)
        _log.info("listening on %s:%d", *listener.getsockname())
        open_desk(store, agent.serve_desk)
        threading.Thread(target=serve, args=(listener, agent, config), daemon=True).start()
        threading.Thread(target=_keep_tidy, args=(agent,), daemon=True).start()
        while True:
            os.write(heartbeat, b".")  # Fails, and so ends the agent, if the supervisor is gone.
            time.sleep(_BEAT_SECONDS)
    except Exception:
        _log.exception("the agent ends")
    finally:
        os._exit(1)


if __name__ == "__main__":
    main()
