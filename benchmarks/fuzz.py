"""Fuzz a parser with atheris, which is no dependency of ours: `pip install atheris`. Nothing touches the network.

    python benchmarks/fuzz.py frames [--seconds 15] [--findings FOLDER]

A parser may refuse its input with its own error. Any other error, or taking what is not genuine, is a finding: the run
stops and saves the input, which `--replay FILE` runs again. A fuzzer cannot guess a MAC or a digest, so each target
also seals its input with the true key, and so reaches the code behind the check.
"""

import argparse
import hashlib
import hmac
import io
import struct
import sys
import tempfile
from contextlib import nullcontext, suppress
from pathlib import Path
from types import UnionType
from typing import get_args, get_origin, get_type_hints

import atheris

with atheris.instrument_imports(include=["codedmr_spark"], enable_loader_override=False):
    from codedmr_spark.errors import SettingsError
    from codedmr_spark.streaming.arguments import parse_arguments
    from codedmr_spark.transport.encoding import Malformed, answer_type, decode_request, encode
    from codedmr_spark.transport.messages import Digest, ParcelRef, Request, digest_of
    from codedmr_spark.transport.multicast import datagrams
    from codedmr_spark.transport.multicast.repair import Incoming
    from codedmr_spark.transport.rpc.client import parse_answer
    from codedmr_spark.transport.rpc.connection import Connection, Handshake
    from codedmr_spark.transport.storage.checks import Damaged, check_parcel, checked_index
    from codedmr_spark.transport.storage.parcels import ENTRY, HEADER, Index

KEY, NONCE = b"k" * 32, b"n" * 16
REQUESTS = Request.__subclasses__()


def mac(key: bytes, data: bytes, size: int = 32) -> bytes:
    return hmac.digest(key, data, "sha256")[:size]


class Tape:
    """A socket that plays back bytes, a few at a time."""

    def __init__(self, data: bytes) -> None:
        self._data = io.BytesIO(data)

    def recv(self, size: int) -> bytes:
        return self._data.read(min(size, 19))

    def makefile(self, _mode: str, buffering: int) -> nullcontext[io.BytesIO]:
        return nullcontext(self._data)

    def gettimeout(self) -> None:
        return None

    def settimeout(self, _: float | None) -> None:
        pass


def frames(data: bytes) -> None:
    """The input as a whole stream, as what follows genuine sizes, and as a genuine frame's body."""
    key = mac(KEY, NONCE + NONCE)
    handshake = Handshake(NONCE, NONCE + mac(key, b"proof", 16))

    def receive(stream: bytes) -> tuple[object, bytes] | None:
        with suppress(Malformed, ConnectionResetError):
            return Connection(Tape(stream), KEY, client=False, handshake=handshake).receive()
        return None

    def head(sizes: bytes) -> bytes:
        return sizes + mac(key, b"c1#" + sizes, 16)

    with suppress(Malformed):
        Connection(Tape(b""), KEY, client=False, handshake=Handshake(NONCE, data[:32]))
        raise AssertionError("a forged proof was taken")
    assert receive(data) is None
    assert receive(head(data[:8]) + data[8:]) is None
    if frame := receive(head(struct.pack(">II", len(data), 0)) + data + mac(key, b"c1:" + data, 16)):
        for kind in REQUESTS:
            with suppress(Malformed):
                parse_answer(kind, *frame)


def requests(data: bytes) -> None:
    """A request that is taken can be passed on unchanged."""
    try:
        request = decode_request(data)
    except Malformed:
        return
    assert decode_request(encode(request)) == request


def take_batch(batch: list[bytes]) -> int:
    """Give a batch to a receiver as the loop does, and return how many runs were genuine."""
    slots = memoryview(b"".join(each[: datagrams.SLOT].ljust(datagrams.SLOT, b"?") for each in batch))
    runs = list(datagrams.runs(slots, [min(len(each), datagrams.SLOT) for each in batch]))
    assert sum(run.length for run in runs) == len(batch)
    incoming, genuine = Incoming(0, 0, 20, 8, lambda *_: None), 0
    for run in runs:
        if pieces := datagrams.parse_run(KEY, slots, run):
            incoming.add(run.first, pieces)
            genuine += 1
    assert datagrams.parse_ack(KEY, datagrams.pack_ack(KEY, incoming.ack(1))) == incoming.ack(1)
    return genuine


