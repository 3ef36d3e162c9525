"""Which replica is the truth, when a map does not repeat.

All reducers of a job must read one version of each split. They read the pinned version while any replica has it, and
otherwise that of the lowest turn. Spark numbers stages in order, and gives a map a new stage only after every job
that used the old one has ended. When a pinned version is lost, the pin moves on, and every stage that may have read
the old version is doomed for good. So is the stage that finds the loss, unless the map ran again in a later stage than
any reader's, which shows that this is a new job.
"""

from collections.abc import Iterable, Sequence

from codedmr_spark.exchange.messages import Manifest, VersionChoice


def by_split(manifests: Iterable[Manifest], splits: int) -> list[list[Manifest]]:
    """Each split's finished replicas, by turn."""
    replicas: list[list[Manifest]] = [[] for _ in range(splits)]
    for manifest in sorted(manifests, key=lambda manifest: manifest.turn):
        if manifest.sizes:
            replicas[manifest.split].append(manifest)
    return replicas


def latest(pins: Iterable[VersionChoice | None]) -> VersionChoice | None:
    return max(filter(None, pins), key=lambda pin: (pin.reader, pin.doomed or 0), default=None)


def is_doomed(pin: VersionChoice, stage: int) -> bool:
    return pin.doomed is not None and stage <= pin.doomed


def choose(pin: VersionChoice | None, replicas: Sequence[Sequence[Manifest]], stage: int) -> VersionChoice:
    """The pin for a reader in `stage`, which must fail if that pin dooms it."""
    offered = [[manifest.version for manifest in manifests] for manifests in replicas]
    if pin is None:
        return VersionChoice([versions[0] for versions in offered], stage, None)
    if is_doomed(pin, stage):
        return pin
    chosen = [old if old in versions else versions[0] for old, versions in zip(pin.versions, offered)]
    reader = max(pin.reader, stage)
    if chosen == pin.versions:
        return VersionChoice(chosen, reader, pin.doomed)
    mapped_in = max(manifest.stage for manifests in replicas for manifest in manifests)
    return VersionChoice(chosen, reader, pin.reader if mapped_in > pin.reader else reader)
