"""Run many small jobs, each under a seeded random fault, and count how they end.

    python benchmarks/soak.py [--jobs 100] [--seed 0]

It uses the rig of tests/faults, so it needs the `test` extra. The exit status is 1 if any job was wrong, hung or
failed without saying why.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from faults.rig import MASTER, PATIENCE, SETTINGS, Job, Rig, Server, damage, eventually

import support

SIZE = 300_000
CLEAR_FAILURES = ("No good copy is left",)
BAD = ("unclear failure", "wrong", "hang")


def _damage_blocks(rig: Rig, job: Job, server: Server) -> None:
    for paths in job.copies([server]).values():
        damage(paths[0])


def _delete_blocks(rig: Rig, job: Job, server: Server) -> None:
    for paths in job.copies([server]).values():
        paths[0].unlink()


FAULTS: dict[str, tuple[int, Callable[[Rig, Job, Server], object]]] = {
    "agent killed": (30, lambda rig, job, server: server.agent.kill()),
    "agent frozen": (8, lambda rig, job, server: server.agent.suspend()),
    "supervisor killed": (14, lambda rig, job, server: server.supervisor.kill()),
    "executor killed": (6, lambda rig, job, server: rig.kill_executor(server)),
    "blocks damaged": (21, _damage_blocks),
    "blocks deleted": (21, _delete_blocks),
}
"""Each with its weight. Those that cost seconds are rarer."""


def run_one(rig: Rig, chance: random.Random) -> tuple[str, str, set[str]]:
    """What was done, how the job ended, and its fallbacks."""
    (fault,) = chance.choices(list(FAULTS), [weight for weight, _ in FAULTS.values()])
    (transport,) = chance.choices(["multicast", "tcp", "broadcast"], [7, 2, 1])
    phase, victim, delay = chance.choice(["map", "exchange", "reduce"]), chance.randrange(3), chance.uniform(0, 0.3)
    if phase == "map" and (fault.startswith("blocks") or transport == "broadcast"):
        phase = "exchange"
    rig.await_executors()
    rig.app.cluster.doubt_multicast()
    job = rig.job(SIZE, {phase, "end"} - {"exchange"}, transport=transport).build().start()

    def has_begun() -> object:
        if phase == "exchange":
            return job.arrivals("end") or job.sent(servers) or transport == "broadcast"
        return job.arrivals(phase)

    servers = rig.servers(at_least=1)
    eventually(lambda: job.future.done() or has_begun())
    time.sleep(delay)
    with suppress(psutil.NoSuchProcess, FileNotFoundError):
        FAULTS[fault][1](rig, job, servers[victim % len(servers)])
    job.open("map", "reduce", "end")
    done = f"{fault} in the {phase}, {transport}"
    if not wait([job.future], PATIENCE).done:
        rig.close()
        return done, "hang", set()
    if error := job.future.exception():
        return done, "clear failure" if any(text in str(error) for text in CLEAR_FAILURES) else "unclear failure", set()
    return (done, "right", job.fallbacks()) if job.is_right() else (done, "wrong", set())


def main() -> int:
    parser = argparse.ArgumentParser(description="Run small jobs under random faults, and count how they end.")
    parser.add_argument("--jobs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, started = random.Random(options.seed), time.monotonic()
    endings, fallbacks = Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        settings = {**SETTINGS, "spark.codedmr.timeout": "2s", "spark.log.level": "OFF"}
        rig = Rig(support.context(MASTER, settings), Path(folder))
        rig.wait_for_pins("1s")
        try:
            for number in range(1, options.jobs + 1):
                done, ending, codes = run_one(rig, chance)
                print(f"{number:>3}  {done}: {ending}", *sorted(codes), flush=True)
                endings[ending] += 1
                fallbacks.update(codes or ["no fallback"] * (ending == "right"))
        finally:
            support.stop_context()
    print(f"\n{options.jobs} jobs in {time.monotonic() - started:.0f} s, seed {options.seed}")
    rows = [("right", endings["right"]), *((f"  with {code}", count) for code, count in fallbacks.most_common())]
    for label, count in [*rows, *((ending, endings[ending]) for ending in ("clear failure", *BAD))]:
        print(f"{label:<30}{count:>4}")
    return int(any(endings[ending] for ending in BAD))


if __name__ == "__main__":
    sys.exit(main())
