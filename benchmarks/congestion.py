"""Our congestion control beside aioquic's CUBIC, under the same repair protocol: `pip install aioquic`.

    python benchmarks/congestion.py

The links are simulated, on a fake clock, so each seed gives one outcome. Each figure is the mean of three seeds: the
payload's share of the link, and beside it the bytes sent for each byte of payload, or the share of a TCP flow.
"""

import sys
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

from aioquic.quic.congestion.cubic import CubicCongestionControl

from codedmr_spark.transport.multicast.congestion import CongestionWindow

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from simulation.queues import PIECE, Link, Network, RenoFlow

FAR = dict.fromkeys(range(4), 0.02)
# Hosts, receivers of a message, Mbit/s, the queue's seconds, the payload's seconds, and the path.
CASES = {
    "100 Mbit/s": (4, 2, 100, 0.02, 2, {}),
    "100 Mbit/s, 1% loss": (4, 2, 100, 0.02, 2, {"loss": 0.01}),
    "6 Mbit/s, 16 senders, 20 ms queue": (16, 15, 6, 0.02, 10, {}),
    "50 Mbit/s, 80 ms": (4, 2, 50, 0.1, 6, {"delays": FAR}),
    "50 Mbit/s, 80 ms, 0.5% loss": (4, 2, 50, 0.1, 6, {"delays": FAR, "loss": 0.005}),
    "25 Mbit/s, beside TCP": (4, 2, 25, 0.02, 4, {}),
    "50 Mbit/s, 80 ms, beside TCP": (4, 2, 50, 0.1, 6, {"delays": FAR}),
}


class Cubic(CongestionWindow):
    """Our pacing and bursts, with CUBIC's window. It hears of each piece when its burst is settled."""

    def __init__(self) -> None:
        super().__init__()
        self._cubic = CubicCongestionControl(max_datagram_size=PIECE)

    def _grow(self, *_: object) -> None:
        pass

    _cut = _grow

    def settled(self, count: int, lost: int, sent_at: float, now: float) -> None:
        super().settled(count, lost, sent_at, now)
        packet = SimpleNamespace(sent_bytes=PIECE, sent_time=sent_at)
        self._cubic.on_rtt_measurement(now=now, rtt=now - sent_at)
        for _ in range(count):
            self._cubic.on_packet_sent(packet=packet)
        for _ in range(count - lost):
            self._cubic.on_packet_acked(now=now, packet=packet)
        if lost:
            self._cubic.on_packets_lost(now=now, packets=[packet] * lost)
        self.size = self._cubic.congestion_window / PIECE


def figures(name: str, window: type[CongestionWindow], seed: int) -> tuple[float, float]:
    hosts, fanout, mbit, depth, seconds, path = CASES[name]
    link = Link(mbit, depth)
    network = Network(seed, hosts, fanout, int(link.rate * seconds / PIECE), shared=link, window=window, **path)
    flow = RenoFlow(network) if "TCP" in name else None
    capacity = network.run().now * link.rate
    return network.payload / capacity, flow.received / capacity if flow else network.sent / network.payload


if __name__ == "__main__":
    print(f"{'':36}{'ours':24}CUBIC")
    for name in CASES:
        form = "{:.0%}, TCP {:.0%}" if "TCP" in name else "{:.0%}, sends {:.2f}"
        runs = [[figures(name, window, seed) for seed in range(3)] for window in (CongestionWindow, Cubic)]
        print(f"{name:36}" + "".join(form.format(*map(fmean, zip(*each))).ljust(24) for each in runs))
