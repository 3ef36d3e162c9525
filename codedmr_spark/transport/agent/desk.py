"""Where the tasks of this executor's JVM call the agent, so that they need no Python worker.

It listens on loopback, and the store's file `desk` has its port and its token. A call is the token and a line of JSON.
The answer is lines, each a word, a tab and a text. After `refused`, the task hands its work to a Python worker, which
deals with all that can go wrong. `jvm/java/Tasks/Desk.java` is the other side.
"""

import hmac
import logging
import secrets
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NoReturn

import msgspec

from codedmr_spark.transport.agent.slices import ReadSlice
from codedmr_spark.transport.messages import AnnounceReplica, GetCounters, UnknownShuffle

_log = logging.getLogger(__name__)

_TOKEN_SECONDS = 2.0
_decode = msgspec.json.Decoder(AnnounceReplica | GetCounters | ReadSlice).decode


class Caller:
    """One call's connection."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def tell(self, word: str, text: bytes = b"") -> None:
        """Send a line."""
        self._stream.write(b"%b\t%b\n" % (word.encode(), text))
        self._stream.flush()

    def hear(self) -> bytes:
        """The caller's next line, which is empty once it has hung up."""
        return self._stream.readline()


def open_desk(store: str, serve: Callable[[Any, Caller], object]) -> None:
    """Serve calls in the background. What `serve` returns ends the answer, after the word `done`."""
    listener, token = socket.create_server(("127.0.0.1", 0)), secrets.token_hex(16).encode()
    (draft := Path(store, "desk.new")).write_bytes(b"%d %b" % (listener.getsockname()[1], token))
    draft.replace(Path(store, "desk"))

    def converse(sock: socket.socket) -> None:
        try:
            with sock, sock.makefile("rwb") as stream:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.settimeout(_TOKEN_SECONDS)
                if hmac.compare_digest(stream.read(len(token)), token):
                    sock.settimeout(None)
                    _answer(Caller(stream), serve)  # type: ignore[arg-type]
        except OSError as error:
            _log.debug("a task hung up on the desk: %r", error)

    def accept() -> NoReturn:
        while True:
            threading.Thread(target=converse, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, name="desk", daemon=True).start()


def _answer(caller: Caller, serve: Callable[[Any, Caller], object]) -> None:
    try:
        answer = serve(_decode(caller.hear()), caller)
    except Exception as error:
        is_foreseen = isinstance(error, OSError | UnknownShuffle)
        _log.info("a task is left to a Python worker: %r", error, exc_info=not is_foreseen)
        caller.tell("refused", ascii(error).encode())
    else:
        caller.tell("done", msgspec.json.encode(answer))
