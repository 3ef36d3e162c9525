"""The product keeps its promises in seeded schedules, and the simulation notices when it does not."""

import os
import re
import subprocess
import sys
from collections import Counter

import pytest
from simulation.run import simulate
from simulation.schedule import TIMEOUT, Fault

from codedmr_spark.shuffle.recovery.versions import Versions
from codedmr_spark.transport.agent import service
from codedmr_spark.transport.coordinator import selection
from codedmr_spark.transport.multicast.repair import Incoming, Outgoing

SEEDS = 400
UNREPEATABLE = {
    "servers": 3,
    "splits": 2,
    "partitions": 2,
    "design": "combinatorial",
    "redundancy": 2,
    "assignment": 2,
    "map_kind": "never",
    "jobs": [[0, 1]],
}


def after_the_inventories(harm, server):
    return Fault(harm, "TakeInventory", 3, 0.0, [server], 3.5 * TIMEOUT)


FROZEN_COORDINATOR = UNREPEATABLE | {"faults": [after_the_inventories("freeze", 0), after_the_inventories("forget", 0)]}
CUT_COORDINATOR = UNREPEATABLE | {"faults": [after_the_inventories("cut", 0), after_the_inventories("forget", 0)]}


def run(seeds=SEEDS, **fixed):
    return sum((simulate(seed, **fixed) for seed in range(seeds)), Counter())


def test_promises_hold_under_every_kind_of_fault():
    harms = {"kill", "vanish", "restart", "freeze", "cut", "deafen", "forget", "halt"}
    outcomes = {"rolled-back", "other-values-accepted", "multicast-failed", "prefetch-failed", "server-lost"}
    assert run().keys() >= harms | outcomes


@pytest.mark.parametrize("fixed", [FROZEN_COORDINATOR, CUT_COORDINATOR], ids=["frozen", "cut off"])
def test_coordinator_that_comes_back_mixes_no_versions(fixed):
    assert run(60, **fixed)["rolled-back"]


def test_map_that_does_not_repeat_outlives_most_of_its_servers():
    vanish = Fault("vanish", "TakeInventory", 1, 0.0, [0, 1, 4], TIMEOUT)
    fixed = UNREPEATABLE | {"servers": 5, "partitions": 15, "jobs": [list(range(15))], "faults": [vanish]}
    seen = run(8, **fixed)
    assert seen["rolled-back"] == 8
    assert not seen["job-failed"]


def test_job_ends_well_when_all_of_many_servers_vanish_at_once():
    vanish = Fault("vanish", "ListParcels", 1, 0.0, list(range(16)), TIMEOUT)
    fixed = UNREPEATABLE | {"servers": 16, "map_kind": "always", "faults": [vanish]}
    seen = run(8, **fixed)
    assert seen["vanish"] == 8
    assert not seen["task-failed"]


def never_roll_back(monkeypatch):
    monkeypatch.setattr(Versions, "admit", lambda *_: True)


def read_the_last_replica(monkeypatch):
    by_split = selection._by_split
    monkeypatch.setattr(selection, "_by_split", lambda *given: [each[::-1] for each in by_split(*given)])


def garble_early_pieces(monkeypatch):
    add = Incoming.add
    monkeypatch.setattr(
        Incoming, "add", lambda self, n, run: add(self, n, [p[::-1] for p in run] if n > self._base else run)
    )


def never_resend(monkeypatch):
    monkeypatch.setattr(Outgoing, "repair", lambda *_: None)


def never_give_up_on_a_receiver(monkeypatch):
    monkeypatch.setattr(Outgoing, "is_stalled", lambda *_: False)


def never_give_up_on_a_sender(monkeypatch):
    monkeypatch.setattr(service, "watch_silent_senders", lambda *_: None)


@pytest.mark.parametrize(
    ("plant", "violation"),
    [
        (never_roll_back, "mixed versions"),
        (read_the_last_replica, "mixed versions"),
        (garble_early_pieces, "wrong bytes"),
        (never_resend, "hang"),
        (never_give_up_on_a_receiver, "hang"),
        (never_give_up_on_a_sender, "hang"),
    ],
)
def test_planted_fault_is_found_and_its_seed_replays_it(monkeypatch, plant, violation):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=rf"seed \d+: {violation}") as found:
        run()
    with pytest.raises(AssertionError) as replayed:
        simulate(int(re.search(r"--replay (\d+)", str(found.value))[1]), say=lambda _: None)
    assert str(replayed.value) == str(found.value)


def test_seed_tells_the_same_story_in_another_process():
    def story(seed):
        lines = []
        simulate(seed, lines.append)
        return "\n".join(lines)

    seed = max(range(20), key=lambda seed: story(seed).count("FAULT"))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "random"}
    command = [sys.executable, "-m", "simulation", "--replay", str(seed)]
    assert subprocess.check_output(command, env=environment, text=True).startswith(story(seed))
