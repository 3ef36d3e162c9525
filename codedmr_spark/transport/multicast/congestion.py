"""How much a sender may send in a round trip, and when.

A sender spreads its window evenly over a round trip. Where many senders share a shallow queue, each one's window is a
piece or two, and a poll for so few would fill the link with acks. So a burst may be longer than the window, and then
takes several round trips to go out.

    what a burst met              the window
    no queue                      grows, and faster the longer that lasts. Random loss costs just its repairs
    a queue                       grows so that all the senders together take about twice the share of one TCP flow
    a queue and a loss            is cut, once for each round trip. On a long path, only by enough to drain the queue
    a heavy loss at one receiver  is cut too, since a queue may be too shallow to show

A queue is the delay beyond the least that each receiver has shown, so a distant receiver is not taken for a busy one.
The window never outgrows the path and the smallest of the receivers' sockets. `benchmarks/congestion.py` races these
rules against CUBIC.
"""

import threading
import time
from collections import deque

# In pieces. What is "of all" is shared among the senders.
_FIRST_OF_ALL = 32.0  # About three of TCP's first windows.
_SMALLEST_OF_ALL, _SMALLEST = 7.0, 2.0  # 20 ms of a 6 Mbit/s link hold ten pieces. TCP's least window is two.
_LARGEST = 1024.0  # With the burst that is going out, it stays within the span of an ack.
_BURST_FOR_EACH_ANSWER, _LONGEST_FOR_ANSWERS = 3, 44  # Keeps acks near 2% of the bytes. One call sends 44 pieces.
_LONGEST_BURST = 352  # Makes a poll's cost small beside its burst's, on a link that is quicker than the processor.
_GROWTH_OF_ALL, _IDLE_GROWTH_OF_ALL = 0.9, 0.3  # In a round trip. The first gives twice a TCP flow's share.

# As shares of the window, or of a burst.
_SLOW_GROWTH, _FAST_GROWTH, _ACCELERATION = 0.03, 0.25, 1.5  # A queue of 5 ms bears the overshoot of the fastest.
_CUT, _GENTLE_CUT = 0.7, 0.85  # CUBIC's cut, and half of it.
_HEAVY_LOSS = 0.25  # Beyond any random loss that a working network has.
_OVERLOAD_DIVISOR = 16  # Lets 16 senders share a queue that holds one's least window.
_PACING_GAIN = 1.25  # As Linux's TCP has it, nearly.
_LEAST_WEIGHT, _MOST_WEIGHT, _LATEST_WEIGHT = 0.15, 0.5, 0.1  # Of a new round trip: enough to follow, and not to swing.
_NEARLY_FULL = 0.7  # Of the deepest queue seen.
_JITTER = 0.25  # Of a path's round trip. So much delay comes of bursts that meet, with the link still idle at times.

# In seconds.
_SHORTEST_SLICE, _LONGEST_SLICE, _CATCH_UP_SECONDS = 0.002, 0.008, 0.004  # The loop naps for 2 ms, and wakes late.
_FIRST_ROUND_TRIP, _SHORTEST_ROUND_TRIP = 0.020, 0.002  # A guess that is safe on a LAN, and that nap.
_LEAST_QUEUE_SECONDS, _QUEUE_SECONDS = 0.001, 0.010  # Less is noise, and more is a queue on any LAN.
_DEEP_QUEUE_SECONDS = 0.050  # More would only delay control.
_RECENT_SECONDS, _CALM_SECONDS, _MEMORY_SECONDS = 0.040, 2.0, 60.0  # How long a queue, a window and a path stay known.
_DOUBLING_SECONDS = 0.040  # On a path this long a new window doubles in each round trip, as in TCP's slow start.


