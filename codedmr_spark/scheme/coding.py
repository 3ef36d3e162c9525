"""XOR coding within one group, with uneven segments.

Members are numbered from 0 within the group. Member k's demand is cut into one segment for each other member.
Member i's message is the XOR of the segments given to it, each padded with zeros. Any range of a message can be
encoded or decoded apart from the rest, so memory does not depend on the group's size.
"""

from collections.abc import Callable, Sequence

import numpy as np

from codedmr_spark.scheme.plan import group_cost

Reader = Callable[[int, int, int], bytes]
"""`read(member, offset, size)` gives a range of that member's demand."""


def message_sizes(demands: Sequence[int]) -> list[int]:
    """Bytes that each member sends: the least total, spread as evenly as the demands allow."""
    left = total = group_cost(demands)
    sizes = [0] * len(demands)
    neediest_first = sorted(range(len(demands)), key=demands.__getitem__, reverse=True)
    for done, member in enumerate(neediest_first):
        sizes[member] = min(total - demands[member], left // (len(demands) - done))
        left -= sizes[member]
    return sizes


class Code:
    """The encoder and decoder of one group, built from the bytes that each member lacks.

    `sizes[i]` is the length of member i's message.
    """

    def __init__(self, demands: Sequence[int]) -> None:
        self.sizes = message_sizes(demands)
        self._segments: list[dict[int, tuple[int, int]]] = [{} for _ in demands]
        for receiver, demand in enumerate(demands):
            start = 0
            for sender, size in enumerate(self.sizes):
                if sender != receiver and (length := min(size, demand - start)):
                    self._segments[sender][receiver] = (start, length)
                    start += length

    def receivers(self, sender: int) -> list[int]:
        """The members that learn something from this sender's message."""
        return list(self._segments[sender])

    def encode(self, sender: int, offset: int, size: int, read: Reader) -> bytearray:
        """Compute `size` bytes of the sender's message, from `offset`, by XOR of the other members' segments."""
        return self._mix(sender, offset, bytearray(size), read, None)

    def decode(self, sender: int, receiver: int, offset: int, chunk: bytearray, read: Reader) -> tuple[int, bytearray]:
        """Recover the receiver's share of `chunk`, which lies at `offset` in the sender's message, in its place.

        Returns an offset in the receiver's demand and the bytes that belong there, which are none if `chunk` lies past
        the end of its segment. `read` is asked only for other members' demands.
        """
        start, length = self._segments[sender][receiver]
        del chunk[max(0, length - offset) :]
        return start + offset, self._mix(sender, offset, chunk, read, receiver)

    def _mix(self, sender: int, offset: int, buffer: bytearray, read: Reader, skipped: int | None) -> bytearray:
        mixed = np.frombuffer(buffer, np.uint8)
        for member, (start, length) in self._segments[sender].items():
            size = min(len(buffer), length - offset)
            if member != skipped and size > 0:
                mixed[:size] ^= np.frombuffer(read(member, start + offset, size), np.uint8)
        return buffer
