"""Choose which replica of each split is the truth, when a map does not repeat.

All reducers of a job must read one version of each split. Each agent keeps the latest choice, and each reducer's
stage moves it on:

    state of a split   moves to    when
    unchosen           chosen      the first reducer asks. The version is that of the lowest turn
    chosen             chosen      a reducer asks, and some replica still has the chosen version
    chosen             rechosen    a reducer asks, and none has it. The version is again that of the lowest turn

    state of a stage   moves to    when
    new                reading     one of its reducers asks
    reading            doomed      a split is rechosen. The stage may have read the old version, so it fails for good
    new                doomed      its own reducer finds the loss, and the map has not run in a later stage than any
                                   reader's. Spark numbers stages in order, and gives a map a new one only after every
                                   job that used the old one has ended, so only a later one shows that the job is new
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
    """The most recent of the choices that agents have kept, if any has one."""
    return max(filter(None, choices), key=lambda choice: (choice.reader, choice.doomed or 0), default=None)


def is_doomed(choice: VersionChoice, stage: int) -> bool:
    """Whether a stage may have read a version that is lost, and so must fail."""
    return choice.doomed is not None and stage <= choice.doomed


def choose(choice: VersionChoice | None, replicas: Sequence[Sequence[Manifest]], stage: int) -> VersionChoice:
    """The choice that follows from `choice` when a reducer of `stage` asks. The reducer must fail if it is doomed."""
    offered = [[manifest.version for manifest in manifests] for manifests in replicas]
    if choice is None:
        return VersionChoice([versions[0] for versions in offered], stage, None)
    if is_doomed(choice, stage):
        return choice
    chosen = [old if old in versions else versions[0] for old, versions in zip(choice.versions, offered)]
    reader = max(choice.reader, stage)
    if chosen == choice.versions:
        return VersionChoice(chosen, reader, choice.doomed)
    mapped_in = max(manifest.stage for manifests in replicas for manifest in manifests)
    return VersionChoice(chosen, reader, choice.reader if mapped_in > choice.reader else reader)


def true_replicas(replicas: Sequence[Sequence[Manifest]], chosen: Sequence[Digest]) -> list[list[Manifest]]:
    """Of each split's replicas, those that have its chosen version."""
    return [[each for each in manifests if each.version == version] for manifests, version in zip(replicas, chosen)]
