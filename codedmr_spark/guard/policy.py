"""Which system calls have no effect outside the processes that make them.

`RULES` are those that the kernel lets through by itself. `judge` gets the others, and takes any that it does not know
for an effect. Writing is let through: a guarded process has no descriptor that leads outside, and can open none.
"""

import errno
import fcntl
import os
import re
import socket
import termios
from typing import NamedTuple

from codedmr_spark.guard.seccomp import PRETEND, Call, Rule

_HARMLESS = """
read readv pread64 preadv preadv2 write writev lseek close close_range dup dup2 dup3 pipe pipe2 socketpair sendmsg
sendfile splice tee copy_file_range fadvise64 readahead getdents getdents64 getcwd chdir fchdir umask
stat lstat fstat newfstatat statx statfs fstatfs access faccessat faccessat2 readlink readlinkat
getsockname getpeername getsockopt getxattr lgetxattr fgetxattr listxattr llistxattr flistxattr
brk mmap munmap mremap mprotect madvise mincore mlock munlock membarrier memfd_create mbind get_mempolicy set_mempolicy
clone clone3 fork vfork execve wait4 waitid pidfd_open exit exit_group futex rseq set_robust_list set_tid_address
arch_prctl prctl capget getrlimit setrlimit getpriority getrusage times uname sysinfo getcpu getrandom
sched_getaffinity sched_yield sched_getparam sched_getscheduler sched_get_priority_min sched_get_priority_max
getpid getppid gettid getpgrp getpgid getsid getuid geteuid getgid getegid getresuid getresgid getgroups
rt_sigaction rt_sigprocmask rt_sigreturn rt_sigsuspend rt_sigpending rt_sigtimedwait sigaltstack restart_syscall pause
time gettimeofday clock_gettime clock_getres nanosleep clock_nanosleep alarm getitimer setitimer
timer_create timer_settime timer_gettime timer_delete timerfd_create timerfd_settime timerfd_gettime eventfd eventfd2
poll ppoll select pselect6 epoll_create epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2
"""
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_INT = 0xFFFFFFFF
_F_DUPFD_CLOEXEC, _F_SETPIPE_SZ, _F_GETPIPE_SZ, _TCGETS2 = 1030, 1031, 1032, 0x802C542A
_FCNTLS = fcntl.F_DUPFD, fcntl.F_GETFD, fcntl.F_SETFD, fcntl.F_GETFL, fcntl.F_SETFL
_IOCTLS = "TCGETS TIOCGWINSZ TIOCGPGRP FIONREAD FIONBIO FIOCLEX FIONCLEX"

RULES = [
    *map(Rule, _HARMLESS.split()),
    Rule("open", 1, _WRITING, 0),
    Rule("openat", 2, _WRITING, 0),
    Rule("prlimit64", 0, _INT, 0),
    Rule("sched_setaffinity", 0, _INT, 0),
    *(Rule("fcntl", 1, _INT, command) for command in (*_FCNTLS, _F_DUPFD_CLOEXEC, _F_SETPIPE_SZ, _F_GETPIPE_SZ)),
    *(Rule("ioctl", 1, _INT, request) for request in (_TCGETS2, *(getattr(termios, n, 0) for n in _IOCTLS.split()))),
]


class _PathArgument(NamedTuple):
    position: int
    is_relative_to_previous: bool = False
    """The argument before it is the descriptor of the folder that it starts from."""
    follows_link: bool = False


_PATH_ARGUMENTS = {
    name: arguments
    for names, arguments in {
        "open creat truncate chmod chown utime utimes setxattr removexattr": [_PathArgument(0, follows_link=True)],
        "openat fchmodat fchmodat2 fchownat utimensat": [_PathArgument(1, True, follows_link=True)],
        "mkdir rmdir unlink mknod": [_PathArgument(0)],
        "mkdirat unlinkat mknodat": [_PathArgument(1, True)],
        "symlink": [_PathArgument(1)],
        "symlinkat": [_PathArgument(2, True)],
        "rename link": [_PathArgument(0), _PathArgument(1)],
        "renameat renameat2 linkat": [_PathArgument(1, True), _PathArgument(3, True)],
    }.items()
    for name in names.split()
}
_ON_A_DESCRIPTOR = re.compile(
    "pwrite.*|ftruncate|fallocate|f(data)?sync|fch(mod|own)|f(set|remove)xattr|fcntl|flock|sendto|recv(from|msg)|shutdown|setsockopt"
)
_REFUSED = re.compile(r".*/__pycache__(/.*)?|/dev/tty|/dev/shm/sem\..*|/tmp/hsperfdata_.*|/proc/.*/coredump_filter")
"""Programs try these unasked, and do as well without."""
_NAME_SERVICES = re.compile(r"(/var)?/run/(nscd|systemd/userdb)/.*")
"""The C library asks these for a user's name, and then reads the files instead."""
_OWN_DESCRIPTOR = re.compile(r"/dev/std(out|err)|(/dev|/proc/self)/fd/\d+")
_CURRENT_FOLDER = -100 & _INT
_LONGEST_PATH = 4096


