"""Fixtures shared by all tests. `support.py` holds the helpers that tests import."""

import os

import hypothesis
import pytest
from pyspark import cloudpickle
from pyspark.accumulators import _accumulatorRegistry

from codedmr_spark.jvm.lineage import OwnAccumulatorParam

import support

# Every run tries the same examples, so a failure repeats. Machines differ too much for a deadline.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[hypothesis.HealthCheck.too_slow]
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _ship_test_code_by_value(request):
    """Workers cannot import the tests."""
    cloudpickle.register_pickle_by_value(request.module)
    cloudpickle.register_pickle_by_value(support)


@pytest.fixture(autouse=True)
def _forget_accumulators():
    """PySpark keeps them for ever, and some shuffles are left to Spark while there are any."""
    before = set(_accumulatorRegistry)
    yield
    for number in _accumulatorRegistry.keys() - before:
        if not isinstance(_accumulatorRegistry[number].accum_param, OwnAccumulatorParam):
            del _accumulatorRegistry[number]


@pytest.fixture
def sc(request):
    """Four one-core executors or, for `semantics`, four virtual servers. It is kept between tests."""
    return support.context(_master_for(request.node))


def _master_for(item):
    marks = {mark.name for mark in item.iter_markers()}
    return (
        support.CHEAP_MASTER
        if "semantics" in marks and not marks & {"executors", "short", "cluster"}
        else support.MASTER
    )


def pytest_itemcollected(item):
    """Under `-n`, one process has all the tests that need real executors, so that only one cluster runs."""
    is_real = "rig" in item.fixturenames or ("sc" in item.fixturenames and _master_for(item) == support.MASTER)
    item.add_marker(pytest.mark.xdist_group("executors" if is_real else "others"))


def pytest_collection_modifyitems(items):
    """Tests that share a context run together, so that each context starts once."""
    items.sort(key=lambda item: ("rig" in item.fixturenames, ("sc" in item.fixturenames and _master_for(item)) or ""))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI has root and Docker, so there a test that needs them may not skip."""
    report = yield
    privileged = item.get_closest_marker("docker") or item.get_closest_marker("namespaces")
    if report.skipped and privileged and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


def pytest_sessionfinish():
    support.stop_context()
