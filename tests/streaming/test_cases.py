"""Small jobs, each with what Hadoop Streaming 3.4.1 did with it in local mode."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest

from codedmr_spark.errors import CodedError

CASES = json.loads(Path(__file__).with_name("cases.json").read_bytes())["cases"]
SHORT = {"wordcount-combiner-three-reducers", "archives-are-unpacked", "invalid-utf8-passes-through"}


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, id=case["name"], marks=[pytest.mark.short] * (case["name"] in SHORT)) for case in CASES],
)
def test_job_does_what_hadoop_did(job, case):
    job.lay_out(case["files"])
    with nullcontext() if case["succeeds"] else pytest.raises(CodedError):
        job.run(case["args"])
    folder = case["args"][case["args"].index("-output") + 1]
    assert job.output(folder) == {name: job.as_bytes(content) for name, content in case["output"].items()}
