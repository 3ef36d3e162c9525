"""Linux's filter of system calls. A call that it does not let through waits until a supervising process answers.

The system's libseccomp builds the filter, since it knows the numbers of calls on every processor.
"""

import ctypes
import fcntl
import os
import struct
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

PRETEND = -1
"""The answer by which a call seems to succeed, and does nothing."""
_ALLOW, _NOTIFY, _MASKED_EQUAL = 0x7FFF0000, 0x7FC00000, 7
_NO_NEW_PRIVILEGES, _PARENT_DEATH_SIGNAL = 38, 1
_SET_FILTER, _NEW_LISTENER, _CONTINUE = 1, 8, 1
_RECEIVE, _SEND = 0xC0502100, 0xC0182101
_NOTIFICATION, _RESPONSE = struct.Struct("QIIiIQ6Q"), struct.Struct("QqiI")
_COMPARISON = struct.Struct("IIQQ")
_INSTRUCTION_BYTES = 8


class Rule(NamedTuple):
    """Lets a call through if its argument of this index has `value` in the bits of `mask`."""

    call: str
    argument: int = 0
    mask: int = 0
    value: int = 0


class Call(NamedTuple):
    """A system call that waits for an answer."""

    id: int
    process: int
    name: str
    arguments: tuple[int, ...]


@cache
def _libseccomp() -> ctypes.CDLL:
    library = ctypes.CDLL("libseccomp.so.2", use_errno=True)
    library.seccomp_init.restype = ctypes.c_void_p
    library.seccomp_syscall_resolve_num_arch.restype = ctypes.c_char_p
    return library


@cache
def libc() -> ctypes.CDLL:
    """The C library."""
    return ctypes.CDLL(None, use_errno=True)


def _checked(result: int, what: str) -> int:
    if result < 0:
        raise OSError(f"{what} failed: {os.strerror(ctypes.get_errno() if result == -1 else -result)}")
    return result


def number_of(call: str) -> int:
    """A system call's number, which is negative if this system does not have it."""
    return int(_libseccomp().seccomp_syscall_resolve_name(call.encode()))


def compile_filter(rules: Iterable[Rule]) -> bytes:
    """The filter that lets these calls through. Those that this system does not have are left out."""
    library = _libseccomp()
    if not (context := ctypes.c_void_p(library.seccomp_init(ctypes.c_uint32(_NOTIFY)))):
        raise OSError("this kernel or libseccomp has no seccomp notifications")
    try:
        for call, argument, mask, value in rules:
            if (number := number_of(call)) >= 0:
                comparison = _COMPARISON.pack(argument, _MASKED_EQUAL, mask, value)
                _checked(library.seccomp_rule_add_array(context, _ALLOW, number, bool(mask), comparison), call)
        source, sink = os.pipe()  # The longest filter fits in one.
        with open(source, "rb") as file:
            with open(sink, "wb"):
                _checked(library.seccomp_export_bpf(context, sink), "libseccomp")
            return file.read()
    finally:
        library.seccomp_release(context)


def install(program: bytes) -> int:
    """Put this thread, and all that it starts, under a filter for good. Returns the descriptor to supervise it by."""
    code, word = ctypes.create_string_buffer(program), ctypes.c_long
    header = struct.pack("HP", len(program) // _INSTRUCTION_BYTES, ctypes.addressof(code))
    _checked(libc().prctl(_NO_NEW_PRIVILEGES, word(1), word(0), word(0), word(0)), "prctl")
    return _checked(
        libc().syscall(word(number_of("seccomp")), word(_SET_FILTER), word(_NEW_LISTENER), header), "seccomp"
    )


def signal_when_orphaned(number: int) -> None:
    """Have the kernel send this process a signal when its parent ends."""
    _checked(libc().prctl(_PARENT_DEATH_SIGNAL, ctypes.c_long(number)), "prctl")


def receive(listener: int) -> Call:
    """The next call that waits. Raises `FileNotFoundError` if it was interrupted meanwhile."""
    notification = fcntl.ioctl(listener, _RECEIVE, bytes(_NOTIFICATION.size))
    identity, process, _, number, architecture, _, *arguments = _NOTIFICATION.unpack(notification)
    name = _libseccomp().seccomp_syscall_resolve_num_arch(ctypes.c_uint32(architecture), number)
    return Call(identity, process, name.decode() if name else f"number {number}", tuple(arguments))


def answer(listener: int, call: Call, verdict: int) -> None:
    """Have a call fail with an `errno`, go ahead at 0, or `PRETEND`. Raises `FileNotFoundError` if too late."""
    fcntl.ioctl(listener, _SEND, _RESPONSE.pack(call.id, 0, -max(verdict, 0), 0 if verdict else _CONTINUE))
