"""Keep a shuffle's manifests in one place, so that no reducer need carry them.

A reducer names the map tasks whose output Spark has accepted. Spark never gives two tasks one id, so those name one
set of manifests, and the coordinator has usually been told of each while the map ran. If not, one reducer is asked to
fetch them from Spark, and the others wait for that.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from codedmr_spark.transport.messages import PARCELS_A_REQUEST, Manifest, TaskIds

_STRAGGLING = 0.1
"""How long to wait for manifests that may be on their way, in timeouts."""
_MOST_WAITS = 6
"""That wait is repeated while manifests keep coming, or a reducer has been asked for them."""


def task_ids(manifests: Iterable[Manifest]) -> list[TaskIds]:
    """The tasks that made these manifests, in as few ranges as can be."""
    numbered = enumerate(sorted({manifest.task for manifest in manifests}))
    runs = ([task for _, task in run] for _, run in groupby(numbered, lambda pair: pair[1] - pair[0]))
    return [TaskIds(run[0], run[-1] + 1) for run in runs]


def in_batches(manifests: Sequence[Manifest], servers: int) -> Iterator[list[Manifest]]:
    """The manifests, as many at a time as one request may carry."""
    step = max(1, PARCELS_A_REQUEST // servers)
    return (list(manifests[start : start + step]) for start in range(0, len(manifests), step))


class KnownManifests:
    """All that this agent has been told of, by their tasks."""

    def __init__(self) -> None:
        self._by_task: dict[int, Manifest] = {}
        self._by_split: dict[int, Manifest] = {}
        self._asked_for: Sequence[TaskIds] = ()
        self._changed = threading.Condition()

    def add(self, manifests: Iterable[Manifest]) -> list[Manifest]:
        """Keep the manifests, and return them as they are kept: equal replicas share their lists."""
        kept = []
        with self._changed:
            for each in manifests:
                twin = self._by_split.setdefault(each.split, each) if each.sizes else each
                is_alike = twin.digests == each.digests
                kept.append(each._replace(sizes=twin.sizes, digests=twin.digests) if is_alike else each)
                self._by_task[each.task] = kept[-1]
            self._changed.notify_all()
        return kept

    def find(self, tasks: Sequence[TaskIds], timeout: float) -> list[Manifest] | None:
        """The manifests of these tasks, or None if the caller must bring them. It waits for less than `timeout`."""

        def ids() -> Iterator[int]:
            return (task for run in tasks for task in range(*run))

        unknown = ids()
        first_unknown = next(unknown, None)

        def are_known() -> bool:
            nonlocal first_unknown
            while first_unknown in self._by_task:
                first_unknown = next(unknown, None)
            return first_unknown is None

        with self._changed:
            for _ in range(_MOST_WAITS):
                known_before = len(self._by_task)
                if self._changed.wait_for(are_known, _STRAGGLING * timeout):
                    return [self._by_task[task] for task in ids()]
                if len(self._by_task) == known_before and tasks != self._asked_for:
                    break
            self._asked_for = tasks
            return None
