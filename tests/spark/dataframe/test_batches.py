"""Arrow batches become frames in bounded memory, and the Parquet workload checks what it should."""

import numpy as np
import pyarrow as pa
import pytest

from codedmr_spark import coded, shuffle_report
from codedmr_spark.bench import parquet
from codedmr_spark.records import arrow


def serialised(*columns):
    return pa.record_batch(list(columns), names=[str(n) for n in range(len(columns))]).serialize().to_pybytes()


def test_memory_is_bounded_by_batches_even_if_one_partition_gets_everything():
    batch = serialised(pa.array([bytes(100)] * 10_000), pa.array(np.zeros(10_000, np.int32)))
    given = total = peak = backlog = 0
    before = pa.total_allocated_bytes()

    def batches():
        nonlocal given
        for _ in range(300):
            given += 10_000
            yield batch

    for partition, frame in arrow.by_last_column(batches(), [pa.binary()]):
        assert partition == 0
        total += pa.ipc.read_record_batch(frame, pa.schema([("0", pa.binary())])).num_rows
        peak, backlog = max(peak, pa.total_allocated_bytes() - before), max(backlog, given - total)
    assert total == 3_000_000
    assert peak < 16 * len(batch)
    assert backlog <= 10_000


@pytest.mark.parametrize("kind", [pa.bool_(), pa.int16(), pa.int64(), pa.binary(16), pa.binary()], ids=str)
def test_frames_do_not_depend_on_what_memory_held_before(kind):
    value = True if kind == pa.bool_() else 7 if pa.types.is_integer(kind) else bytes(range(16))
    kinds = [kind, pa.list_(kind), pa.struct([("0", kind)])]
    columns = [
        pa.array([None if n % 5 == 0 else shape(value if n % 3 else None) for n in range(1001)], each)
        for each, shape in zip(kinds, (lambda x: x, lambda x: [x, x], lambda x: {"0": x}))
    ]

    def frames(dirt):
        for size in range(64, 40_000, 64):
            for buffer in [pa.allocate_buffer(size) for _ in range(8)]:
                np.frombuffer(buffer, np.uint8).fill(dirt)
        return list(arrow.in_turn([serialised(*columns)] * 3, kinds, 7, 0))

    assert frames(0) == frames(255)


def test_rows_are_dealt_out_in_turn_across_large_batches():
    batches = [serialised(pa.array(np.arange(start, start + 400_001))) for start in (0, 400_001)]
    found = {partition: [] for partition in range(3)}
    for partition, frame in arrow.in_turn(batches, [pa.int64()], 3, 2):
        found[partition] += pa.ipc.read_record_batch(frame, pa.schema([("0", pa.int64())])).column(0).to_pylist()
    assert found == {(first + 2) % 3: list(range(first, 800_002, 3)) for first in range(3)}


@pytest.mark.slow
def test_the_parquet_workload_gives_one_answer_for_one_placement(sc, tmp_path):
    parquet.prepare(sc, 30_001, 6, str(tmp_path))
    stock, _ = parquet.run(sc, str(tmp_path), 4, lambda data: data)
    ours, result = parquet.run(sc, str(tmp_path), 4, coded)
    assert ours == stock != parquet.run(sc, str(tmp_path), 3, lambda data: data)[0]
    report = shuffle_report(result)
    assert (stock[0], report.splits, report.fallbacks) == (30_001, 6, [])
    assert 3_000_000 < report.block_bytes < 3_400_000
