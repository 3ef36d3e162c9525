"""Hypothesis strategies that several tests use."""

from hypothesis import strategies as st


def mutations(data):
    """A strategy for `data` with a bit flipped, bytes put in or taken out, or its end cut off."""

    def choices(at, bit, extra):
        flipped = data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
        return st.sampled_from([flipped, data[:at] + extra + data[at:], data[:at] + data[at + len(extra) :], data[:at]])

    parts = st.tuples(st.integers(0, len(data) - 1), st.integers(0, 7), st.binary(min_size=1, max_size=12))
    return parts.flatmap(lambda drawn: choices(*drawn))
