import pytest
from pyspark.sql import SparkSession

import codedmr_spark


@pytest.fixture
def spark(sc):
    """A session of its own, which does not stay the active one."""
    first = SparkSession(sc)
    session = first.newSession()
    session.conf.set("spark.sql.shuffle.partitions", 4)
    session.conf.set("spark.sql.autoBroadcastJoinThreshold", -1)
    yield session
    codedmr_spark.uninstall()
    SparkSession(sc, first._jsparkSession)
