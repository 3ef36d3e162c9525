"""Datagrams are taken only as they were sent, and fit their path."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.transport.multicast import datagrams
from codedmr_spark.transport.multicast.datagrams import MAX_DATAGRAM, POLL, SPAN, Ack, Poll

from strategies import mutations, opened_pieces

KEY = b"k" * 32


def pack_data(key, tag, number, piece):
    [datagram] = datagrams.pack_run(key, tag, number, piece, len(piece))
    return datagram


def parse_data(key, datagram):
    pieces = opened_pieces(key, [datagram])
    return pieces and pieces[0]


PARSERS = {parse_data, datagrams.parse_poll, datagrams.parse_ack}


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


@given(
    st.builds(Ack, *map(unsigned, (63, 16, 32, 32, SPAN, 32, 16))),
    st.builds(Poll, unsigned(63), unsigned(32), st.tuples(st.ip_addresses(v=4).map(str), unsigned(16))),
    st.binary(min_size=1, max_size=40),
    st.data(),
)
def test_datagrams_come_back_as_sent_and_any_change_voids_them(ack, poll, piece, data):
    for value, packed, parser in [
        (ack, datagrams.pack_ack(KEY, ack), datagrams.parse_ack),
        (poll, datagrams.pack_poll(KEY, poll), datagrams.parse_poll),
        (piece, pack_data(KEY, poll.tag, poll.burst, piece), parse_data),
    ]:
        assert parser(KEY, packed) == value
        assert parser(KEY, data.draw(mutations(packed))) is None
        assert parser(KEY, data.draw(st.binary(max_size=64))) is None
        assert parser(b"another key", packed) is None
        assert all(other(KEY, packed) is None for other in PARSERS - {parser})


@given(st.binary(min_size=1, max_size=200), st.integers(1, 40), st.data())
def test_batch_gives_the_pieces_that_came_in_their_order(message, piece, data):
    sent = datagrams.pack_run(KEY, 7, 0, message, piece)
    came = data.draw(st.lists(st.sampled_from(range(len(sent))), min_size=1) | st.just(range(len(sent))))
    assert opened_pieces(KEY, [sent[n] for n in came]) == [message[n * piece :][:piece] for n in came]
    assert len(set(map(nonce_of, sent))) == len(sent)


def nonce_of(datagram):
    return datagram[datagrams.HEAD.size : datagrams.HEAD.size + 12]


def test_piece_cannot_be_read_and_no_resend_of_it_has_an_earlier_nonce():
    pieces = [b"a secret record", b"a secret record", b"a damaged piece"]
    sent = [pack_data(KEY, 7, 9, piece) for piece in pieces]
    assert not any(piece[:8] in datagram for piece, datagram in zip(pieces, sent))
    assert len(set(map(nonce_of, sent))) == len(sent)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_agents_that_one_supervisor_forks_share_no_nonce():
    source, sink = os.pipe()
    for _ in range(2):
        if not (child := os.fork()):
            os.write(sink, nonce_of(pack_data(KEY, 7, 9, b"x")))
            os._exit(0)
        os.waitpid(child, 0)
    assert os.read(source, 12) != os.read(source, 12)
    os.close(source), os.close(sink)


def test_tag_and_piece_number_can_be_read_before_the_check():
    assert datagrams.peek(pack_data(KEY, 7, 9, b"x")) == (7, 9)
    assert datagrams.peek(datagrams.pack_poll(KEY, Poll(7, 1, ("127.0.0.1", 1)))) == (7, POLL)
    assert datagrams.peek(bytes(11))[0] < 0


@pytest.mark.parametrize("size", [0, MAX_DATAGRAM - datagrams.OVERHEAD + 1])
def test_piece_that_is_empty_or_too_long_is_refused(size):
    assert parse_data(KEY, datagrams._seal(KEY, b"data", datagrams.HEAD.pack(1, 1), bytes(size))) is None


def test_ack_with_a_bitmap_beyond_the_span_is_refused():
    assert datagrams.parse_ack(KEY, datagrams.pack_ack(KEY, Ack(1, 1, 1, 1, 1 << SPAN))) is None


@pytest.mark.parametrize("mtu", [576, 1500, 9001, 65536])
def test_datagrams_fill_the_mtu_as_far_as_the_receive_buffer_allows(mtu):
    full = pack_data(KEY, 1, 1, piece := bytes(datagrams.piece_size(mtu)))
    assert len(full) == min(mtu - 28, MAX_DATAGRAM)
    assert parse_data(KEY, full) == piece
