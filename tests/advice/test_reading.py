"""Logs as they are found: rolling, cut, damaged, or no logs at all."""

import bz2
import copy
import gzip
import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedmr_spark.advice import events, wording
from codedmr_spark.advice.assessment import Question, assess_path
from codedmr_spark.advice.files import LogError
from codedmr_spark.advice.page import render_page

from eventlogs import MB, SCAN, EventLog, exchange, node

TEXT = EventLog().shuffle(120 * MB).shuffle(240 * MB).text()
LINES = TEXT.splitlines(keepends=True)


def sizes(answer):
    return [stage["shuffle_bytes"] // MB for stage in answer["stages"]]


def rolling(folder, parts):
    folder.mkdir()
    (folder / "appstatus_app-1").touch()
    for name, lines in parts.items():
        (folder / name).write_bytes(b"".join(lines))
    return folder


def test_parts_of_a_rolling_log_are_read_in_the_order_of_their_numbers(plan, tmp_path):
    parts = {f"events_{number + 1}_app-1": [line] for number, line in enumerate(LINES)}
    answer = plan(rolling(tmp_path / "eventlog_v2_app-1", parts))
    assert (answer["stages"], answer["notes"]) == (plan(TEXT)["stages"], [])


def test_parts_of_several_applications_in_one_folder_stay_apart(plan, tmp_path):
    parts = {"events_1_app-1": LINES[:9], "events_2_app-1": LINES[9:], "events_1_app-2": LINES, "c": LINES}
    answer = plan(rolling(tmp_path / "logs", parts))
    assert list(map(sizes, answer["applications"])) == [[120, 240]] * 3


def test_links_to_folders_are_followed_once(plan, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    (logs / "link").symlink_to(rolling(tmp_path / "elsewhere", {"events_1_a": LINES}))
    (logs / "loop").symlink_to(logs)
    assert list(map(sizes, plan(f"file://{logs}")["applications"])) == [[120, 240]]


@pytest.mark.parametrize(("name", "save"), [("log.bz2", bz2.compress), ("log.json", b"\xef\xbb\xbf".__add__)])
def test_a_log_that_another_tool_saved_reads_the_same(plan, name, save):
    assert plan(save(TEXT), name=name) | {"path": ""} == plan(TEXT) | {"path": ""}


def started_by(command, **shuffle):
    log = EventLog().shuffle(**shuffle)
    log.events[1]["System Properties"] = {"sun.java.command": f"org.apache.spark.deploy.SparkSubmit {command}"}
    return log


@pytest.mark.parametrize(
    ("log", "opening"),
    [
        (b"".join(LINES[:8]), "This log is unfinished"),
        (b"".join(LINES[12:]), "Part of this log is missing"),
        (TEXT.replace(b"\n", b"\r"), "Part of this log is missing"),
        (EventLog().shuffle(name="codedmr: map of groupByKey"), "This run was coded already"),
        (EventLog(conf={"spark.codedmr.redundancy": "3"}).shuffle(), "This run was coded already"),
        (EventLog(conf={"spark.codedmr.python": "python3"}).shuffle(), "Coding pays"),
        (started_by("job.py", plan=exchange(SCAN)), "Coding pays"),
        (started_by("--class Notebooks"), "Coding pays"),
    ],
    ids=range(8),
)
def test_a_doubt_of_the_log_comes_before_the_verdict(plan, log, opening):
    assert plan(log)["verdict"].startswith(opening)


def test_a_rolling_log_says_what_it_lacks(plan, tmp_path):
    assert "lacks 1 of" in plan(rolling(tmp_path / "a", {"events_1_a": LINES[:7], "events_3_a": LINES[35:]}), "")
    parts = {"events_1_a": LINES[:35], "events_1_a.compact": LINES[:7], "events_2_a": LINES[35:]}
    answer = plan(rolling(tmp_path / "b", parts))
    assert sizes(answer) == [240]
    assert ["compacted" in note for note in answer["notes"]] == [True]


@pytest.mark.parametrize(
    ("name", "compress"),
    [("log", bytes), ("log.gz", gzip.compress), ("log.zstd.inprogress", lambda line: pa.compress(line, "zstd", True))],
)
def test_a_cut_log_gives_what_it_has_and_says_so(plan, name, compress):
    pieces = list(map(compress, LINES))
    answer = plan(b"".join(pieces[:55]) + pieces[55][:40], name=name)
    assert (sizes(answer), answer["complete"]) == ([120, 240], False)
    assert "cut, or the application is still running" in answer["notes"][0]


def test_a_stage_that_still_runs_has_the_bytes_of_its_ended_tasks(plan):
    assert [(each["shuffle_bytes"], each["codable"]) for each in plan(b"".join(LINES[:11]))["stages"]] == [
        (30 * MB, True)
    ]


def test_unknown_events_are_skipped_and_damaged_ones_counted(plan, monkeypatch):
    unknown = [b'{"Event":"com.example.New","Stage ID":[]}\n', b'{"x":1,"Event":"Other"}\r\n', b"\n"]
    assert plan(b"".join([*unknown, *LINES]))["notes"] == []
    monkeypatch.setattr(events, "_LONGEST_EVENT", 10_000)
    damaged = [b"\xff\x00\n", b"[" * 5000 + b"\n", LINES[8][:90] + b"\n", LINES[8][:-2] + b" " * (3 << 20) + b"}\n"]
    answer = plan(b"".join([*LINES[:9], *damaged, *LINES[9:]]))
    assert sizes(answer) == [120, 240]
    assert answer["notes"][0].endswith(": 4.")


def test_a_task_whose_output_was_lost_is_not_counted_again(plan):
    again = LINES[8].replace(b"Success", b"Resubmitted")
    assert sizes(plan(b"".join([*LINES[:9], again, *LINES[9:]]))) == [120, 240]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("log", b"", "is empty"),
        ("log", b"25/01/01 INFO SparkContext: Running Spark\n" + TEXT, "no Spark event log"),
        ("log", b'{"rows": []}', "no Spark event log"),
        ("log", b'{"Event": "login"}\n', "none of Spark's events"),
        ("log", TEXT + TEXT, "more than one application"),
        ("log.zip", b"PK\x03\x04\x14\x00", "Unzip it"),
        ("log", TEXT.decode().encode("utf-16"), "in UTF-8"),
        ("log.gz", gzip.compress(b"a,b\n1,2\n"), "no Spark event log"),
        ("log", gzip.compress(TEXT), "says how it is compressed"),
        ("log.zstd", TEXT, "not compressed as its name says"),
        ("log.lz4", b"LZ4Block\x25\xff\xff\xff\xff\xff\xff\xff\xff\x00\x00\x00\x00", "breaks off at once"),
        ("log.lzf", b"ZV\x01\x00\x02\x00\x09\x20\x05", "breaks off at once"),
    ],
    ids=range(12),
)
def test_what_is_no_log_gets_one_line_with_the_cause(plan, name, content, cause):
    (line,) = plan(content, status=1, name=name).splitlines()
    assert cause in line


