"""The driver's say on which output of a split counts.

Reducers read the first replica whose task Spark's driver has accepted. When that is lost, Spark runs it again, and
reports the new run here before any reducer can hear of it:

    the new run                            what follows
    has the routing of all earlier ones    nothing. Each reducer gets the same keys from either, as on Spark
    has another                            all that was derived from the shuffle is taken back, and is computed again.
                                           A job that has already returned some of it fails

So no result holds parts of two runs that route differently, whichever servers are lost.
"""

from codedmr_spark.shuffle.tasks.metrics import MapRun


class Versions:
    """The routings that one shuffle's splits have had."""

    def __init__(self) -> None:
        self._first_routing: dict[int, int] = {}
        self._varying: set[int] = set()
        """Spark may ignore a run after it is reported, so a split that has had two routings stays in doubt."""
        self._seen: set[tuple[int, int]] = set()

    def admit(self, run: MapRun) -> bool:
        """Note a run, and return whether what was derived from the shuffle may stay."""
        is_again = (run.split, run.turn) in self._seen
        self._seen.add((run.split, run.turn))
        if run.routing is not None and self._first_routing.setdefault(run.split, run.routing) != run.routing:
            self._varying.add(run.split)
        return not (is_again and run.split in self._varying and run.may_be_read)
