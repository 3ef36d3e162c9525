"""JSON from the network is parsed to exactly the declared shape, or refused."""

import json
from types import UnionType
from typing import get_args, get_origin, get_type_hints

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.transport import messages
from codedmr_spark.transport.agent.service import Agent
from codedmr_spark.transport.messages import Address, AgentConfig, Digest, FileRange, ReadParcel, Request
from codedmr_spark.transport.parsing import Malformed, answer_type, parse, parse_request, request_to_json
from codedmr_spark.transport.rpc.client import parse_answer
from codedmr_spark.transport.rpc.connection import MAX_PAYLOAD_BYTES

DIGEST = "ab" * 16
JUNK = [None, True, -1, 0, 1 << 63, 1.5, "", "x", "../" + DIGEST[3:], DIGEST + "\n", DIGEST.upper(), [], [[]], {}]
REQUESTS = Request.__subclasses__()
SIMPLE = {
    int: st.integers(0, 2**63 - 1),
    float: st.floats(0, allow_infinity=False),
    str: st.text(max_size=3),
    bool: st.booleans(),
    Digest: st.binary(min_size=16, max_size=16).map(bytes.hex),
}


def values_of(shape):
    if shape in SIMPLE:
        return SIMPLE[shape]
    if get_origin(shape) is UnionType:
        return st.none() | values_of(get_args(shape)[0])
    if get_origin(shape) is list:
        return st.lists(values_of(*get_args(shape)), max_size=2)
    return st.builds(shape, *map(values_of, get_type_hints(shape).values()))


def conforms(shape, value):
    if shape is Digest:
        return type(value) is str and len(value) == 32 and set(value) <= set("0123456789abcdef")
    if shape in SIMPLE:
        return type(value) is shape and (shape is not int or 0 <= value < 2**63)
    if get_origin(shape) is UnionType:
        return value is None or conforms(get_args(shape)[0], value)
    if get_origin(shape) is list:
        return type(value) is list and all(conforms(*get_args(shape), item) for item in value)
    fields = get_type_hints(shape).items()
    return type(value) is shape and all(conforms(each, getattr(value, name)) for name, each in fields)


@st.composite
def with_junk(draw, value):
    """`value` with one part replaced, left out or doubled."""
    if not isinstance(value, list) or not value:
        return draw(st.sampled_from(JUNK))
    at = draw(st.integers(0, len(value) - 1))
    middle = draw(st.sampled_from([[], [value[at]] * 2]) | st.sampled_from(JUNK).map(lambda junk: [junk]))
    return [*value[:at], *(middle if draw(st.booleans()) else [draw(with_junk(value[at]))]), *value[at + 1 :]]


def as_sent(request):
    return json.loads(json.dumps(request_to_json(request)))


@pytest.mark.parametrize("kind", REQUESTS, ids=lambda kind: kind.__name__)
@settings(max_examples=60)
@given(data=st.data())
def test_request_is_parsed_to_exactly_its_shape_or_refused(kind, data):
    request = data.draw(values_of(kind))
    assert parse_request(as_sent(request)) == request
    altered = data.draw(with_junk(as_sent(request)))
    try:
        parsed = parse_request(altered)
    except Malformed:
        return
    assert conforms(kind, parsed)
    assert as_sent(parsed) == altered


@pytest.mark.parametrize("junk", [*JUNK, ["Request", 1], ["handle", []], ["__init__"]], ids=repr)
def test_junk_is_no_request_and_no_digest(junk):
    with pytest.raises(Malformed):
        parse_request(junk)
    with pytest.raises(Malformed):
        parse(Digest, junk)


@pytest.mark.parametrize("seconds", ["-1.5", "1e999", "NaN", "Infinity"])
def test_time_that_is_negative_or_not_finite_is_refused(seconds):
    with pytest.raises(Malformed):
        parse_request(json.loads(f'["TimeFetching", 1, ["a", 1], {seconds}]'))


@pytest.mark.parametrize("frame", [*JUNK, [1, 1], [None, 1, 1], "ab"], ids=repr)
def test_frame_that_is_not_an_error_or_an_answer_is_malformed(frame):
    with pytest.raises(Malformed):
        parse_answer(messages.GetMtu, frame, b"")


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
