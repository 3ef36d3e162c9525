import random

import pytest

from codedmr_spark.streaming.records import Records, column
from codedmr_spark.streaming.sorting import Sorter

pytestmark = pytest.mark.semantics


@pytest.mark.parametrize("order", [None, lambda key: key[::-1]], ids=["by-key", "by-sort-key"])
@pytest.mark.parametrize("key_length", [0, 2, 12])
@pytest.mark.parametrize(("budget", "passes"), [(10**9, 0), (30_000, 1), (2_000, 2)])
def test_sort_is_stable_however_often_it_spills(tmp_path, order, key_length, budget, passes):
    rng = random.Random(1)
    pairs = [(bytes(rng.choices(b"\0a\xff", k=rng.randint(0, key_length))), b"%d" % n) for n in range(2000)]
    batches = (Records(*map(column, zip(*pairs[at : at + 50]))) for at in range(0, len(pairs), 50))
    sorter = Sorter(order, budget, str(tmp_path))
    result = [pair for batch in sorter.sort(batches) for pair in zip(batch.keys.to_pylist(), batch.values.to_pylist())]
    assert result == sorted(pairs, key=lambda pair: order(pair[0]) if order else pair[0])
    assert -(-sorter.spilled // len(pairs)) == passes
    assert not list(tmp_path.iterdir())


def test_nothing_sorts_to_nothing(tmp_path):
    assert list(Sorter(None, 1000, str(tmp_path)).sort([])) == []