class Delays:
    """What round trips say of the paths to a sender's receivers. All are in seconds."""

    def __init__(self) -> None:
        self.queue = 0.0
        """The time that a datagram now spends in queues."""
        self.round_trip = 0.0
        """The latest round trip through the network, with that queue."""
        self.distance = 0.0
        """That round trip with no queue."""
        self._least: dict[object, float] = {}
        self._recent: deque[tuple[float, float]] = deque(maxlen=4)
        self._deepest = 0.0
        self._smoothed, self._variation = 0.02, 0.01

    @property
    def patience(self) -> float:
        """How long to wait for acks before asking again."""
        return 1.25 * self._smoothed + 2 * self._variation + 0.002

    @property
    def is_queueing(self) -> bool:
        """Whether the queue is long enough to explain a loss. Where none was ever long, a short one may be full."""
        near = min(max(self._deepest * _NEARLY_FULL, _LEAST_QUEUE_SECONDS), _QUEUE_SECONDS)
        return self.queue > max(near, _JITTER * self.distance)

    def answered(self, peer: object, round_trip: float, held: float) -> None:
        """Learn from any ack. `held` is the part of its round trip spent waiting for a processor."""
        self._least[peer] = min(self._least.get(peer, round_trip), max(0.0, round_trip - held))

    def answered_last(self, peer: object, round_trip: float, held: float, now: float) -> None:
        """Learn from the ack that settled a burst, which `answered` has seen."""
        if not self._recent:
            self._smoothed, self._variation = round_trip, round_trip / 2
        self._variation += (abs(round_trip - self._smoothed) - self._variation) / 4
        self._smoothed += (round_trip - self._smoothed) / 8
        self._recent.append((now, max(0.0, round_trip - held - self._least[peer])))
        # The least of a few samples, since a busy processor delays single acks as a queue would.
        self.queue = min([queue for at, queue in self._recent if now - at < _RECENT_SECONDS])
        self.distance = self._least[peer]
        self.round_trip = self.distance + self.queue
        self._deepest = max(self._deepest, self.queue)