class Effect(Exception):
    """Guarded code tried to act outside itself, and was stopped. The message completes "It tried to"."""


class Bounds(NamedTuple):
    """What belongs to a guarded process and to those that it starts."""

    group: int
    """Their process group."""
    folder: str | None
    """The real path of the folder that they may write in."""
    tripwire: str
    """The name, in /proc, of the pipe that stands in for what was open before."""


def judge(call: Call, bounds: Bounds) -> int:
    """0 if a call may go ahead, the `errno` that it is to fail with, or `PRETEND`. Raises `Effect` if it has one."""
    name, first = call.name, call.arguments[0] & _INT
    if name in _PATH_ARGUMENTS:
        return max(_judge_path(call, argument, bounds) for argument in _PATH_ARGUMENTS[name])
    if _ON_A_DESCRIPTOR.fullmatch(name):
        if (target := os.readlink(f"/proc/{call.process}/fd/{first}")) == bounds.tripwire:
            raise Effect("use a file or a connection that its worker had open")
        is_change = name.startswith(("fch", "fset", "fremove")) or (
            name == "flock" and call.arguments[1] & fcntl.LOCK_EX
        )
        if is_change and not _is_inside(target, bounds):
            if _REFUSED.fullmatch(target):
                return errno.EACCES
            raise Effect(f"change or lock {target}")
        return 0
    if name == "socket":
        if first == socket.AF_INET6:
            return errno.EAFNOSUPPORT  # Libraries try one as they load. Code that means to connect goes on to IPv4.
        if first != socket.AF_UNIX or call.arguments[1] & 0xF != socket.SOCK_STREAM:
            raise Effect("use the network")
        return 0
    if name == "connect":
        if not _NAME_SERVICES.fullmatch(path := _text_at(call.process, call.arguments[1] + 2)):
            raise Effect(f"connect to {path or 'a socket'}")
        return errno.ENOENT
    if name in ("kill", "tkill", "tgkill"):
        if not first >> 31 and (not first or os.getpgid(first) == bounds.group):
            return 0
        raise Effect("send a signal")
    if name in ("setpgid", "setsid", "setpriority"):
        return PRETEND  # It stays in the group that is killed at the end.
    if name in ("ioctl", "openat2", "io_uring_setup"):
        return errno.ENOSYS  # Libraries try these for speed, and have other ways.
    raise Effect(f"make the system call {name}")


def _judge_path(call: Call, argument: _PathArgument, bounds: Bounds) -> int:
    address = call.arguments[argument.position]
    given = _text_at(call.process, address) if address else ""
    start = call.arguments[argument.position - 1] & _INT if argument.is_relative_to_previous else _CURRENT_FOLDER
    if given == os.devnull or _OWN_DESCRIPTOR.fullmatch(given):
        return 0 if call.name.startswith(("open", "creat")) else errno.EPERM
    path = os.path.join(f"/proc/{call.process}", "cwd" if start == _CURRENT_FOLDER else f"fd/{start}", given)
    folder, last = (path, "") if argument.follows_link else os.path.split(path.rstrip("/"))
    path = os.path.normpath(os.path.join(os.path.realpath(folder), last))
    if _is_inside(path, bounds) or (path == bounds.folder and call.name.startswith("open")):  # As for O_TMPFILE.
        return 0
    if call.name.startswith("mkdir") and os.path.lexists(path):
        return errno.EEXIST
    if _REFUSED.fullmatch(path):
        return errno.EACCES
    raise Effect(f"write to {path}")


def _is_inside(path: str, bounds: Bounds) -> bool:
    return bounds.folder is not None and path.startswith(f"{bounds.folder}/")


def _text_at(process: int, address: int) -> str:
    with open(f"/proc/{process}/mem", "rb", buffering=0) as memory:
        return os.fsdecode(os.pread(memory.fileno(), _LONGEST_PATH, address).partition(b"\0")[0])
