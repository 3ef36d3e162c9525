"""Hypothesis strategies that several tests use."""

from hypothesis import strategies as st

from codedmr_spark.transport.multicast.datagrams import SLOT, parse_run, runs


def mutations(data):
    """A strategy for `data` with a bit flipped, bytes put in or taken out, or its end cut off."""

    def choices(at, bit, extra):
        flipped = data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
        return st.sampled_from([flipped, data[:at] + extra + data[at:], data[:at] + data[at + len(extra) :], data[:at]])

    parts = st.tuples(st.integers(0, len(data) - 1), st.integers(0, 7), st.binary(min_size=1, max_size=12))
    return parts.flatmap(lambda drawn: choices(*drawn))


def opened_pieces(key, datagrams):
    """The pieces in datagrams that arrive as one batch, or None if any is refused."""
    slots = memoryview(b"".join(each.ljust(SLOT, b"?") for each in datagrams))
    opened = [parse_run(key, slots, run) for run in runs(slots, [*map(len, datagrams)])]
    return None if None in opened else [piece for run in opened for piece in run]
