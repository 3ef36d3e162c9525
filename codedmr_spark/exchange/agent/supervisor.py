"""The process that keeps one server's agent alive.

It holds the listening socket, so an agent that is killed or frozen is replaced at the same address, with the same
store. It stays in the process group of PySpark's daemon, which is told to hang up when the executor ends; it also
watches the executor itself. Either way it then ends the agent and deletes the store. If anyone else ends it, the store
stays for the supervisor that the next task starts.
"""

import json
import os
import select
import shutil
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import NoReturn

from codedmr_spark.exchange.agent.service import Agent, AgentConfig
from codedmr_spark.exchange.messages import Address, parse
from codedmr_spark.exchange.rpc.server import serve

_BEAT_SECONDS = 0.5
_ENDINGS = (signal.SIGHUP, signal.SIGTERM, signal.SIGINT)


def main() -> None:
    """The settings come on standard input, since they include the secret."""
    descriptor, store, owner, settings, is_first = json.load(sys.stdin)
    listener, config = socket.socket(fileno=descriptor), parse(AgentConfig, settings)
    os.umask(0o077)
    for ending in _ENDINGS:
        signal.signal(ending, _leave)
    is_over = False
    try:
        inherited = [] if is_first else os.listdir(store)
        while _is_wanted(store, owner):
            _keep_one_agent(listener, store, owner, config, inherited)
            time.sleep(0.1)
            inherited = os.listdir(store)
        _ignore_endings()
    except _Ended as ended:
        is_over = ended.args == (signal.SIGHUP,)
    finally:
        if is_over or not _is_wanted(store, owner):
            shutil.rmtree(store, ignore_errors=True)


class _Ended(BaseException):
    """By the signal that is its argument."""


def _ignore_endings() -> None:
    for ending in _ENDINGS:
        signal.signal(ending, signal.SIG_IGN)


def _leave(number: int, _: object) -> NoReturn:
    _ignore_endings()
    raise _Ended(number)


def _is_wanted(store: str, owner: int) -> bool:
    try:
        os.kill(owner, 0)
    except ProcessLookupError:
        return False
    return os.path.isdir(store)


def _keep_one_agent(listener: socket.socket, store: str, owner: int, config: AgentConfig, inherited: list[str]) -> None:
    ear, heart = os.pipe()
    if (child := os.fork()) == 0:
        os.close(ear)
        _be_agent(listener, store, config, inherited, heart)
    try:
        os.close(heart)
        patience = max(config.timeout, 4 * _BEAT_SECONDS)
        while _is_wanted(store, owner) and select.select([ear], [], [], patience)[0] and os.read(ear, 4096):
            pass
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        os.close(ear)


def _be_agent(listener: socket.socket, store: str, config: AgentConfig, inherited: list[str], heart: int) -> NoReturn:
    def crash(failure: threading.ExceptHookArgs) -> None:
        traceback.print_exception(failure.exc_value)
        os._exit(1)

    try:
        for ending in _ENDINGS:
            signal.signal(ending, signal.SIG_DFL)
        threading.excepthook = crash
        agent = Agent(Address(*listener.getsockname()), store, config, inherited)
        threading.Thread(target=serve, args=(listener, agent, config), daemon=True).start()
        while True:
            os.write(heart, b".")  # Fails, and so ends the agent, if the supervisor is gone.
            time.sleep(_BEAT_SECONDS)
    finally:
        os._exit(1)


if __name__ == "__main__":
    main()
