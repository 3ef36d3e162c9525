"""A task's way to its own server's store and agent."""

import gc
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from codedmr_spark.exchange.agent.launch import ensure_agent
from codedmr_spark.exchange.agent.service import AgentConfig
from codedmr_spark.exchange.messages import Address
from codedmr_spark.exchange.rpc.connection import Client, Refused
from codedmr_spark.spark.private import worker

_TRIES = 4


@dataclass(frozen=True)
class AgentLocator:
    """Under a local master the servers are `virtual`: a task acts as the one that it was meant for."""

    config: AgentConfig
    virtual: bool

    def open(self, server: int) -> "LocalAgent":
        store = os.path.join(worker.local_folder(), f"codedmr-{server}" if self.virtual else "codedmr")
        return LocalAgent(store, self.config)


@cache
def _client(key: bytes, timeout: float) -> Client:
    # PySpark collects garbage after every task, and would walk all of NumPy and Arrow each time.
    gc.freeze()
    return Client(key, timeout)


class LocalAgent:
    def __init__(self, store: str, config: AgentConfig) -> None:
        self.store = store
        self.client = _client(config.key, config.timeout)
        self._config = config
        self.agent = self._ensure()

    def _ensure(self) -> Address:
        executor = worker.executor()
        return ensure_agent(self.store, executor.host, executor.process, self._config)

    def call(self, name: str, shuffle: int, *arguments: object, patience: float = 1.5) -> Any:
        """Ask this server's agent, and bear its being restarted. `patience` is in units of the timeout."""
        timeout = patience * self._config.timeout
        for _ in range(_TRIES - 1):
            try:
                return self.client.call(self.agent, name, shuffle, *arguments, timeout=timeout)
            except Refused:
                raise
            except OSError:
                time.sleep(0.3)
                self.agent = self._ensure()
        return self.client.call(self.agent, name, shuffle, *arguments, timeout=timeout)

    def tell(self, name: str, shuffle: int, *arguments: object) -> Any:
        """Ask once and briefly, for what only saves time or fills the report."""
        with suppress(OSError):
            return self.client.call(self.agent, name, shuffle, *arguments, timeout=min(3.0, self._config.timeout))
        return None
