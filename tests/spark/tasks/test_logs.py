"""Agents and tasks log where the manual says, with the shuffle's number."""

import re

import pytest

from codedmr_spark import coded

import support


@pytest.mark.slow
def test_logs_in_a_folder_outlive_the_application_and_trace_the_protocol(tmp_path):
    sc = support.context("local[2]", {"spark.codedmr.logs": str(tmp_path), "spark.codedmr.trace": "true"})
    assert coded(sc.parallelize(range(600), 6).keyBy(lambda n: n % 37)).groupByKey(4).count() == 37
    folder = tmp_path / sc.applicationId
    support.stop_context()

    assert sorted(path.name for path in folder.iterdir()) == ["0.log", "1.log", "2.log", "3.log"]
    text = (folder / "0.log").read_text()
    for line in (
        r"INFO task\[\d+\] shuffle 1: replica 0 of split 0 stored \d+ bytes",
        r"INFO agent\[\d+\] shuffle 1: listed parcels for stage",
        r"DEBUG agent\[\d+\] shuffle 1: message \w+: burst 2 has pieces",
        r"INFO task\[\d+\] shuffle 1: read partition 0",
    ):
        assert re.search(line, text), line
    assert not re.search("WARNING|ERROR|Traceback", text)
