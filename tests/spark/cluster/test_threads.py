"""The driver calls its agents from any thread, at any time."""

import subprocess
import sys

import pytest

from codedmr_spark.cluster.threads import at_once

LATE = """
import threading
from codedmr_spark.cluster.threads import at_once
threading.Thread(target=lambda: (threading.main_thread().join(), print(at_once(abs, [-1, -2])))).start()
"""


def test_calls_are_made_after_the_main_thread_has_ended():
    assert subprocess.check_output([sys.executable, "-c", LATE], text=True) == "[1, 2]\n"


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        at_once(lambda n: 1 / n, [1, 0])
