"""Calls from one agent to the others. Those posted to one agent arrive in order, and never wait for another agent."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from codedmr_spark.exchange.messages import Address
from codedmr_spark.exchange.rpc.connection import Client, Refused


class Peers:
    def __init__(self, me: Address, client: Client) -> None:
        self.me = me
        self.client = client
        self._lines: dict[Address, ThreadPoolExecutor] = {}
        self._down_until: dict[Address, float] = {}
        self._lock = threading.Lock()

    def post(self, agent: Address, name: str, shuffle: int, *arguments: object) -> "Future[Any]":
        with self._lock:
            if agent not in self._lines:
                self._lines[agent] = ThreadPoolExecutor(1, "post")
            return self._lines[agent].submit(self.call, agent, name, shuffle, *arguments)

    def call(self, agent: Address, name: str, shuffle: int, *arguments: object, timeout: float | None = None) -> Any:
        """An agent that timed out is passed over for a while, so that each call need not wait for it again."""
        if agent != self.me and time.monotonic() < self._down_until.get(agent, 0.0):
            raise TimeoutError(f"{agent} did not answer a moment ago")
        try:
            return self.client.call(agent, name, shuffle, *arguments, timeout=timeout)
        except (ConnectionError, Refused):
            raise
        except OSError:
            self._down_until[agent] = time.monotonic() + self.client.timeout
            raise

    def call_lead(
        self, roster: Sequence[Address], name: str, shuffle: int, *arguments: object, timeout: float | None = None
    ) -> Any:
        """Call the first agent that answers, and at worst this one."""
        for agent in roster:
            try:
                return self.call(agent, name, shuffle, *arguments, timeout=timeout)
            except Refused:
                raise
            except OSError:
                continue
        return self.call(self.me, name, shuffle, *arguments, timeout=timeout)
