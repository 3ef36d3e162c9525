"""Seeded fuzzing of all that is read from the network: frames, requests and datagrams."""

import hmac
import json
import random
import struct
from typing import get_type_hints

import pytest

from codedmr_spark.exchange import messages
from codedmr_spark.exchange.agent.service import Agent, AgentConfig
from codedmr_spark.exchange.messages import Address, Digest, Malformed, parse
from codedmr_spark.exchange.multicast import datagrams
from codedmr_spark.exchange.multicast.datagrams import SPAN, Ack
from codedmr_spark.exchange.rpc import connection
from codedmr_spark.exchange.rpc.connection import MAX_JSON_BYTES, MAX_PAYLOAD_BYTES, Connection

KEY = b"k" * 32
NONCE = b"n" * 16
FRAMES = [(["read", 1, "é" * 5], b""), ([None, None], b"payload"), ([], b"")]
whole_and_byte_by_byte = pytest.mark.parametrize("step", [1 << 30, 1], ids=["whole", "byte by byte"])


class Tape:
    """A socket that plays back `data`, and moves at most `step` bytes a call."""

    def __init__(self, data, step=1 << 30):
        self.data, self.step, self.position, self.written = data, step, 0, bytearray()

    def recv(self, size):
        part = self.data[self.position : self.position + min(size, self.step)]
        self.position += len(part)
        return bytes(part)

    def send(self, data):
        self.written += data[: self.step]
        return min(len(data), self.step)


@pytest.fixture
def same_nonces(monkeypatch):
    monkeypatch.setattr(connection.os, "urandom", lambda _: NONCE)


def spoken(frames, key=KEY, step=1 << 30, nonce=NONCE):
    """All that a client writes."""
    tape = Tape(nonce, step)
    connection = Connection(tape, key, client=True)
    for frame in frames:
        connection.send(*frame)
    assert connection.written == len(tape.written)
    return bytes(tape.written)


def heard(tape):
    """The frames that a server accepts, and the error that ends the connection."""
    frames = []
    try:
        connection = Connection(tape, KEY, client=False)
        while True:
            frames.append(connection.receive())
    except (Malformed, ConnectionResetError) as error:
        return frames, error


def mutated(chance, data):
    at, span = chance.randrange(len(data)), chance.randint(1, 12)
    return chance.choice(
        [
            data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :],
            data[:at] + chance.randbytes(span) + data[at:],
            data[:at] + data[at + span :],
            data[:at],
        ]
    )


@pytest.mark.usefixtures("same_nonces")
class TestFrames:
    @whole_and_byte_by_byte
    def test_frames_come_back_as_sent(self, step):
        assert heard(Tape(spoken(FRAMES, step=step), step))[0] == FRAMES

    @whole_and_byte_by_byte
    def test_altered_stream_yields_no_body_that_was_not_sent(self, step):
        chance, stream = random.Random(1), spoken(FRAMES)
        for _ in range(2000):
            altered = mutated(chance, stream)
            frames, _ = heard(Tape(altered, step))
            assert [body for body, _ in frames] == [body for body, _ in FRAMES[: len(frames)]]
            assert frames != FRAMES or altered.startswith(stream)

    @whole_and_byte_by_byte
    def test_nothing_is_read_beyond_a_wrong_proof(self, step):
        chance = random.Random(2)
        strangers = [spoken(FRAMES, key=b"other"), spoken(FRAMES, nonce=b"an earlier nonce")]
        for stream in [*strangers, *(chance.randbytes(200) for _ in range(200))]:
            frames, error = heard(tape := Tape(stream, step))
            assert (frames, type(error), tape.position) == ([], Malformed, 32)

    def test_frame_cannot_be_replayed_or_reflected(self):
        greeting, stream = spoken([]), spoken(FRAMES[:1])
        frame = stream[len(greeting) :]
        assert heard(Tape(stream + frame))[0] == FRAMES[:1]
        with pytest.raises(Malformed, match="wrong MAC"):
            Connection(Tape(NONCE + frame), KEY, client=True).receive()

    @whole_and_byte_by_byte
    @pytest.mark.parametrize("sizes", [(MAX_JSON_BYTES + 1, 0), (2, MAX_PAYLOAD_BYTES + 1), (2**32 - 1, 2**32 - 1)])
    def test_frame_over_a_limit_is_refused_unread(self, sizes, step):
        start = spoken([]) + struct.pack(">II", *sizes)
        _, error = heard(tape := Tape(start + bytes(100), step))
        assert "size limit" in str(error)
        assert tape.position == len(start)

    def test_payload_at_the_limit_passes(self):
        frames = [([], bytes(MAX_PAYLOAD_BYTES))]
        assert heard(Tape(spoken(frames)))[0] == frames

    @pytest.mark.parametrize("text", [b"", b"[1,", b"\xff\xfe\xfd", b"[" * 200_000, b"9" * 5000], ids=range(5))
    def test_genuine_frame_that_is_not_json_is_malformed(self, text):
        head = struct.pack(">II", len(text), 0) + text
        mac = hmac.digest(hmac.digest(KEY, NONCE + NONCE, "sha256"), b"c1:" + head, "sha256")[:16]
        assert "not JSON" in str(heard(Tape(spoken([]) + head + mac))[1])


