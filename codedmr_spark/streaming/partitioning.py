"""Hadoop's partitioners, a batch at a time. Each key goes to the reducer that Hadoop would send it to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from codedmr_spark.streaming import javatext
from codedmr_spark.streaming.keyfields import KeyFields
from codedmr_spark.streaming.records import Column, Numbers, Records, content, offsets, transform

_ROW = 4096
_INVERSE_OF_31 = pow(31, -1, 2**32)


@dataclass(frozen=True)
class Partitioner:
    """Sends each key to one of `reducers` partitions by its hash.

    `rule` says which: that of a Text key, of an offset key, of a Java string, or of some fields.
    """

    reducers: int
    rule: Literal["text", "offset", "string"] | KeyFields = "text"

    def divide(self, records: Records) -> Iterator[tuple[int, Records]]:
        """Yield each partition with its records, in their first order. Empty partitions are left out."""
        if self.reducers == 1:
            yield 0, records
            return
        partitions = self.partitions(records.keys).astype(np.min_scalar_type(self.reducers))
        grouped = records.take(np.argsort(partitions, kind="stable"))
        counts = np.bincount(partitions)
        stops = np.cumsum(counts)
        for partition in np.flatnonzero(counts).tolist():
            yield partition, grouped.slice(int(stops[partition] - counts[partition]), int(stops[partition]))

    def partitions(self, keys: Column) -> Numbers:
        """Compute each key's partition: its hash without the sign bit, modulo the number of reducers."""
        return (self._hashes(keys) & 0x7FFFFFFF) % self.reducers

    def _hashes(self, keys: Column) -> Numbers:
        rule = self.rule
        if rule == "offset":
            return np.array([int(key) for key in keys.to_pylist()], np.int64)
        if rule == "string":
            units = transform(keys, lambda key: javatext.decode(key).encode("utf-16-le"))
            return _polynomial(content(units).view("<u2"), offsets(units) // 2, seed=0)
        if isinstance(rule, KeyFields):
            keys = transform(keys, lambda key: rule.selected(javatext.decode(key).encode()))
        return _polynomial(content(keys).view(np.int8), offsets(keys), seed=int(rule == "text"))


def text_hashes(keys: Column) -> Numbers:
    """Hadoop's hash of each whole key."""
    return _polynomial(content(keys).view(np.int8), offsets(keys), seed=1)


def _polynomial(units: Numbers, bounds: Numbers, seed: int) -> Numbers:
    """For each range of units, the 32 bits that `h = 31 * h + unit` leaves, starting from `h = seed`.

    31 has an inverse modulo 2^32. So divide unit i by 31^(i+1), add up each range, and multiply by 31^stop.
    """
    rows = len(units) // _ROW + 1
    terms = np.zeros((rows, _ROW), np.uint32)
    terms.reshape(-1)[: len(units)] = units
    terms *= _powers(_INVERSE_OF_31, _ROW + 1)[1:]
    terms *= _powers(pow(_INVERSE_OF_31, _ROW, 2**32), rows)[:, None]
    lengths = np.diff(bounds)
    sums = np.add.reduceat(terms.reshape(-1), bounds[:-1], dtype=np.uint32)
    sums[lengths == 0] = 0

    low, high = _powers(31, _ROW), _powers(pow(31, _ROW, 2**32), rows)
    hashes: Numbers = sums * low[bounds[1:] % _ROW] * high[bounds[1:] // _ROW]
    if seed:
        hashes += np.uint32(seed) * low[lengths % _ROW] * high[lengths // _ROW]
    return hashes


def _powers(base: int, count: int) -> Numbers:
    factors = np.full(count, base, np.uint32)
    factors[0] = 1
    return np.cumprod(factors, dtype=np.uint32)
