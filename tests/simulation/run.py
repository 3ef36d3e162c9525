"""Run one seed's schedule: the product's agents and reducers, with stand-ins for threads, time, sockets and Spark.

Parcels are real files. All else that could vary comes from the seed, so a seed always tells the same story.
"""

import logging
import os
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from random import Random

from simulation import invariants, threads
from simulation.cluster import Cluster
from simulation.driver import Driver
from simulation.schedule import TIMEOUT, draw
from simulation.scheduler import Process, Scheduler, Violation

JOBS_SECONDS = 300 * TIMEOUT
"""By then all of a schedule's jobs must have ended."""
TRANSFERS_SECONDS = 15 * TIMEOUT
"""So long after the last job and fault, all transfers must have ended, without a `Halt`."""

_PRODUCT = ("codedmr_spark.transport.", "codedmr_spark.shuffle.tasks.", "codedmr_spark.cluster.local_agent")
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


def simulate(seed, say=None, **fixed):
    """Count what happened in a seed's schedule, or raise `AssertionError`.

    `say` is told its story, line by line. `fixed` has fields of the schedule that are not left to the seed.
    """
    rng = Random(seed)
    schedule = draw(rng)._replace(**fixed)
    scheduler = Scheduler(rng, schedule.preemption, say)
    scheduler.note("%s", schedule)
    with ExitStack() as stack:
        cluster = Cluster(scheduler, schedule, stack.enter_context(tempfile.TemporaryDirectory(dir=_IN_MEMORY)))
        driver = Driver(scheduler, schedule, cluster)
        stack.enter_context(_replacing(threads.stand_ins(scheduler) | cluster.link.stand_ins() | driver.stand_ins()))
        stack.enter_context(_replacing({"SPAN": schedule.span, "_CODING_BYTES": schedule.span * schedule.piece}))
        stack.enter_context(_logging_to(scheduler if say else None))
        stack.enter_context(closing(scheduler))
        try:
            _play(scheduler, schedule, cluster, driver)
        except Violation as violation:
            command = f"PYTHONPATH=tests python -m simulation --replay {seed}"
            replay = f"simulate({seed}, print, **{fixed})" if fixed else command
            raise AssertionError(f"seed {seed}: {violation}\nReplay it with: {replay}") from None
    outcomes = {
        "task-failed": driver.errors,
        "job-failed": driver.failed_jobs,
        "rolled-back": driver.kept[1:],
        "other-values-accepted": any(map(invariants.mixed_splits, driver.kept)),
    }
    return Counter({*cluster.harms, *invariants.fallbacks(driver), *filter(outcomes.get, outcomes)})


def _play(scheduler, schedule, cluster, driver):
    def within(seconds, what, function, *args):
        done = threads.Future(scheduler)
        scheduler.spawn(Process("driver", None), lambda: done.set(function(*args)))
        if not scheduler.run(done.done, scheduler.now + seconds):
            raise Violation(f"hang: {what} did not end in {seconds:.0f} s")

    within(JOBS_SECONDS, "the jobs", _run_jobs, scheduler, schedule, cluster, driver)
    within(TRANSFERS_SECONDS, "the transfers", _await_transfers, scheduler, cluster)
    invariants.check_reads(schedule, driver)
    invariants.check_versions(driver)
    invariants.check_parcels(cluster, driver)
    invariants.check_failures(schedule, cluster, driver)


def _run_jobs(scheduler, schedule, cluster, driver):
    for number, partitions in enumerate(schedule.jobs):
        if number and scheduler.rng.random() < 0.5:
            scheduler.sleep(1.0)
            for executor in cluster.live():
                cluster.halt(executor)
            scheduler.sleep(0.5)
        has_succeeded = driver.run_job(partitions)
    cluster.end_faults()
    if not has_succeeded:
        scheduler.sleep(2 * TIMEOUT)  # Until agents no longer pass over those that timed out.
        if not driver.run_job(schedule.jobs[-1]):
            raise Violation(f"needless failure: after the last fault, a job still fails with {driver.errors[-1]!r}")


def _await_transfers(scheduler, cluster):
    while servers := invariants.unfinished(cluster):
        scheduler.note("servers %s have transfers left", servers)
        scheduler.sleep(0.5)


@cache
def _users_of(name):
    users = [module for path, module in list(sys.modules.items()) if path.startswith(_PRODUCT) and name in vars(module)]
    if not users:
        raise LookupError(f"The product no longer uses the name {name}. Rename or remove its stand-in.")
    return users


@contextmanager
def _replacing(stand_ins):
    real = [(module, name, getattr(module, name)) for name in stand_ins for module in _users_of(name)]
    try:
        for module, name, _ in real:
            setattr(module, name, stand_ins[name])
        yield
    finally:
        for module, name, value in real:
            setattr(module, name, value)


@contextmanager
def _logging_to(scheduler):
    """Make the product's log and trace part of the story, or else switch them off."""
    logger, handler = logging.getLogger("codedmr_spark"), logging.Handler()
    handler.emit = lambda record: scheduler.note("%s", record.getMessage())
    level, handlers, propagate = logger.level, logger.handlers, logger.propagate
    logger.setLevel(logging.DEBUG if scheduler else logging.CRITICAL)
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.handlers, logger.propagate = handlers, propagate