def test_a_path_with_no_log_says_what_to_give(plan, tmp_path):
    assert "holds no event log" in plan(tmp_path, status=1)
    assert "no file or folder" in plan(tmp_path / "absent", status=1)
    assert "hdfs dfs -get" in plan("hdfs:///logs", status=1)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@settings(max_examples=150)
@given(st.data(), st.sampled_from([None, -1, 0, 2**62, 1e400, "x", "\ud800", [], {}, [[]], True]))
def test_no_value_in_any_field_gives_a_stack_trace(tmp_path_factory, data, value):
    log = EventLog(servers=2).shuffle(plan=exchange(copy.deepcopy(SCAN)), copies=2)
    log.events = json.loads(json.dumps(log.events))
    holder, key = data.draw(st.sampled_from(list(places(log.events))))
    holder[key] = value
    try:
        ranking = assess_path(str(log.write(tmp_path_factory.getbasetemp() / "harmed")), Question(rate=1e6))
    except LogError:
        assert holder is log.events or holder is log.events[0]
    else:
        render_page(ranking).encode()


@pytest.mark.parametrize(
    ("main_class", "command"),
    [
        ("Main", "codedmr submit --conf"),
        ("SparkSQLCLIDriver", "codedmr sql --conf"),
        ("HiveThriftServer2", "codedmr enable"),
    ],
)
def test_the_sql_of_any_client_gets_advice_and_its_own_command(tmp_path, main_class, command):
    started_by(f"--class {main_class} app.jar", plan=exchange(SCAN)).write(tmp_path / "log")

    [found] = assess_path(str(tmp_path / "log"), Question(1e6, "shared")).applications

    assert wording.verdict(found).startswith("Coding pays") and wording.command(found).startswith(command)


def test_a_log_of_databricks_gives_its_version_and_names_photon(plan):
    log = EventLog().shuffle(plan=node("AdaptiveSparkPlan", node("PhotonShuffleExchangeSink hashpartitioning(k, 4)")))
    log.events[0] = {"Event": "DBCEventLoggingListenerMetadata", "Spark Version": "3.5.0", "Rollover Number": 0}
    for event in log.events:
        event.get("Properties", {})["spark.sql.execution.id"] = "0"

    answer = plan(log.text())

    [stage] = answer["stages"]
    assert (answer["spark_version"], stage["kind"], "exchange of Photon" in stage["reason"]) == ("3.5.0", "sql", True)
