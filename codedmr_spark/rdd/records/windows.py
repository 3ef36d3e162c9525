"""When a map's buffered records are pickled.

Spark's `groupByKey` holds a split's values until the split ends or the memory is full. So a map may yield a list and
fill it afterwards, and such a value must not be pickled sooner.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from codedmr_spark.rdd.records.garbage import note_buffered
from codedmr_spark.records.chunks import Chunk, encode, encode_if_immutable


class Window(NamedTuple):
    """Records that were buffered together, as a chunk for each partition, and their weight in all."""

    chunks: deque[tuple[int, Chunk]]
    weight: int

    def frames(self) -> Iterator[tuple[int, bytes]]:
        """Empty the window into frames."""
        while self.chunks:
            partition, chunk = self.chunks.popleft()
            yield partition, encode(chunk)

    def immutable_frames(self) -> Iterator[tuple[int, bytes]]:
        """As `frames`, but stop before the first chunk whose values could change."""
        while self.chunks and (frame := encode_if_immutable(self.chunks[0][1])):
            yield self.chunks.popleft()[0], frame


def once_settled(windows: Iterable[Window], limit: int) -> Iterator[tuple[int, bytes]]:
    """The windows' frames, in order. From the first value that could change, they wait until they outweigh `limit`."""
    waiting: deque[Window] = deque()
    weight = 0
    for window in windows:
        if not waiting:
            yield from window.immutable_frames()
        if window.chunks:
            waiting.append(window)
            weight += window.weight
            while weight > limit and len(waiting) > 1:
                weight -= waiting[0].weight
                yield from waiting.popleft().frames()
            note_buffered(weight)
    for window in waiting:
        yield from window.frames()