def datagram(data: bytes) -> None:
    """The input as a datagram, as a batch of them with `|` between, and as the bodies of genuine ones of each kind."""

    def sealed(kind: bytes, text: bytes) -> bytes:
        return datagrams._seal(KEY, kind, text[: datagrams.HEAD.size], text[datagrams.HEAD.size :])

    batch = data.split(b"|")
    assert not take_batch(batch)
    take_batch([sealed(b"data", each) for each in batch])
    for kind, parser, pack in [
        (b"poll", datagrams.parse_poll, datagrams.pack_poll),
        (b"ack", datagrams.parse_ack, datagrams.pack_ack),
    ]:
        assert parser(KEY, data) is None
        if parsed := parser(KEY, sealed(kind, data)):
            assert parser(KEY, pack(KEY, parsed)) == parsed


def parcels(data: bytes) -> None:
    """The input as a parcel, named by whatever it has for an index. If it passes, a reducer can read every block."""
    split, server, count = HEADER.unpack(data[: HEADER.size].ljust(HEADER.size, b"\0"))
    index = Index(split, server, range(count))
    name = digest_of(data[: index.size])
    try:
        check_parcel(io.BytesIO(data), ParcelRef(name, len(data)))
    except Damaged:
        return
    head, end = checked_index(index, name, data[: index.size]), index.size
    for partition in index.owned:
        [(offset, size, digest)] = index.blocks(head, [partition])
        assert offset == end
        assert not size or hashlib.sha256(data[offset : offset + size]).digest().startswith(digest)
        end += size
    assert end == len(data)


def arguments(data: bytes) -> None:
    """The input as a command line, whose words cannot hold a NUL. The job's runner takes the count with `int`."""
    with suppress(SettingsError):
        parsed = parse_arguments([word.decode(errors="surrogateescape") for word in data.split(b"\0")])
        assert parsed.wants_help or int(parsed.options.get("numReduceTasks", "1")) >= 0


def example(shape: object) -> object:
    """Some value of a declared type."""
    simple = {int: 1, float: 1.5, str: "a", bytes: b"a", bool: True, Digest: "ab" * 16, type(None): None, None: None}
    if shape in simple:
        return simple[shape]
    if get_origin(shape) in (UnionType, list):
        inner = example(get_args(shape)[0])
        return [inner] if get_origin(shape) is list else inner
    parts = get_args(shape) if get_origin(shape) is tuple else get_type_hints(shape).values()
    return [example(each) for each in parts]


def seeds(target: str) -> list[bytes]:
    """Good inputs, for the fuzzer to start from."""
    entry = ENTRY.pack(5, hashlib.sha256(b"block").digest())
    job = "-D a=b -files x -input i j -output o -mapper cat -file cat -cmdenv A=b -numReduceTasks 2"
    return {
        "frames": [encode([None, example(answer_type(kind))]) for kind in REQUESTS],
        "requests": [encode([kind.__name__, *example(kind)]) for kind in REQUESTS],
        "datagrams": [bytes(22), bytes(30), b"|".join(datagrams.HEAD.pack(0, n) + bytes(8) for n in (1, 0, 1, 2))],
        "parcels": [HEADER.pack(0, 0, 3) + entry + bytes(ENTRY.size) + entry + b"block" * 2],
        "arguments": [job.replace(" ", "\0").encode()],
    }[target]


TARGETS = {"frames": frames, "requests": requests, "datagrams": datagram, "parcels": parcels, "arguments": arguments}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=15)
    parser.add_argument("--findings", help="a folder for the corpus and what is found; by default a new one")
    parser.add_argument("--replay", metavar="FILE", help="run one saved input")
    options = parser.parse_args()
    if options.replay:
        TARGETS[options.target](Path(options.replay).read_bytes())
        return
    corpus = Path(options.findings or tempfile.mkdtemp(prefix="fuzz-"), options.target)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(options.target)):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={options.seconds}", f"-artifact_prefix={corpus}-", "-timeout=5", "-max_len=10000"]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], TARGETS[options.target])
    atheris.Fuzz()


if __name__ == "__main__":
    main()
