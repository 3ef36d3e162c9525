import pytest
from pyspark.sql import SparkSession

import clients
import support


@pytest.fixture(scope="session")
def lines(tmp_path_factory):
    """What `codedmr enable` prints."""
    jar = tmp_path_factory.mktemp("jar") / "a folder é" / "plugin.jar"
    done = clients.run("codedmr", "enable", "--jar", jar)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def cluster(lines, tmp_path):
    """An installation of Spark whose operator has added those lines."""
    return clients.Installation(tmp_path, lines)


@pytest.fixture(scope="session")
def answer():
    """Stock Spark's row for the query that every client runs."""
    [row] = SparkSession(support.context("local[2]")).sql(clients.QUERY).collect()
    support.stop_context()
    return "\t".join(map(str, row))
