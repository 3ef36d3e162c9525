"""Calls from one agent to the others. Those posted to one agent arrive in order, and never wait for another agent."""

import logging
import threading
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from codedmr_spark.transport.logs import log_failure
from codedmr_spark.transport.messages import Address, Answer, GetCounters, Request, ShuffleSpec
from codedmr_spark.transport.rpc.client import Client, Refused

_log = logging.getLogger(__name__)


class Peers:
    """The other agents, as the agent at `me` calls them."""

    def __init__(self, me: Address, client: Client) -> None:
        self.me = me
        self.client = client
        self._queues: dict[Address, ThreadPoolExecutor] = {}
        self._down_until: dict[Address, float] = {}
        self._lock = threading.Lock()

    def post(self, spec: ShuffleSpec, agent: Address, request: Request[Answer]) -> "Future[Answer]":
        """Call an agent in the background, after all that was posted to it before. A failure is logged."""
        future = self._queue(agent).submit(self._call, spec, agent, request, None)
        log_failure(future, _log, f"shuffle {request.shuffle}: {type(request).__name__} failed at {agent}")
        return future

    def post_all(self, spec: ShuffleSpec, agent: Address, requests: Iterable[Request[Any]]) -> None:
        """As `post`, for requests that are drawn only when their turn has come. A failure ends them."""

        def call_all() -> None:
            for request in requests:
                self._call(spec, agent, request, None)

        log_failure(self._queue(agent).submit(call_all), _log, f"shuffle {spec.shuffle}: orders failed at {agent}")

    def ask_all(self, spec: ShuffleSpec, requests: Mapping[Address, Request[Answer]]) -> dict[Address, Answer]:
        """Post each agent its request, and wait for the answers. An agent that gives none is left out."""
        futures = {agent: self.post(spec, agent, request) for agent, request in requests.items()}
        return {agent: each.result() for agent, each in futures.items() if not isinstance(each.exception(), OSError)}

    def call_coordinator(self, spec: ShuffleSpec, request: Request[Answer], timeout: float | None = None) -> Answer:
        """Call the first agent of the roster that answers, and at worst this one.

        Each vanished host costs a timeout, so once two have passed, the rest are asked together whether they live.
        """
        untried, ask_together_at = list(spec.roster), time.monotonic() + 1.5 * self.client.timeout
        while untried:
            agent = untried.pop(0)
            try:
                return self._call(spec, agent, request, timeout)
            except Refused:
                raise
            except OSError as error:
                _log.warning("shuffle %d: %s is passed over as coordinator: %r", spec.shuffle, agent, error)
            if time.monotonic() > ask_together_at:
                untried = list(self.ask_all(spec, dict.fromkeys(untried, GetCounters(spec.shuffle))))
                ask_together_at = time.monotonic() + 1.5 * self.client.timeout
        return self._call(spec, self.me, request, timeout)

    def _queue(self, agent: Address) -> ThreadPoolExecutor:
        with self._lock:
            if agent not in self._queues:
                self._queues[agent] = ThreadPoolExecutor(1, "post")
            return self._queues[agent]

    def _call(self, spec: ShuffleSpec, agent: Address, request: Request[Answer], timeout: float | None) -> Answer:
        """An agent that timed out is passed over for a while, so that each call need not wait for it again."""
        if agent != self.me and time.monotonic() < self._down_until.get(agent, 0.0):
            raise TimeoutError(f"{agent} did not answer a moment ago")
        try:
            return self.client.call(agent, request, spec=spec, timeout=timeout)
        except (ConnectionError, Refused):
            raise
        except OSError:
            self._down_until[agent] = time.monotonic() + self.client.timeout
            raise
