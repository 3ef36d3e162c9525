"""Which replica is the truth, when a map does not repeat.

All reducers of a job must read one version of each split. They read the pinned version while any replica has it, and
otherwise that of the lowest turn. Spark numbers stages in order, and gives a map a new stage only after every job
that used the old one has ended. So a pin binds unless the map ran again in a later stage than any reader's, or an
earlier stage has already failed for want of it.
"""

from collections.abc import Iterable, Sequence

from codedmr_spark.exchange.orders import Manifest, Pin


def by_split(manifests: Iterable[Manifest], splits: int) -> list[list[Manifest]]:
    """Each split's finished replicas, by turn."""
    replicas: list[list[Manifest]] = [[] for _ in range(splits)]
    for manifest in sorted(manifests, key=lambda manifest: manifest.turn):
        if manifest.sizes:
            replicas[manifest.split].append(manifest)
    return replicas


def latest(pins: Iterable[Pin | None]) -> Pin | None:
    return max(filter(None, pins), key=lambda pin: (pin.reader, pin.doomed or 0), default=None)


def choose(pin: Pin | None, replicas: Sequence[Sequence[Manifest]], stage: int) -> Pin:
    """The pin for a reader in `stage`. If that stage is its `doomed`, the stage must fail."""
    offered = [[manifest.version for manifest in manifests] for manifests in replicas]
    if pin is None:
        return Pin([versions[0] for versions in offered], stage, None)
    chosen = [old if old in versions else versions[0] for old, versions in zip(pin.versions, offered)]
    mapped_in = max(manifest.stage for manifests in replicas for manifest in manifests)
    released = mapped_in > pin.reader or (pin.doomed is not None and stage > pin.doomed)
    if chosen != pin.versions and not released:
        return Pin(pin.versions, max(pin.reader, stage), stage)
    return Pin(chosen, max(pin.reader, stage), None)
