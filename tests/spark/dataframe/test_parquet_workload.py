"""The Parquet workload checks what it should."""

from codedmr_spark import coded, shuffle_report
from codedmr_spark.bench import parquet


def test_the_parquet_workload_gives_one_answer_for_one_placement(sc, tmp_path):
    parquet.prepare(sc, 30_001, 6, str(tmp_path))
    stock, _ = parquet.run(sc, str(tmp_path), 4, lambda data: data)
    ours, result = parquet.run(sc, str(tmp_path), 4, coded)
    assert ours == stock != parquet.run(sc, str(tmp_path), 3, lambda data: data)[0]
    report = shuffle_report(result)
    assert (stock[0], report.splits, report.fallbacks) == (30_001, 6, [])
    assert 3_000_000 < report.block_bytes < 3_400_000
