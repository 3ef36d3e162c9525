"""Senders fill links of many kinds, and leave TCP its share. The clock is fake, so each seed gives one outcome."""

import pytest
from simulation.queues import PIECE, Link, Network, RenoFlow

from codedmr_spark.transport.multicast.congestion import CongestionWindow, Delays


def shared(hosts, fanout, mbit, depth, seconds, seed=0, **path):
    """A network whose hosts have so many seconds of the link to send, and the link."""
    link = Link(mbit, depth)
    return Network(seed, hosts, fanout, int(link.rate * seconds / PIECE), shared=link, **path), link


def goodput(network, link):
    return network.payload / network.now / link.rate


@pytest.mark.parametrize(
    ("hosts", "fanout", "mbit", "depth", "seconds", "least", "most_sent"),
    [
        (8, 4, 10, 0.020, 8, 0.87, 1.2),
        (8, 4, 6, 0.020, 10, 0.85, 1.3),
        (8, 4, 10, 0.005, 5, 0.85, 1.5),
        (16, 15, 6, 0.020, 10, 0.8, 1.5),
        (8, 4, 6, 0.300, 10, 0.87, 1.15),
        (4, 2, 100, 0.020, 1.5, 0.9, 1.1),
    ],
)
def test_senders_fill_a_shared_link_without_flooding_its_queue(hosts, fanout, mbit, depth, seconds, least, most_sent):
    network, link = shared(hosts, fanout, mbit, depth, seconds)
    assert goodput(network.run(), link) > least
    assert network.sent < most_sent * network.payload


@pytest.mark.parametrize(("loss", "least"), [(0.01, 0.87), (0.1, 0.65)])
def test_random_loss_costs_little_more_than_its_repairs(loss, least):
    network, link = shared(4, 2, 25, 0.020, 3, loss=loss)
    assert goodput(network.run(), link) > least


@pytest.mark.parametrize("delays", [{0: 0.02}, dict.fromkeys(range(4), 0.01)], ids=["one far host", "all far"])
def test_distance_is_not_taken_for_a_queue(delays):
    network, link = shared(4, 2, 25, 0.020, 5, delays=delays)
    assert goodput(network.run(), link) > 0.82


@pytest.mark.parametrize("depth", [0.020, 0.100])
def test_long_path_is_filled_in_spite_of_random_loss(depth):
    network, link = shared(4, 2, 50, depth, 6, delays=dict.fromkeys(range(4), 0.02), loss=0.005)
    assert goodput(network.run(), link) > 0.75


def test_window_keeps_to_the_smallest_socket_and_the_path():
    def grown(distance):
        window = CongestionWindow()
        window.receivers = 2
        for peer, room in ("small", 100), ("large", 3000):
            window.note_room(peer, room)
        for now in range(200):
            window.delays.answered("small", distance, 0.0)
            window.delays.answered_last("small", distance, 0.0, now)
            window.settled(window.burst, 0, now, now)
        return window.size

    assert grown(0.0) == 50
    assert grown(0.08) > 500


@pytest.mark.parametrize("rates", [[5, 100, 100, 100], [10, 20, 40, 80]], ids=["one slow receiver", "unequal links"])
def test_slowest_receiver_is_kept_busy(rates):
    links = {host: Link(mbit, 0.020) for host, mbit in enumerate(rates)}
    network = Network(0, 4, 2, 600 * rates[0], inbound=links).run()
    assert network.received[0] / network.now / links[0].rate > 0.82


@pytest.mark.parametrize(("hosts", "fanout", "mbit"), [(8, 4, 10), (4, 2, 25)])
def test_neither_the_senders_nor_a_tcp_flow_beside_them_starve(hosts, fanout, mbit):
    network, link = shared(hosts, fanout, mbit, 0.020, 4)
    flow = RenoFlow(network)
    assert goodput(network.run(), link) > 0.5
    assert flow.received / network.now / link.rate > 0.22


def test_time_spent_waiting_for_a_processor_is_no_queue():
    delays = Delays()
    for now, (round_trip, held) in enumerate([(0.001, 0.0), (0.051, 0.05)]):
        delays.answered("peer", round_trip, held)
        delays.answered_last("peer", round_trip, held, now)
    assert not delays.is_queueing


@pytest.mark.parametrize(("idle", "is_queueing"), [(5, True), (600, False)])
def test_path_that_has_grown_longer_is_learnt_afresh_after_a_long_pause(idle, is_queueing):
    window = CongestionWindow()
    window.spend(1, 0.0)
    window.delays.answered("peer", 0.001, 0.0)
    window.resume(idle)
    window.delays.answered("peer", 0.05, 0.0)
    window.delays.answered_last("peer", 0.05, 0.0, idle)
    assert window.delays.is_queueing == is_queueing
