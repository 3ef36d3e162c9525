import pytest
from faults.rig import MASTER, SETTINGS, Rig

import support


@pytest.fixture
def rig(tmp_path):
    """One application for all tests that ask, with any executor that was killed replaced."""
    rig = Rig(support.context(MASTER, SETTINGS), tmp_path)
    rig.await_executors()
    rig.app.cluster.doubt_multicast()
    yield rig
    rig.close()
