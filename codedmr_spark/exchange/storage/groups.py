"""One group's order, joined to the parcels on this server's disk."""

from codedmr_spark.exchange.messages import GroupOrder, Malformed
from codedmr_spark.exchange.storage.store import Demand, ShuffleStore
from codedmr_spark.scheme.coding import Code


class GroupMember:
    """A server's part in a group: the message that it sends, and those that it decodes."""

    def __init__(self, shelf: ShuffleStore, order: GroupOrder, server: int) -> None:
        if server not in order.members or not 2 <= len(order.members) == len(order.wants):
            raise Malformed("the order is not for a group of this server")
        self.me = order.members.index(server)
        self._demands = [Demand(shelf, parcels) for parcels in order.wants]
        self.demand = self._demands[self.me]
        self.code = Code([demand.size for demand in self._demands])
        self.senders = [member for member in range(len(order.members)) if self.me in self.code.receivers(member)]

    def encode(self, offset: int, size: int) -> bytes:
        return self.code.encode(self.me, offset, size, self._read)

    def decode(self, sender: int, offset: int, chunk: bytes) -> tuple[int, bytes]:
        return self.code.decode(sender, self.me, offset, chunk, self._read)

    def _read(self, member: int, offset: int, size: int) -> bytes:
        return self._demands[member].read(offset, size)
