"""What must hold in every schedule. Each check raises a `Violation` whose first words name the promise."""

from collections import defaultdict
from pathlib import Path

from simulation.cluster import SHUFFLE
from simulation.driver import block
from simulation.scheduler import Violation

from codedmr_spark.exchange.messages import StartTransfers
from codedmr_spark.exchange.storage.store import ShuffleStore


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


def mixed_splits(driver):
    """The splits of which reducers that succeeded, in any job, read several versions."""
    seen = defaultdict(set)
    for read in driver.reads:
        for split, version, *_ in read.frames:
            seen[split].add(version)
    return sorted(split for split, versions in seen.items() if len(versions) > 1)


def check_versions(cluster, driver):
    """All reducers that succeed read one version of each split, but for the two limits that `docs/api.md` gives."""
    is_reported = "version-forgotten" in fallbacks(driver)
    seemed_to_repeat = any("replicas-differ" not in read.fallbacks for read in driver.reads)
    if (mixed := mixed_splits(driver)) and not (
        (is_reported or seemed_to_repeat) and _lacked_majority(cluster, driver.spec.roster)
    ):
        raise Violation(f"mixed versions: reducers read several of splits {mixed}")


def _lacked_majority(cluster, roster):
    """Whether a coordinator told the servers of a choice, and no more than half of them answered."""
    answers = defaultdict(int)
    for request, agent, is_answered in cluster.link.calls:
        if isinstance(request, StartTransfers) and request.choice and not request.choice.doomed:
            answers[id(request.choice)] += is_answered and agent in roster
    return any(2 * count <= len(roster) for count in answers.values())


def check_parcels(cluster, driver):
    """Every copy of a parcel is the mapper's. No disk is harmed, so none may have failed the product's check either."""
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
    kinds = set(map(kind_of, driver.errors))
    if schedule.map_kind == "always" and kinds & {"doomed", "too-few-servers"}:
        raise Violation("needless failure: a map that repeats was said not to")
    if "doomed" in kinds and not cluster.harms.keys() & {"kill", "vanish", "forget"}:
        raise Violation("needless failure: the shuffle is doomed, though no version was lost")


def is_beyond_recovery(cluster, driver):
    """Whether the last task to fail would fail again if no more harm were done."""
    live, kind = [each for each in cluster.live() if each.address in driver.spec.roster], kind_of(driver.errors[-1])
    return kind == "doomed" or (kind == "too-few-servers" and 2 * len(live) <= len(driver.spec.roster))


def kind_of(error):
    if "was chosen was lost" in str(error):
        return "doomed"
    return "too-few-servers" if "TooFewServers" in str(error) else "task-failed"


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