DIGEST = "ab" * 16
AGENT = Address("127.0.0.1", 1)
EXAMPLES = [
    messages.Spec(1, [AGENT] * 2, "combinatorial", 2, 2, 3, 4, "tcp", messages.Channel(1, 2, 3, 4, 1, True)),
    messages.Manifest(0, 1, 2, AGENT, [5, 0], [DIGEST] * 2, 1.5, 2.5),
    messages.GroupOrder(7, [0, 1], [[messages.Wanted(DIGEST, 9)], []]),
    messages.FetchOrder(messages.Wanted(DIGEST, 9), [AGENT]),
    messages.Pin([DIGEST], 3, None),
    messages.Pin([DIGEST], 3, 2),
]
JUNK = [None, True, -1, 0, 1 << 63, 1.5, "", "x", "../" + DIGEST[3:], DIGEST + "\n", DIGEST.upper(), [], [[]], {}]


def with_junk(chance, value):
    if not isinstance(value, list) or not value or chance.random() < 0.1:
        return chance.choice(JUNK)
    at = chance.randrange(len(value))
    middle = chance.choices([[with_junk(chance, value[at])], [], [value[at]] * 2], [8, 1, 1])[0]
    return [*value[:at], *middle, *value[at + 1 :]]


def conforms(shape, value):
    if hasattr(shape, "_fields"):
        return type(value) is shape and all(map(conforms, get_type_hints(shape).values(), value))
    if getattr(shape, "__origin__", None) is list:
        return type(value) is list and all(conforms(shape.__args__[0], item) for item in value)
    if shape is Digest:
        return type(value) is str and len(value) == 32 and set(value) <= set("0123456789abcdef")
    if shape in (int, int | None):
        return (type(value) is int and 0 <= value < 2**63) or (value is None and shape is not int)
    return type(value) is shape


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: type(example).__name__)
def test_order_is_parsed_to_exactly_its_shape_or_refused(example):
    chance, shape, decoded = random.Random(3), type(example), json.loads(json.dumps(example))
    assert parse(shape, decoded) == example
    refused = 0
    for _ in range(1000):
        altered = with_junk(chance, decoded)
        try:
            parsed = parse(shape, altered)
        except Malformed:
            refused += 1
        else:
            assert conforms(shape, parsed)
            assert json.loads(json.dumps(parsed)) == altered
    assert 500 < refused < 1000


def test_agent_serves_only_well_formed_requests_for_its_own_parcels(tmp_path):
    agent = Agent(AGENT, str(tmp_path), AgentConfig(KEY.hex(), "", [], 0.0, 1.0))
    (tmp_path / "1").mkdir()
    (tmp_path / "1" / DIGEST).write_bytes(b"parcel")
    chance, request = random.Random(4), ["read", 1, DIGEST, 0, 6]
    assert agent.handle(request) == b"parcel"
    others = [["handle", []], ["__init__"], ["read", 1, DIGEST, 0, MAX_PAYLOAD_BYTES + 1], *JUNK]
    for altered in [*others, *(with_junk(chance, request) for _ in range(2000))]:
        if altered != request or type(altered[1]) is bool:
            with pytest.raises(FileNotFoundError if altered == ["read", 0, *request[2:]] else Malformed):
                agent.handle(altered)


def test_polls_and_acks_come_back_as_sent_and_any_change_voids_them():
    chance = random.Random(5)
    for _ in range(2000):
        bits = chance.getrandbits(chance.choice([0, 1, 70, SPAN]))
        ack = Ack(*map(chance.getrandbits, (63, 16, 32, 32)), bits)
        for value, packed, parser, other in [
            (ack, datagrams.pack_ack(KEY, ack), datagrams.parse_ack, datagrams.parse_poll),
            (ack.burst, datagrams.pack_poll(KEY, ack.tag, ack.burst), datagrams.parse_poll, datagrams.parse_ack),
        ]:
            assert parser(KEY, packed) == value
            assert parser(KEY, mutated(chance, packed)) is None
            assert parser(KEY, chance.randbytes(chance.randrange(64))) is None
            assert parser(b"another key", packed) is None
            assert other(KEY, packed) is None


def test_ack_with_a_bitmap_beyond_the_span_is_refused():
    assert datagrams.parse_ack(KEY, datagrams.pack_ack(KEY, Ack(1, 1, 1, 1, 1 << SPAN))) is None


@pytest.mark.parametrize("mtu", [576, 1500, 9001, 65536])
def test_datagrams_fit_the_mtu_and_the_receive_buffer(mtu):
    assert datagrams.piece_size(mtu) + datagrams.HEAD.size <= min(mtu - 28, datagrams.MAX_DATAGRAM)
