"""Cut a process that was just forked off from all that it shares with others, and put it under the filter."""

import ctypes
import fcntl
import gc
import logging
import mmap
import os
import re
import resource
import signal
import socket
import stat
import sys
from collections.abc import Container
from functools import cache

from codedmr_spark.guard import policy, seccomp

_SHARED_AND_WRITABLE = re.compile(rb"^(\w+)-(\w+) rw.s \S+ \S+ \S+ *(.*)", re.MULTILINE)
_MAP_FIXED = 0x10
_MEMORY_DEVICES = 1
"""The major number of /dev/null, /dev/urandom and their like."""


@cache
def program() -> bytes:
    """The filter. A parent compiles it once, for all its children. Raises `OSError` where there can be none."""
    if sys.platform != "linux":
        raise OSError("it needs Linux")
    return seccomp.compile_filter(policy.RULES)


def confine(supervisor: socket.socket, tripwire: int, printing: int, kept: Container[int]) -> None:
    """Confine this process, and send `supervisor` the descriptor to watch it by.

    Of its descriptors, only those in `kept` stay as they are. Its output goes to `printing`. Files that are open for
    reading get positions of their own, and all else becomes the `tripwire`.
    """
    os.setpgid(0, 0)
    seccomp.signal_when_orphaned(signal.SIGKILL)
    gc.freeze()  # The parent's garbage is the parent's to finalise.
    sys.dont_write_bytecode = True
    logging.getLogger("codedmr_spark").handlers = [logging.NullHandler()]
    least = 1 if resource.getrlimit(resource.RLIMIT_CORE)[1] else 0  # Linux pipes no core to a program at a limit of 1.
    resource.setrlimit(resource.RLIMIT_CORE, (least, least))
    for number in map(int, os.listdir("/proc/self/fd")):
        is_ours = number in (supervisor.fileno(), tripwire, printing) or number in kept
        if not is_ours and os.path.lexists(f"/proc/self/fd/{number}"):  # That of the listing is gone.
            _replace(number, printing if number in (1, 2) else tripwire)
    with open("/proc/self/maps", "rb") as maps:
        for start, end, path in _SHARED_AND_WRITABLE.findall(maps.read()):
            _unshare(int(start, 16), int(end, 16) - int(start, 16), path)
    listener = seccomp.install(program())
    socket.send_fds(supervisor, [b"."], [listener])
    os.close(listener)


def _unshare(start: int, size: int, path: bytes) -> None:
    """Make shared memory read-only. A semaphore, such as the lock of a progress bar, becomes this process's own."""
    libc, where = seccomp.libc(), (ctypes.c_void_p(start), ctypes.c_size_t(size))
    if not path.startswith(b"/dev/shm/sem."):
        libc.mprotect(*where, mmap.PROT_READ)
        return
    content, flags = ctypes.string_at(start, size), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
    libc.mmap(*where, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, ctypes.c_long(0))
    ctypes.memmove(start, content, size)


def _replace(number: int, stand_in: int) -> None:
    """The number must stay taken. If it were closed, a later file would get it, and so the writes meant for this."""
    status, inheritable = os.fstat(number), os.get_inheritable(number)
    is_read_only = fcntl.fcntl(number, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
    if is_read_only and (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        own = os.open(f"/proc/self/fd/{number}", os.O_RDONLY)
        os.lseek(own, os.lseek(number, 0, os.SEEK_CUR), os.SEEK_SET)
        os.dup2(own, number, inheritable)
        os.close(own)
    elif not (is_read_only and stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == _MEMORY_DEVICES):
        os.dup2(stand_in, number, inheritable)
