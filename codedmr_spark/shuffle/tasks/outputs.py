"""What Spark tells a reducer of the map. `jvm/java/Tasks/ReducersRDD.java` is the other side."""

import socket
import struct
from collections.abc import Iterable
from typing import IO, NamedTuple

from codedmr_spark.errors import ShuffleError
from codedmr_spark.transport.messages import TaskIds

_LENGTH_BYTES = 4
_LONGEST_MESSAGE = 2000


class AcceptedOutputs(NamedTuple):
    """The map tasks whose outputs Spark has, if it says, and where their manifests may be asked for."""

    tasks: list[TaskIds]
    host: str
    port: int
    token: str
    first_split: int = 0
    """The JVM has read those before it."""

    @classmethod
    def of(cls, records: Iterable[bytes]) -> "AcceptedOutputs":
        """Read a reducer's whole input, which is one line."""
        (line,) = records
        host, port, token, first_split, *edges = line.decode().split()
        numbers = list(map(int, edges))
        return cls(list(map(TaskIds, numbers[::2], numbers[1::2])), host, int(port), token, int(first_split))

    def fetch(self) -> list[bytes]:
        """Every replica's manifest, as JSON. If this fails and the task with it, Spark maps again what it has lost."""
        with socket.create_connection((self.host, self.port)) as sock, sock.makefile("rb") as stream:
            sock.sendall(self.token.encode() + struct.pack(">i", -1))
            manifests = []
            while length := int.from_bytes(_read(stream, _LENGTH_BYTES), "big"):
                manifests.append(_read(stream, length))
            return manifests

    def report_lost(self, split: int, turn: int, message: str) -> None:
        """If this task now fails, Spark takes that for a failed fetch, and runs the replica again."""
        text = message.encode("ascii", "backslashreplace")[:_LONGEST_MESSAGE]
        with socket.create_connection((self.host, self.port)) as sock:
            sock.sendall(self.token.encode() + struct.pack(">iiH", split, turn, len(text)) + text)
            sock.recv(1)  # The JVM hangs up once it has marked the task.


def _read(stream: IO[bytes], size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ShuffleError("Spark could not fetch the map's manifests. The executor's log has the cause.")
    return data
