"""Small jobs, each with what Hadoop Streaming 3.4.1 did with it in local mode."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest

from codedmr_spark.errors import CodedError

pytestmark = pytest.mark.semantics

CASES = json.loads(Path(__file__).with_name("cases.json").read_bytes())["cases"]
SHORT = {"wordcount-combiner-three-reducers", "archives-are-unpacked", "invalid-utf8-passes-through"}
REASONS = {
    "input-subfolder-fails": "Not a file: .*in/sub",
    "input-one-path-missing-fails": "absent/.*matches 0 files",
    "output-exists-fails": "exists already",
    "command-not-found-fails": "neither in the task's folder nor on PATH",
    "generic-option-after-streaming-option-fails": "-D comes after a streaming option",
    "mapper-exit-status-fails": "The mapper .* exit status 3",
    "reducer-exit-status-fails": "The reducer .* exit status 1",
    "head-on-large-input-fails": "stopped reading",
}
"""Any failure leaves no output, so only its message shows that a job failed for Hadoop's reason."""


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, id=case["name"], marks=[pytest.mark.short] * (case["name"] in SHORT)) for case in CASES],
)
def test_job_does_what_hadoop_did(job, case):
    job.lay_out(case["files"])
    with nullcontext() if case["succeeds"] else pytest.raises(CodedError, match=REASONS[case["name"]]):
        job.run(case["args"])
    folder = case["args"][case["args"].index("-output") + 1]
    assert job.output(folder) == {name: job.as_bytes(content) for name, content in case["output"].items()}
