"""A job with every kind of table, on four hosts."""

import pytest

import support


@pytest.mark.namespaces
def test_every_exchange_of_the_nightly_etl_that_has_no_shuffle_beneath_it_is_coded(tmp_path):
    outcomes = support.run_in_lab("plugin.etl", tmp_path, "4 duplex none 0")

    sparks, ours = outcomes["outputs"]
    assert ours == sparks and all(count > 100_000 for count, _ in sparks)
    tables = ["cached reviews", "cached reviews", "customers", "orders", "shipments", "visits"]
    assert sorted(each["name"].partition(" by ")[0] for each in outcomes["reports"]) == tables
    for each in outcomes["reports"]:
        assert (each["redundancy"], each["fallbacks"]) == (2, []), each
        assert 0 < each["coded_bytes"] < each["conventional_bytes"], each
