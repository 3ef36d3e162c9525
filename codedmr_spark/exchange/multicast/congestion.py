"""How many pieces a sender may have in flight.

The window grows fast while the path shows no queue, and slowly once it does. It is cut by a loss only if a queue or
the loss's own size points to congestion, so random loss costs just its repairs. Where there is a queue, all the
senders of an exchange together grow about as fast as one TCP flow, which leaves other traffic its share.
"""

import threading
import time
from collections import deque

_SMALLEST, _LARGEST = 2.0, 1024.0
_CUT = 0.7
_QUEUE_SECONDS = 0.010
_DEEP_QUEUE_SECONDS = 0.050
_CALM_SECONDS = 2.0


class Window:
    """A sender's congestion window. `size` is the number of pieces that may be unsettled at once."""

    def __init__(self) -> None:
        self.senders = 1
        """How many senders share the network with this one, itself included."""
        self.size = 12.0
        self._fastest = float("inf")
        self._recent: deque[float] = deque(maxlen=4)
        self._smoothed, self._variation = 0.02, 0.01
        self._cut_at = float("-inf")

    @property
    def burst(self) -> int:
        """Pieces to send before asking for acks: enough to make acks cheap, and two bursts in flight if possible."""
        return int(min(max(self.size / 2, min(self.size, 8)), 44))

    @property
    def patience(self) -> float:
        """How long to wait for acks before asking again."""
        return 1.25 * self._smoothed + 2 * self._variation + 0.002

    def measured(self, round_trip: float, held: float) -> None:
        """Learn from a burst's round trip.

        `held` is the part of it spent waiting for a processor, not in the network.
        """
        if not self._recent:
            self._smoothed, self._variation = round_trip, round_trip / 2
        self._recent.append(max(0.0, round_trip - held))
        self._fastest = min(self._fastest, self._recent[-1])
        self._variation += (abs(round_trip - self._smoothed) - self._variation) / 4
        self._smoothed += (round_trip - self._smoothed) / 8

    def settled(self, count: int, lost: int, sent_at: float, now: float) -> None:
        """Grow or shrink, now that all have answered for a burst of `count` pieces, and lacked `lost`."""
        if sent_at <= self._cut_at:
            return
        # The least of a few samples, since a busy processor delays single acks as a queue would.
        queue = min(self._recent) - self._fastest if self._recent else 0.0
        if lost and (queue > _QUEUE_SECONDS or lost >= max(3, 0.15 * count)):
            smallest = _SMALLEST if queue > _QUEUE_SECONDS else 2 * _SMALLEST
            self.size, self._cut_at = max(smallest, self.size * _CUT), now
            return
        calm = now - self._cut_at > _CALM_SECONDS
        if queue < _QUEUE_SECONDS:
            growth = max(1.0, self.size / 4) if calm else 1.0
        else:
            growth = 1.0 if calm and queue < _DEEP_QUEUE_SECONDS else 0.6 / self.senders
        self.size = min(_LARGEST, self.size + growth * count / self.size)


class Pacer:
    """Holds all that an agent sends to `rate` bytes a second; a rate of 0 is no cap."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.free_at = 0.0
        self._lock = threading.Lock()

    def charge(self, size: int) -> float:
        """Book `size` bytes, and return the seconds until they are paid for."""
        if not self.rate:
            return 0.0
        with self._lock:
            now = time.monotonic()
            self.free_at = max(self.free_at, now - 0.01) + size / self.rate
            return max(0.0, self.free_at - now)
