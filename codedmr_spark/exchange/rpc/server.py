"""Accept connections for an agent. A client without the secret gets a nonce, and then the connection is closed."""

import socket
import threading
from contextlib import suppress

from codedmr_spark.exchange.agent.service import Agent, AgentConfig
from codedmr_spark.exchange.messages import Malformed
from codedmr_spark.exchange.rpc.connection import IDLE_SECONDS, Connection

_MOST_STRANGERS = 256
"""Connections that have not yet proved the secret."""


def serve(listener: socket.socket, agent: Agent, config: AgentConfig) -> None:
    strangers = threading.Semaphore(_MOST_STRANGERS)

    def converse(sock: socket.socket) -> None:
        with sock, suppress(OSError, Malformed):
            try:
                sock.settimeout(config.timeout)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection = Connection(sock, config.key, client=False)
            finally:
                strangers.release()
            sock.settimeout(IDLE_SECONDS)
            while True:
                _answer(connection, agent)

    while True:
        strangers.acquire()
        try:
            sock, _ = listener.accept()
        except ConnectionError:
            strangers.release()
        else:
            threading.Thread(target=converse, args=(sock,), daemon=True).start()


def _answer(connection: Connection, agent: Agent) -> None:
    request, _ = connection.receive()
    try:
        answer = agent.handle(request)
    except Exception as error:
        connection.send([f"{type(error).__name__}: {error}", None])
        return
    if isinstance(answer, bytes):
        connection.send([None, None], answer)
    else:
        connection.send([None, answer])
    if request[0] != "counters":
        agent.ledger.count(request[1], connection.written)
    connection.written = 0
