"""What arrives from the network is decoded to its declared shape, or refused."""

import math
from typing import get_type_hints

import pytest

from codedmr_spark.transport import messages
from codedmr_spark.transport.agent.service import Agent
from codedmr_spark.transport.encoding import Malformed, answer_type, decode_answer, decode_request, encode
from codedmr_spark.transport.messages import Address, AgentConfig, FileRange, ReadParcel, Request
from codedmr_spark.transport.rpc.connection import MAX_PAYLOAD_BYTES

DIGEST = "ab" * 16
REQUESTS = Request.__subclasses__()
BAD_REQUESTS = [
    *(["ReadParcel", 1, name, 0, 1] for name in ("../" + DIGEST[3:], DIGEST + "\n", DIGEST.upper(), "", 7)),
    *(["ReadParcel", 1, DIGEST, offset, 1] for offset in (-1, 1 << 63, 1.5, None)),
    *(["TimeFetching", 1, ["a", 1], seconds, 1, 0.0] for seconds in (-1.5, math.inf, math.nan)),
    *(["ReadParcel", 1, DIGEST, 0], ["Halt", 1, 1], ["Request", 1], ["handle", []], [], {}),
]


def test_request_arrives_as_it_was_sent():
    for request in ReadParcel(1, DIGEST, 0, 1), messages.TimeFetching(1, Address("a", 1), 1.5, 1, 0.0):
        assert decode_request(encode(request)) == request


@pytest.mark.parametrize("body", BAD_REQUESTS, ids=repr)
def test_request_that_could_name_another_file_or_has_impossible_values_is_refused(body):
    with pytest.raises(Malformed):
        decode_request(encode(body))


@pytest.mark.parametrize(
    "body", [b"", b"\x92\xc0", b"\x92\xa1\xff\xc0", b"\x92\xc0" + b"\x91" * 200_000, encode([None, "x"])], ids=range(5)
)
def test_body_that_is_not_an_error_or_an_answer_is_malformed(body):
    with pytest.raises(Malformed):
        decode_answer(messages.GetMtu, body)


def test_agent_serves_every_request_with_the_answer_that_it_declares():
    handlers = vars(Agent)["handle"].dispatcher.registry
    declared = {kind: answer_type(kind) for kind in REQUESTS}
    declared[ReadParcel] |= FileRange  # which arrives as bytes
    assert {kind: get_type_hints(handlers[kind])["return"] for kind in REQUESTS} == declared


def test_agent_reads_only_bounded_ranges_of_the_shuffle_that_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("codedmr_spark.transport.agent.service.watch_silent_senders", lambda *_: None)
    agent = Agent(Address("127.0.0.1", 1), str(tmp_path), AgentConfig("00", "", [], 0.0, 1.0))
    (tmp_path / "1").mkdir()
    (tmp_path / "1" / DIGEST).write_bytes(b"parcel")
    with (answer := agent.handle(ReadParcel(1, DIGEST, 0, 6))).file as file:
        assert (file.read(), answer.offset, answer.size) == (b"parcel", 0, 6)
    for size in 0, MAX_PAYLOAD_BYTES + 1:
        with pytest.raises(Malformed):
            agent.handle(ReadParcel(1, messages.ZEROS, 0, size))
    with pytest.raises(FileNotFoundError):
        agent.handle(ReadParcel(0, DIGEST, 0, 6))
