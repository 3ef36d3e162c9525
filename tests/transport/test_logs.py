"""What is dropped is all counted, and seldom logged."""

import logging
from unittest import mock

from codedmr_spark.transport import logs
from codedmr_spark.transport.logs import DropLog, DropReason

FORGED, CUT = DropReason("forgeries", logging.WARNING), DropReason("stumps", logging.WARNING)


def test_flood_costs_a_line_in_ten_seconds_and_hides_no_other_reason(monkeypatch, caplog):
    monkeypatch.setattr(logs, "time", clock := mock.Mock())
    drops = DropLog(logging.getLogger("flood"))
    for tick in range(1500):
        clock.monotonic.return_value = tick / 100
        drops.add(FORGED, f"host {tick}")
    drops.add(CUT, "another")
    for now in 19.0, 20.0, 99.0:
        clock.monotonic.return_value = now
        drops.flush()
    assert caplog.messages == [
        "dropped forgeries: 1 so far, the latest from host 0",
        "dropped forgeries: 1001 so far, the latest from host 1000",
        "dropped stumps: 1 so far, the latest from another",
        "dropped forgeries: 1500 so far, the latest from host 1499",
    ]
