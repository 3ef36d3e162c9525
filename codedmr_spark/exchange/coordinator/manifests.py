"""Spare the network the manifests that every server's reducers bring to the coordinator.

A server names them by a digest. The coordinator has usually recorded those very ones while the map ran. If not, one
server is asked to send them, and the others wait for that. Only manifests that match the digest are ever used.
"""

import json
import threading
from collections.abc import Callable

from codedmr_spark.exchange.messages import Digest, Manifest, digest_of


def digest_of_all(manifests: list[Manifest]) -> Digest:
    """A name for these manifests, whatever their order."""
    return digest_of(json.dumps(sorted(manifests)).encode())


class KnownManifests:
    """The latest manifests that reducers have brought."""

    def __init__(self) -> None:
        self._digest: Digest | None = None
        self._manifests: list[Manifest] = []
        self._asked_for: Digest | None = None
        self._changed = threading.Condition()

    def add(self, digest: Digest, manifests: list[Manifest]) -> None:
        """Keep the manifests whose digest this is, in the place of any others."""
        with self._changed:
            self._digest, self._manifests, self._asked_for = digest, manifests, None
            self._changed.notify_all()

    def find(self, digest: Digest, recorded: Callable[[], list[Manifest]], patience: float) -> list[Manifest] | None:
        """The manifests with this digest, which may be those `recorded`. None if the caller must send them.

        If another caller has been told so, this one waits for them, for up to `patience` seconds.
        """
        with self._changed:
            if digest == self._asked_for:
                self._changed.wait_for(lambda: digest != self._asked_for, patience)
            elif digest != self._digest:
                if digest_of_all(manifests := recorded()) == digest:
                    self._digest, self._manifests = digest, manifests
                else:
                    self._asked_for = digest
            return self._manifests if digest == self._digest else None
