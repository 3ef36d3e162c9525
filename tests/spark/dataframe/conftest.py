import pytest
from pyspark.sql import SparkSession

import codedmr_spark


@pytest.fixture
def spark(sc):
    """A session of its own."""
    session = SparkSession(sc).newSession()
    session.conf.set("spark.sql.shuffle.partitions", 4)
    session.conf.set("spark.sql.autoBroadcastJoinThreshold", -1)
    yield session
    codedmr_spark.uninstall()
