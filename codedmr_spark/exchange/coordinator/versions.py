"""Choose which replica of each split is the truth, when a map does not repeat.

All that is ever derived from a shuffle must come from one version of each split. No job's end releases that: adaptive
execution and `take` make several jobs of one action, and Spark's caches and later shuffles keep what earlier jobs read.
Each agent keeps the shuffle's choice, and each reducer that asks moves it on:

    state      moves to   when
    unchosen   chosen     the first reducer asks. Each split's version is that of its lowest turn
    chosen     chosen     a reducer asks, and each split has a replica of its chosen version, old or mapped again
    chosen     doomed     a reducer asks, and some split has none; or two agents turn out to have chosen differently
    doomed     doomed     always. Every reducer fails, and only a shuffle that is built anew can be read

A map that repeats has one version, so it is never doomed.

Two agents may coordinate at once, if one was frozen or cut off. So no reducer gets a choice before the agents have
answered with what they keep, and of two choices that reach one agent the later comes back doomed. Two that each reach
more than half of the servers always meet. With fewer, a map whose replicas differ is not read, unless no server is left
at all. That, and a map that does not repeat though its replicas agree, are the two ways in which versions can mix.
"""

from collections.abc import Iterable, Sequence

from codedmr_spark.exchange.messages import Digest, Manifest, VersionChoice


class TooFewServers(OSError):
    """The servers that do not answer may have chosen other versions."""


class NoReplica(OSError):
    """Every replica of a split was given up."""


def by_split(manifests: Iterable[Manifest], splits: int) -> list[list[Manifest]]:
    """Each split's finished replicas, by turn. Raises `NoReplica` if a split has none."""
    replicas: list[list[Manifest]] = [[] for _ in range(splits)]
    for manifest in sorted(manifests, key=lambda manifest: manifest.turn):
        if manifest.sizes:
            replicas[manifest.split].append(manifest)
    if not all(replicas):
        raise NoReplica(
            f"Split {replicas.index([])} has no finished replica. Its servers may have had no room for it: see their "
            "logs, and free some space or point spark.local.dir at a larger disk. Then build the RDD and run it again."
        )
    return replicas


def latest(choices: Iterable[VersionChoice | None]) -> VersionChoice | None:
    """The choice that follows from those that agents have kept, if any has one."""
    if not (known := [choice for choice in choices if choice]):
        return None
    versions = known[0].versions
    return VersionChoice(versions, any(choice.doomed or choice.versions != versions for choice in known))


def is_doomed(choice: VersionChoice) -> bool:
    """Whether a version that may have been read is lost, so that reducers must fail."""
    return choice.doomed


def choose(choice: VersionChoice | None, replicas: Sequence[Sequence[Manifest]]) -> VersionChoice:
    """The choice that follows from `choice` when a reducer brings these replicas of each split."""
    offered = [[manifest.version for manifest in manifests] for manifests in replicas]
    if choice is None:
        return VersionChoice([versions[0] for versions in offered], False)
    is_lost = any(version not in versions for version, versions in zip(choice.versions, offered))
    return VersionChoice(choice.versions, choice.doomed or is_lost)


def require_majority(replicas: Sequence[Sequence[Manifest]], answered: int, servers: int) -> None:
    """Raise `TooFewServers` if the map is seen not to repeat, and no more than half of the servers have answered."""
    if 2 * answered <= servers and any(each.digests != first.digests for first, *rest in replicas for each in rest):
        raise TooFewServers(
            f"The map gives different records each time, and only {answered} of its {servers} servers answer, which is "
            "too few to know which version has been read. Build the RDD or DataFrame again and run that; to prevent "
            "this, make the map repeatable, or checkpoint its output."
        )


def true_replicas(replicas: Sequence[Sequence[Manifest]], chosen: Sequence[Digest]) -> list[list[Manifest]]:
    """Of each split's replicas, those that have its chosen version."""
    return [[each for each in manifests if each.version == version] for manifests, version in zip(replicas, chosen)]
