"""The product keeps its promises in seeded schedules, and the simulation notices when it does not."""

import os
import re
import subprocess
import sys
from collections import Counter

import pytest
from simulation.run import simulate
from simulation.schedule import TIMEOUT, Fault

from codedmr_spark.exchange.agent import service
from codedmr_spark.exchange.agent.running_shuffle import RunningShuffle
from codedmr_spark.exchange.coordinator import versions
from codedmr_spark.exchange.multicast.repair import Incoming, Outgoing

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
    assert run().keys() >= harms | {"doomed", "too-few-servers", "multicast-failed", "prefetch-failed", "server-lost"}


def test_coordinator_that_thaws_gives_out_no_versions_but_its_successors(monkeypatch):
    run(60, **FROZEN_COORDINATOR)
    start = RunningShuffle.start_transfers
    monkeypatch.setattr(RunningShuffle, "start_transfers", lambda self, order: start(self, order) and order.choice)
    with pytest.raises(AssertionError, match="mixed versions"):
        run(**FROZEN_COORDINATOR)


def test_coordinator_that_is_cut_off_gives_out_no_versions(monkeypatch):
    run(60, **CUT_COORDINATOR)
    monkeypatch.setattr(versions, "require_majority", lambda *_: None)
    with pytest.raises(AssertionError, match="mixed versions"):
        run(**CUT_COORDINATOR)


def test_reducers_that_wait_together_are_all_told_that_too_few_servers_are_left():
    vanish = Fault("vanish", "TakeInventory", 1, 0.0, [0, 1, 4], TIMEOUT)
    fixed = UNREPEATABLE | {"servers": 5, "partitions": 15, "jobs": [list(range(15))], "faults": [vanish]}
    seen = run(8, **fixed)
    assert seen["too-few-servers"] == 8
    assert not seen["task-failed"]


def test_job_ends_well_when_all_of_many_servers_vanish_at_once():
    vanish = Fault("vanish", "Decide", 1, 0.0, list(range(16)), TIMEOUT)
    fixed = UNREPEATABLE | {"servers": 16, "map_kind": "always", "faults": [vanish]}
    seen = run(8, **fixed)
    assert seen["vanish"] == 8
    assert not seen["task-failed"]


def choose_afresh(monkeypatch):
    monkeypatch.setattr(versions, "latest", lambda _: None)


def garble_early_pieces(monkeypatch):
    add = Incoming.add
    monkeypatch.setattr(Incoming, "add", lambda self, n, data: add(self, n, data[::-1] if n > self._base else data))


def never_resend(monkeypatch):
    monkeypatch.setattr(Outgoing, "repair", lambda *_: None)


def never_give_up_on_a_receiver(monkeypatch):
    monkeypatch.setattr(Outgoing, "is_stalled", lambda *_: False)


def never_give_up_on_a_sender(monkeypatch):
    monkeypatch.setattr(service, "watch_silent_senders", lambda *_: None)


@pytest.mark.parametrize(
    ("plant", "violation"),
    [
        (choose_afresh, "mixed versions"),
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
