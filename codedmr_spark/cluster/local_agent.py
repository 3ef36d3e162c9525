"""A task's way to its own server's store, agent and log."""

import gc
import logging
import os
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pyspark import Accumulator

from codedmr_spark.jvm import worker
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.transport.agent.launch import default_log, ensure_agent, is_running, start_through
from codedmr_spark.transport.logs import log_to, tolerating
from codedmr_spark.transport.messages import Address, AgentConfig, Answer, Request, ShuffleSpec
from codedmr_spark.transport.rpc.client import Client, Refused

_log = logging.getLogger(__name__)

_TRIES = 4


@dataclass(frozen=True)
class AgentLocator:
    """Finds the agent of the executor that a task runs on.

    Under a local master the servers are `virtual`: a task acts as the one that it was meant for. `logs` is the folder
    for this application's logs, if they are not to be in the stores. Only tasks have the `key`: no agent is given it.
    """

    config: AgentConfig
    key: BlockKey
    virtual: bool
    logs: str | None
    ledger: Accumulator[Any]
    """Where map tasks tell the driver what they have done."""

    def open(self, server: int) -> "LocalAgent":
        """The agent for a task that was meant for `server`. It is started if it is not running."""
        name = f"codedmr-{server}" if self.virtual else "codedmr"
        store, *others = (os.path.join(folder, name) for folder in worker.local_folders())
        return LocalAgent(store, others, self.config, self._log_in_folder(server) or default_log(store))

    def _log_in_folder(self, server: int) -> str | None:
        if self.logs:
            path = Path(self.logs, f"{server if self.virtual else worker.executor_id()}.log")
            with tolerating(OSError, _log, "spark.codedmr.logs cannot be written, so the log is in the store"):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(0o600)
                return str(path)
        return None


@cache
def _client(key: bytes, timeout: float) -> Client:
    # PySpark collects garbage after every task, and would walk all of NumPy and Arrow each time.
    gc.freeze()
    return Client(key, timeout)


class LocalAgent:
    """The agent of a task's own server. Once there is one, the worker logs to that agent's log."""

    def __init__(self, store: str, others: list[str], config: AgentConfig, log: str) -> None:
        self.store = store
        self.client = _client(config.key, config.timeout)
        self._others, self._config, self._log = others, config, log
        self.address = self._ensure()
        log_to(log, "task", trace=config.trace)

    def call(self, request: Request[Answer], spec: ShuffleSpec | None = None, *, patience: float = 1.5) -> Answer:
        """Ask the agent, and bear its being restarted. `patience` is in units of the timeout."""
        timeout = patience * self._config.timeout
        for _ in range(_TRIES - 1):
            try:
                return self.client.call(self.address, request, spec=spec, timeout=timeout)
            except Refused:
                raise
            except OSError as error:
                _log.warning("%s, and is asked again: %r", _unanswered(request), error)
                time.sleep(0.3)
                self.address = self._ensure()
        return self.client.call(self.address, request, spec=spec, timeout=timeout)

    def try_call(self, request: Request[Answer], spec: ShuffleSpec | None = None) -> Answer | None:
        """Ask once and briefly, for what only saves time or fills the report. None if there is no answer."""
        with tolerating(OSError, _log, _unanswered(request)):
            return self.client.call(self.address, request, spec=spec, timeout=min(3.0, self._config.timeout))
        return None

    def _ensure(self) -> Address:
        executor = worker.executor()
        arguments = self.store, executor.host, executor.process, self._config, self._log, self._others
        if (shell := worker.uncapped_shell()) and not is_running(self.store):
            start_through(shell, *arguments)
        return ensure_agent(*arguments)


def _unanswered(request: Request[Answer]) -> str:
    return f"shuffle {request.shuffle}: this server's agent did not answer {type(request).__name__}"
