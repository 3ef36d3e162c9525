"""The shaped network of `lab/cluster.sh`, where a race runs inside one: the kernel's counts, and the links' rate."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager


def is_zoned() -> bool:
    """Whether the lab limits only what passes between zones."""
    return os.environ.get("LAB_SHAPE") == "zoned"


def kernel_bytes() -> int | None:
    """What hosts and the driver have sent so far or, between zones, what has crossed. None outside the lab."""
    if "NETLAB" not in os.environ:
        return None
    return int(_netlab("crossing" if is_zoned() else "bytes").split()[-1])


@contextmanager
def full_speed() -> Iterator[None]:
    """Lift the cap on the lab's links meanwhile, to load input that is not part of the race."""
    if not (rate := os.environ.get("LAB_RATE")):
        yield
        return
    _netlab("rate", "10gbit")
    try:
        yield
    finally:
        _netlab("rate", rate)


def _netlab(*arguments: str) -> str:
    return subprocess.run([os.environ["NETLAB"], *arguments], capture_output=True, text=True, check=True).stdout
