"""Tell coordinators of this server's replicas, without holding up the tasks that made them."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

from codedmr_spark.transport.logs import log_failure, tolerating
from codedmr_spark.transport.messages import Manifest, RecordReplicas, ShuffleSpec
from codedmr_spark.transport.rpc.peers import Peers

_log = logging.getLogger(__name__)

_MOST_AT_ONCE = 8
"""Each call waits behind one from every other agent, and must still end within a timeout."""


class Announcer:
    """Makes one call at a time. Manifests that come meanwhile travel together, so a busy coordinator catches up."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._caller = ThreadPoolExecutor(1, "announce")
        self._waiting: dict[int, list[Manifest]] = {}
        """By shuffle."""
        self._lock = threading.Lock()

    def add(self, spec: ShuffleSpec, manifest: Manifest) -> None:
        """Queue a manifest, and return at once."""
        with self._lock:
            waiting = self._waiting.setdefault(spec.shuffle, [])
            waiting.append(manifest)
            if len(waiting) > 1:
                return
        log_failure(self._caller.submit(self._send, spec), _log, f"shuffle {spec.shuffle}: announcing broke")

    def _send(self, spec: ShuffleSpec) -> None:
        with self._lock:
            manifests = self._waiting.pop(spec.shuffle)
        for start in range(0, len(manifests), _MOST_AT_ONCE):
            request = RecordReplicas(spec.shuffle, manifests[start : start + _MOST_AT_ONCE])
            with tolerating(OSError, _log, f"shuffle {spec.shuffle}: splits were not announced"):
                self._peers.call_coordinator(spec, request)
