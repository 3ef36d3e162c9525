"""What must hold in every schedule. Each check raises a `Violation` whose first words name the promise."""

from collections import defaultdict
from pathlib import Path

from simulation.cluster import SHUFFLE
from simulation.driver import block
from simulation.scheduler import Violation

from codedmr_spark.transport.storage.store import ShuffleStore


def fallbacks(driver):
    return {code for read in driver.reads for code in read.fallbacks}


def check_reads(schedule, driver):
    """Each reducer gets each split's block once, in order, and as some run of the map wrote it."""
    for partition, frames, _ in driver.reads:
        splits = [split for split in range(schedule.splits) if block(split, 0, partition)]
        if frames != [block(split, frame[1], partition) for split, frame in zip(splits, frames)] or len(frames) < len(
            splits
        ):
            raise Violation(f"wrong bytes: partition {partition} is not what was mapped")


def mixed_splits(reads, kind=lambda version: version):
    """The splits of which these reads have versions of several kinds."""
    seen = defaultdict(set)
    for read in reads:
        for split, version, *_ in read.frames:
            seen[split].add(kind(version))
    return sorted(split for split, kinds in seen.items() if len(kinds) > 1)


def check_versions(driver):
    """Reads that could be used together, in any job, have one routing of each split."""
    for reads in driver.kept:
        if mixed := mixed_splits(reads, driver.routing):
            raise Violation(f"mixed versions: reducers read several routings of splits {mixed}")


def check_parcels(cluster, driver):
    """Every copy of a parcel is the mapper's. No disk is harmed, so none may have failed a reader's check either."""
    for executor in cluster.executors:
        store = ShuffleStore(executor.store, SHUFFLE)
        for name in store.parcels():
            if Path(store.path(name)).read_bytes() != driver.parcels.get(name):
                raise Violation(f"wrong bytes: parcel {name} on server {executor.number} is not what was mapped")
    if "block-damaged" in fallbacks(driver):
        raise Violation("wrong bytes: a parcel was delivered damaged")


def check_failures(schedule, cluster, driver):
    """Nothing fails or falls back without a cause. Loss, repeats and reordering are none, since repair hides them."""
    if not cluster.harms and (found := driver.errors or fallbacks(driver) - {"replicas-differ"}):
        raise Violation(f"needless failure: no server was harmed, and yet {found}")
    if len(driver.kept) > 1 and schedule.map_kind in ("always", "same keys"):
        raise Violation("needless rollback: the map sends the same keys each time")
    if len(driver.kept) > 1 and not cluster.harms.keys() & {"kill", "vanish", "forget"}:
        raise Violation("needless rollback: no version was lost")


def unfinished(cluster):
    """The live servers that still await a parcel, or send or receive a message."""
    agents = {each.number: each.agent.result() for each in cluster.live()}
    return [
        number
        for number, agent in agents.items()
        if agent._multicast._sender.messages
        or agent._multicast._receiving
        or any(running.state.awaited() for running in list(agent._shuffles.values()))
    ]
