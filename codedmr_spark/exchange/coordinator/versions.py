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
"""

from collections.abc import Iterable, Sequence

from codedmr_spark.exchange.messages import Digest, Manifest, VersionChoice


def by_split(manifests: Iterable[Manifest], splits: int) -> list[list[Manifest]]:
    """Each split's finished replicas, by turn."""
    replicas: list[list[Manifest]] = [[] for _ in range(splits)]
    for manifest in sorted(manifests, key=lambda manifest: manifest.turn):
        if manifest.sizes:
            replicas[manifest.split].append(manifest)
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


def true_replicas(replicas: Sequence[Sequence[Manifest]], chosen: Sequence[Digest]) -> list[list[Manifest]]:
    """Of each split's replicas, those that have its chosen version."""
    return [[each for each in manifests if each.version == version] for manifests, version in zip(replicas, chosen)]