class CongestionWindow:
    """A sender's congestion window. `size` is the number of pieces that it may send in a round trip."""

    def __init__(self) -> None:
        self.senders = 1
        """How many senders share the network with this one, itself included."""
        self.receivers = 1
        """How many answer a poll."""
        self.delays = Delays()
        self.size = _FIRST_OF_ALL
        self.free_at = float("-inf")
        """When the next slice of a burst may go."""
        self._round_trip = _FIRST_ROUND_TRIP
        """It follows the path's slowly, since acks may be many round trips apart."""
        self._growth, self._is_starting = _FAST_GROWTH, True
        self._cut_at = float("-inf")
        self._rooms: dict[object, int] = {}
        self._room = _LARGEST
        """The pieces that the smallest socket among the receivers can hold."""

    @property
    def burst(self) -> int:
        """Pieces to send before asking for acks: enough to make those cheap, if so many go in half a second."""
        cheap = min(_BURST_FOR_EACH_ANSWER * (self.receivers + 1), self.rate / 2, _LONGEST_FOR_ANSWERS)
        return int(min(max(self.size / 2, cheap, _SMALLEST), _LONGEST_BURST))

    @property
    def most_in_flight(self) -> float:
        """The most pieces that may be unsettled: the burst that is going out, and the window or one more burst."""
        return self.burst + max(self.size, self.burst)

    @property
    def rate(self) -> float:
        """Pieces a second. It is a little above the window's own, so that acks clock a large window.

        It leans to the latest round trip, which damps the swings of a queue that senders hear of late.
        """
        latest = min(self.delays.round_trip, 3 * self._round_trip)
        return _PACING_GAIN * self.size / (self._round_trip + _LATEST_WEIGHT * (latest - self._round_trip))

    def note_room(self, peer: object, pieces: int) -> None:
        """Learn how many pieces a receiver's socket holds."""
        if self._rooms.get(peer) != pieces:
            self._rooms[peer] = pieces
            self._room = min(self._rooms.values())

    def resume(self, now: float) -> None:
        """Start afresh if nothing has been sent for a while, since others may have taken the link, or left it."""
        if now - self.free_at > _MEMORY_SECONDS:
            self.delays = Delays()
        if now - self.free_at > _CALM_SECONDS:
            self.size, self._round_trip, self._growth = _FIRST_OF_ALL / self.senders, _FIRST_ROUND_TRIP, _FAST_GROWTH
            self._is_starting = True

    def allowance(self, now: float) -> int:
        """How many pieces may go at once now. Longer slices cost less processor time, and a long queue bears them."""
        seconds = min(max(self.delays.queue / 4, _SHORTEST_SLICE), _LONGEST_SLICE)
        return 0 if now < self.free_at else max(1, int(self.rate * (seconds + self._lateness(now))))

    def spend(self, pieces: int, now: float) -> None:
        """Book pieces that go now. A sender that was woken late makes up for some of that."""
        self.free_at = now - self._lateness(now) + pieces / self.rate

    def _lateness(self, now: float) -> float:
        return min(now - self.free_at, max(_CATCH_UP_SECONDS, (self._round_trip - self.delays.distance) / 2))

    def settled(self, count: int, lost: int, sent_at: float, now: float) -> None:
        """Grow or shrink, now that all have answered for a burst of `count` pieces, and one lacked `lost` of them."""
        share = min(1.0, count / self.burst)
        weight = share * min(max(self.size / self.burst / 4, _LEAST_WEIGHT), _MOST_WEIGHT)
        self._round_trip += (max(self.delays.round_trip, _SHORTEST_ROUND_TRIP) - self._round_trip) * weight
        is_congested = lost >= (1 if self.delays.is_queueing else max(3, _HEAVY_LOSS * count))
        if is_congested or self.delays.is_queueing:
            self._growth, self._is_starting = _SLOW_GROWTH, False
        if sent_at <= self._cut_at:
            return
        if is_congested:
            self._cut(count, lost, now)
        else:
            self._grow(count / self.size, share, lost, now)

    def _cut(self, count: int, lost: int, now: float) -> None:
        # Long bursts overlap, so one overflow of the queue hits many senders. Together they must not empty it.
        cut = max(_CUT, _GENTLE_CUT**lost) if self.size < self.burst else _CUT
        if self.delays.is_queueing and lost < _HEAVY_LOSS * count:  # The loss may be random, and the queue short.
            cut = max(cut, min(self.delays.distance / self.delays.round_trip, _GENTLE_CUT))
        smallest = min(_SMALLEST, _SMALLEST_OF_ALL / self.senders) * (1 if self.delays.is_queueing else 2)
        if lost > max(2, count / 2):  # No random loss is so heavy, and the path may not bear even the smallest.
            smallest /= _OVERLOAD_DIVISOR
        self.size, self._cut_at = max(min(smallest, self.size), self.size * cut), now

    def _grow(self, round_trips: float, share: float, lost: int, now: float) -> None:
        """The burst took so many `round_trips`, and was this `share` of a full one."""
        steps = min(round_trips, share)
        if not self.delays.is_queueing:
            # The second term is the same for every sender in a given time, so those that fell behind catch up.
            evenly = min(_IDLE_GROWTH_OF_ALL / self.senders * round_trips, self.size * _FAST_GROWTH)
            starting = min(1.0, self.delays.distance / _DOUBLING_SECONDS) if self._is_starting else 0.0
            growth = max(self.size * max(self._growth, starting) * steps, evenly)
            if not lost:
                self._growth = min(_FAST_GROWTH, self._growth * _ACCELERATION**steps)
        elif now - self._cut_at > _CALM_SECONDS and self.delays.queue < _DEEP_QUEUE_SECONDS:
            growth = steps / self.senders
        else:
            # A loss cuts one sender's part alone, so to act as one flow each must grow by the square of its part.
            growth = min(_GROWTH_OF_ALL / self.senders**2 * round_trips, 1.0)
        # What is not on the path waits in a receiver's socket, which the group's other senders fill too.
        on_the_path = self.rate * self.delays.distance
        self.size = min(_LARGEST, self.size + growth, max(_SMALLEST, self._room / self.receivers + on_the_path))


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
