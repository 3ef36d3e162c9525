"""Frames are taken only from a client with the secret, and only as they were sent."""

import hmac
import io
import struct
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.transport.encoding import Malformed
from codedmr_spark.transport.rpc import connection as module
from codedmr_spark.transport.rpc.connection import MAX_BODY_BYTES, MAX_PAYLOAD_BYTES, Connection, CutShort

from strategies import mutations

KEY = b"k" * 32
NONCE = b"n" * 16
FRAMES = [(b"a request" * 3, b""), (b"an answer", b"payload"), (b"", b"")]
whole_and_byte_by_byte = pytest.mark.parametrize("step", [1 << 30, 1], ids=["whole", "byte by byte"])


class Tape:
    """A socket that plays back `data`, and moves at most `step` bytes a call."""

    def __init__(self, data, step=1 << 30):
        self.data, self.step, self.position, self.written = data, step, 0, bytearray()

    def recv(self, size):
        part = self.data[self.position : self.position + min(size, self.step)]
        self.position += len(part)
        return bytes(part)

    def makefile(self, _mode, buffering):
        tape = self

        class Raw(io.RawIOBase):
            def readable(self):
                return True

            def readinto(self, buffer):
                part = tape.recv(len(buffer))
                buffer[: len(part)] = part
                return len(part)

        return io.BufferedReader(Raw(), buffering)

    def gettimeout(self):
        return None

    def settimeout(self, _):
        pass

    def send(self, data):
        self.written += data[: self.step]
        return min(len(data), self.step)


@pytest.fixture(scope="class")
def same_nonces():
    with mock.patch.object(module, "os", mock.Mock(urandom=lambda _: NONCE)):
        yield


def spoken(frames, key=KEY, step=1 << 30, nonce=NONCE):
    """All that a client writes."""
    tape = Tape(nonce, step)
    connection = Connection(tape, key, client=True)
    for frame in frames:
        connection.send(*frame)
    assert connection.written == len(tape.written)
    return bytes(tape.written)


def mac(data):
    return hmac.digest(hmac.digest(KEY, NONCE + NONCE, "sha256"), data, "sha256")[:16]


def head(*sizes):
    """The genuine start of a client's first frame."""
    return struct.pack(">II", *sizes) + mac(b"c1#" + struct.pack(">II", *sizes))


def heard(tape):
    """The frames that a server accepts, and the error that ends the connection."""
    frames = []
    try:
        connection = Connection(tape, KEY, client=False)
        while True:
            frames.append(connection.receive())
    except (Malformed, ConnectionResetError) as error:
        return frames, error


@pytest.mark.usefixtures("same_nonces")
class TestFrames:
    @whole_and_byte_by_byte
    def test_frames_come_back_as_sent(self, step):
        assert heard(Tape(spoken(FRAMES, step=step), step))[0] == FRAMES

    @whole_and_byte_by_byte
    @settings(max_examples=500)
    @given(data=st.data())
    def test_altered_stream_yields_no_body_that_was_not_sent(self, step, data):
        stream = spoken(FRAMES)
        altered = data.draw(mutations(stream))
        frames, _ = heard(Tape(altered, step))
        assert [body for body, _ in frames] == [body for body, _ in FRAMES[: len(frames)]]
        assert frames != FRAMES or altered.startswith(stream)

    @whole_and_byte_by_byte
    @given(noise=st.binary(min_size=40, max_size=200))
    def test_nothing_is_read_beyond_a_wrong_proof(self, step, noise):
        for stream in spoken(FRAMES, key=b"other"), spoken(FRAMES, nonce=b"an earlier nonce"), noise:
            frames, error = heard(tape := Tape(stream, step))
            assert (frames, type(error), tape.position) == ([], Malformed, 32)

    def test_frame_cannot_be_replayed_or_reflected(self):
        greeting, stream = spoken([]), spoken(FRAMES[:1])
        frame = stream[len(greeting) :]
        assert heard(Tape(stream + frame))[0] == FRAMES[:1]
        with pytest.raises(Malformed, match="wrong MAC"):
            Connection(Tape(NONCE + frame), KEY, client=True).receive()

    @whole_and_byte_by_byte
    @pytest.mark.parametrize("sizes", [(MAX_BODY_BYTES + 1, 0), (2, MAX_PAYLOAD_BYTES + 1), (2**32 - 1, 2**32 - 1)])
    def test_frame_over_a_limit_is_refused_unread(self, sizes, step):
        start = spoken([]) + head(*sizes)
        _, error = heard(tape := Tape(start + bytes(100), step))
        assert "size limit" in str(error)
        assert tape.position == len(start)

    def test_nothing_is_buffered_on_the_word_of_forged_sizes(self):
        start = spoken([]) + struct.pack(">II", MAX_BODY_BYTES, 0) + bytes(16)
        _, error = heard(tape := Tape(start + bytes(100)))
        assert (str(error), tape.position) == ("a frame has a wrong MAC", len(start))

    def test_frame_that_is_cut_is_told_from_a_connection_that_just_ends(self):
        start, stream = len(spoken([])), spoken(FRAMES[1:2])
        cuts = [at for at in range(start, len(stream) + 1) if isinstance(heard(Tape(stream[:at]))[1], CutShort)]
        assert cuts == list(range(start + 1, len(stream)))

    def test_payload_at_the_limit_passes(self):
        frames = [(b"", bytes(MAX_PAYLOAD_BYTES))]
        assert heard(Tape(spoken(frames)))[0] == frames
