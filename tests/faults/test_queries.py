"""An executor is killed in each phase of a SQL query, and the answer stays right."""

import os
import time
from pathlib import Path

import pytest
from faults.rig import EXECUTORS, PATIENCE, eventually, in_background
from pyspark import TaskContext
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from codedmr_spark import coded, install, shuffle_reports, uninstall

pytestmark = pytest.mark.slow


def gate(folder, *, second_time=False):
    """A function of one column that waits while `folder` has the file `shut`; if asked, not in a split's first run."""
    folder = str(folder)

    def wait(value):
        task = TaskContext.get()
        if not hasattr(task, "passed") or task.passed != task.taskAttemptId():
            task.passed, seen = task.taskAttemptId(), Path(folder, f"seen-{task.partitionId()}")
            if seen.exists() or not second_time:
                Path(folder, f"waiting-{task.taskAttemptId()}").touch()
                while os.path.exists(f"{folder}/shut"):
                    time.sleep(0.05)
            seen.touch()
        return value

    return F.udf(wait, "long")


def digest(rows):
    return rows.select(F.count("*"), F.expr("bit_xor(xxhash64(id, noise))"))


@pytest.mark.parametrize("phase", ["first map", "replicas", "exchange", "read"])
def test_the_answer_is_right_after_a_kill(rig, tmp_path, phase):
    spark = SparkSession(rig.sc)
    rows = spark.range(0, 60_000 if phase == "exchange" else 600, 1, 6)
    rows = rows.withColumn("noise", F.expr("unhex(sha2(string(id), 512))"))
    expected, wait = digest(rows).collect(), gate(tmp_path, second_time=phase == "replicas")
    (tmp_path / "shut").touch()
    try:
        if phase in ("first map", "replicas"):
            shuffled = coded(rows.withColumn("id", wait("id")), pure=True).repartition(EXECUTORS, "id")
        else:
            install(sql="always")
            shuffled = rows.repartition(EXECUTORS, "id").withColumn("id", wait("id"))
        known = len(shuffle_reports(spark))
        answer = in_background(digest(shuffled).collect)
        if phase == "exchange":
            servers = rig.servers()
            [state] = eventually(lambda: rig.app.history.states[known:])
            eventually(
                lambda: any((found := rig.counters(each, state.number)) and found.coded_bytes for each in servers)
            )
        else:
            eventually(lambda: len(list(tmp_path.glob("waiting-*"))) >= EXECUTORS)
        rig.wait_for_pins("1s")
        rig.kill_executor(rig.servers()[0])
        (tmp_path / "shut").unlink()
        assert answer.result(PATIENCE) == expected
        assert shuffle_reports(spark)[-1].ran
    finally:
        uninstall()


def test_stopping_the_session_ends_a_query_that_is_mapping(rig, tmp_path):
    spark = SparkSession(rig.sc)
    (tmp_path / "shut").touch()
    answer = in_background(coded(spark.range(0, 600, 1, 6).select(gate(tmp_path)("id"))).repartition(2).collect)
    eventually(lambda: any(tmp_path.glob("waiting-*")))
    try:
        in_background(spark.stop).result(PATIENCE)
        assert answer.exception(PATIENCE)
    finally:
        (tmp_path / "shut").unlink()
