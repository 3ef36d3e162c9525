import json

import pytest

from codedmr_spark.cli import main

from eventlogs import EventLog


@pytest.fixture
def plan(capsys, tmp_path):
    """Run `codedmr plan --event-log` on a path, some bytes or an `EventLog`. Gives its JSON, text or error."""

    def run(log, flags="--json", status=0, name="log"):
        if isinstance(log, EventLog | bytes):
            (tmp_path / name).write_bytes(log if isinstance(log, bytes) else log.text())
            log = tmp_path / name
        assert main(["plan", "--event-log", str(log), *flags.split()]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) if "--json" in flags else printed.out

    return run
