"""The tasks of the job that faults are tried on. They stop at gates, so that a fault lands in a known phase."""

import hashlib
import os
import random
import re
import time
from contextlib import suppress
from pathlib import Path

SPLITS, PARTITIONS = 3, 6
_VALUE_BYTES = 1000


def is_guarded():
    """Whether this process has more filters of system calls than the first of its machine or container."""
    own, first = (re.findall(r"Seccomp.*", Path(f"/proc/{name}/status").read_text()) for name in ("self", 1))
    return own != first


def pass_gate(folder, gate, note=""):
    """If the gate is shut, leave word of having come, and wait. A guarded replica only waits."""
    shut = Path(folder, gate)
    if shut.exists() and not is_guarded():
        Path(folder, f"{gate}-{os.urandom(4).hex()}-{note}").touch()
    while shut.exists():
        time.sleep(0.02)


def straggle(folder, phase):
    """If the gate `straggle` is shut, one task of each phase waits there."""
    if Path(folder, "straggle").exists():
        with suppress(FileExistsError):
            Path(folder, f"claimed-{phase}").touch(exist_ok=False)
            pass_gate(folder, "straggle")


def records(folder, size, split, _):
    """About `size` bytes that do not compress."""
    pass_gate(folder, "map")
    straggle(folder, "map")
    generator = random.Random(split)
    return ((key, generator.randbytes(_VALUE_BYTES)) for key in range(size // _VALUE_BYTES))


def unrepeatable(split, _):
    """Each of 60 ids under a key of this run's own."""
    return ((random.SystemRandom().randrange(1 << 30), 60 * split + n) for n in range(60))


def fingerprint(folder, pairs):
    first = next(pairs)
    pass_gate(folder, "reduce")
    straggle(folder, "reduce")
    everything = sorted([first, *pairs])
    pass_gate(folder, "end")
    yield len(everything), hashlib.sha256(b"".join(b"%d:%b" % pair for pair in everything)).hexdigest()
