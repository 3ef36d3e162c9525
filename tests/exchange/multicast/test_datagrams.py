"""Polls and acks are taken only as they were sent, and datagrams fit their path."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.exchange.multicast import datagrams
from codedmr_spark.exchange.multicast.datagrams import SPAN, Ack

from strategies import mutations

KEY = b"k" * 32


@given(st.builds(Ack, *(st.integers(0, 2**bits - 1) for bits in (63, 16, 32, 32, SPAN, 32))), st.data())
def test_polls_and_acks_come_back_as_sent_and_any_change_voids_them(ack, data):
    for value, packed, parser, other in [
        (ack, datagrams.pack_ack(KEY, ack), datagrams.parse_ack, datagrams.parse_poll),
        (ack.burst, datagrams.pack_poll(KEY, ack.tag, ack.burst), datagrams.parse_poll, datagrams.parse_ack),
    ]:
        assert parser(KEY, packed) == value
        assert parser(KEY, data.draw(mutations(packed))) is None
        assert parser(KEY, data.draw(st.binary(max_size=64))) is None
        assert parser(b"another key", packed) is None
        assert other(KEY, packed) is None


def test_ack_with_a_bitmap_beyond_the_span_is_refused():
    assert datagrams.parse_ack(KEY, datagrams.pack_ack(KEY, Ack(1, 1, 1, 1, 1 << SPAN))) is None


@pytest.mark.parametrize("mtu", [576, 1500, 9001, 65536])
def test_datagrams_fill_the_mtu_as_far_as_the_receive_buffer_allows(mtu):
    assert datagrams.piece_size(mtu) + datagrams.HEAD.size == min(mtu - 28, datagrams.MAX_DATAGRAM)
