"""What the user reads: the terminal, the page, and the errors for flags."""

import re
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from codedmr_spark.settings import check_conf

from eventlogs import MB, EventLog
from support import ROOT

SLOW = "--link-rate 100mbit --network shared"
ODD = "<script>alert(1)</script>\"'><img src=x>\x1b[2J\x9b\u202e\ud800"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def folder(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    for file, name, size in (("a", "small", 1), ("b", "large", 6000), ("c", ODD, 1200)):
        EventLog(name).shuffle(size * MB, name=name).write(logs / file)
    (logs / "notes\x1b.txt").write_text("hello")
    return logs


def test_the_verdict_comes_first_and_its_settings_are_ours(plan):
    answer = plan(EventLog().shuffle(), f"{SLOW} --no-multicast --json")
    verdict, command, *_ = plan(EventLog().shuffle(), f"{SLOW} --no-multicast").splitlines()
    assert verdict == answer["verdict"] == answer["advice"]["reason"]
    assert f"with redundancy={answer['advice']['redundancy']}, expect" in verdict
    assert dict(re.findall(r"--conf (\S+)=(\S+)", command)) == answer["settings"] != {}
    check_conf(answer["settings"])


@pytest.mark.parametrize("flags", [SLOW, "", "--zones 2 --price-per-gb 1 --price-per-core-hour 1"])
def test_a_folder_is_ranked_and_its_other_files_are_named(plan, folder, flags):
    answer = plan(folder, f"{flags} --json")
    assert [each["name"] for each in answer["applications"]] == ["large", ODD, "small"]
    assert ["notes" in reason for reason in answer["skipped"]] == [True]
    assert plan(folder, flags).startswith("2 of the 3 applications would gain")


def test_a_folder_of_one_log_also_has_that_logs_fields(plan, tmp_path):
    log = EventLog().shuffle().write(tmp_path / "only")
    assert plan(tmp_path) == {**plan(log), "applications": [plan(log)], "skipped": []}


def test_names_stay_text_on_the_terminal(plan, folder):
    for printed in (plan(folder, SLOW), plan(folder / "c", SLOW), plan(folder / "notes\x1b.txt", status=1)):
        assert printed.replace("\n", "").isprintable()
        assert "\\x1b" in printed


def test_the_page_has_the_verdicts_and_plots_and_names_stay_text(plan, folder, tmp_path):
    answer = plan(folder, f"{SLOW} --json --html {tmp_path / 'plan.html'}")
    page = Page(tmp_path / "plan.html")
    assert all(each["verdict"] in page.text for each in (answer, *answer["applications"]))
    assert (page.tags.count("svg"), page.tags.count("polyline")) == (6, 6)
    assert "<script>alert(1)</script>" in page.text
    assert not {"script", "img", "link"} & set(page.tags)
    links = [value for name, value in page.attributes if name in ("href", "src")]
    assert links == [f"#{value}" for name, value in page.attributes if name == "id"]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--link-rate 100", "--link-rate='100'"),
        ("--zones 0", "--zones=0"),
        ("--servers 2 --hosts 3", "--hosts=3"),
        ("--shuffle-size 1GB", "--shuffle-size does not go with"),
        ("--plot", "Use --html"),
        ("--html log", "End it with .html"),
        ("--html no/such/plan.html", "a folder that does not exist"),
        ("--zones 3 --price-per-gb 1", "--price-per-core-hour"),
        ("--price-per-gb 1 --price-per-core-hour 1", "--zones"),
        ("--zones 3 --price-per-gb nan --price-per-core-hour 1", "--price-per-gb=nan"),
    ],
)
def test_a_bad_flag_is_refused_by_name(plan, flags, named):
    assert named in plan(EventLog(), flags, status=1)


def test_no_java_or_matplotlib_is_needed(tmp_path):
    script = "import sys; sys.modules['matplotlib'] = None; from codedmr_spark.cli import main; main(sys.argv[1:])"
    log = EventLog().shuffle().write(tmp_path / "log")
    command = [sys.executable, "-c", script, "plan", "--event-log", log, "--html", tmp_path / "plan.html"]
    assert subprocess.check_output(command, env={"PATH": ""}, cwd=ROOT, text=True).startswith("Coding pays")


def test_the_guide_shows_what_is_printed(plan):
    log = EventLog("sessions").shuffle(name="groupByKey at sessions.py:12")
    guide = (ROOT / "docs/will-it-pay.md").read_text()
    examples = re.findall(r"```console\n\$ codedmr plan --event-log \S+(.*?)\n(.*?)```", guide, re.S)
    assert examples
    for flags, shown in examples:
        assert " ".join(plan(log, flags).split()).startswith(" ".join(shown.split()))
