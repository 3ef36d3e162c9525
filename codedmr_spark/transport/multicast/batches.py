"""Read the datagrams that wait at a socket into one reused buffer, in one call where the kernel can."""

import ctypes
import errno
import logging
import mmap
import socket
import struct
import sys
import time

from codedmr_spark.transport.interfaces import LINUX
from codedmr_spark.transport.multicast.datagrams import SLOT

_log = logging.getLogger(__name__)

LARGEST_BATCH = 256

# Linux's structures on 64 bits: `mmsghdr`, `iovec`, `sockaddr_in`, and a `cmsghdr` with a `timeval`.
_HEADER = struct.Struct("PIPNPNi4xI4x")
_VECTOR = struct.Struct("PN")
_SOURCE = struct.Struct("4x4s8x")
_STAMP = struct.Struct("Niill")
_SIZE_COLUMN = slice(14, None, _HEADER.size // 4)
_LONGEST_HOLD = 10**7
_DO_NOT_WAIT = int(socket.MSG_DONTWAIT)


class SingleReader:
    """Reads a batch with one call for each datagram, as any system can.

    Until the next `read`, datagram i starts at `slots[i * SLOT]`. One that is too long is cut to a slot, and so stays
    too long.
    """

    def __init__(self) -> None:
        self.slots = memoryview(mmap.mmap(-1, LARGEST_BATCH * SLOT, mmap.MAP_PRIVATE))
        self._hosts: list[str] = []

    def read(self, sock: socket.socket) -> list[int]:
        """Read what has arrived, and return the size of each datagram."""
        sizes, self._hosts = [], []
        try:
            for start in range(0, len(self.slots), SLOT):
                size, (host, _) = sock.recvfrom_into(self.slots[start : start + SLOT])
                sizes.append(size)
                self._hosts.append(host)
        except BlockingIOError:
            return sizes
        except OSError as error:
            _log.debug("a multicast socket could not be read: %r", error)
        return sizes

    def datagram(self, index: int, size: int) -> bytes:
        """A copy of one datagram of the batch."""
        return bytes(self.slots[index * SLOT : index * SLOT + size])

    def source(self, index: int) -> str:
        """The host that a datagram claims to come from."""
        return self._hosts[index]

    def microseconds_held(self, index: int) -> int:
        """How long ago a datagram arrived, or 0 where the kernel does not say."""
        return 0


class _ManyReader(SingleReader):
    """Reads a batch with one `recvmmsg`."""

    def __init__(self) -> None:
        super().__init__()
        self._recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg
        self._recvmmsg.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_void_p]
        self._headers, self._vectors, self._sources, self._stamps = (
            memoryview(bytearray(LARGEST_BATCH * layout.size)) for layout in (_HEADER, _VECTOR, _SOURCE, _STAMP)
        )
        for n in range(LARGEST_BATCH):
            _VECTOR.pack_into(self._vectors, n * _VECTOR.size, _address(self.slots) + n * SLOT, SLOT)
            source = _address(self._sources) + n * _SOURCE.size, _SOURCE.size
            vector = _address(self._vectors) + n * _VECTOR.size, 1
            stamp = _address(self._stamps) + n * _STAMP.size, _STAMP.size
            _HEADER.pack_into(self._headers, n * _HEADER.size, *source, *vector, *stamp, 0, 0)
        self._unused_headers, self._first_header = memoryview(bytes(self._headers)), _address(self._headers)
        self._sizes = self._headers.cast("I")[_SIZE_COLUMN]
        self._count = 0

    def read(self, sock: socket.socket) -> list[int]:
        used = self._count * _HEADER.size  # The kernel writes over the lengths in these.
        self._headers[:used] = self._unused_headers[:used]
        self._count = max(0, self._recvmmsg(sock.fileno(), self._first_header, LARGEST_BATCH, _DO_NOT_WAIT, None))
        if not self._count and (code := ctypes.get_errno()) != errno.EAGAIN:
            _log.debug("a multicast socket could not be read: error %d", code)
        return self._sizes[: self._count].tolist()

    def source(self, index: int) -> str:
        return socket.inet_ntoa(_SOURCE.unpack_from(self._sources, index * _SOURCE.size)[0])

    def microseconds_held(self, index: int) -> int:
        if _HEADER.unpack_from(self._headers, index * _HEADER.size)[5] != _STAMP.size:
            return 0
        seconds, micros = _STAMP.unpack_from(self._stamps, index * _STAMP.size)[3:]
        return int(min(max(0, time.time_ns() // 1000 - seconds * 10**6 - micros), _LONGEST_HOLD))


def _address(buffer: memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def batch_reader() -> SingleReader:
    """The quickest reader that works here. A sandbox may refuse `recvmmsg`, so it is tried on an empty socket."""
    if LINUX and sys.byteorder == "little" and struct.calcsize("P") == 8:
        reader = _ManyReader()
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            reader.read(sock)
            if ctypes.get_errno() == errno.EAGAIN:
                return reader
    _log.info("there is no recvmmsg here, so datagrams are read singly")
    return SingleReader()
