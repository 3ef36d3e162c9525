import json
import re
import shlex
import subprocess
import sys
from dataclasses import asdict

import pytest

from codedmr_spark.cli import main
from codedmr_spark.cluster.network import KnownNetwork
from codedmr_spark.scheme.decision import Prices, decide
from codedmr_spark.scheme.model import Job
from codedmr_spark.settings import Settings

from support import ROOT

SMALL = "--servers 4 --splits 12"
JOB = "--shuffle-size '1.5 GiB' --link-rate 100mbit --map-time 30s --network shared"


@pytest.fixture
def plan(capsys):
    def run(arguments, status=0):
        assert main(["plan", *shlex.split(arguments)]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) if "--json" in arguments else printed.out

    return run


def test_the_worked_example(plan):
    row = plan(f"{SMALL} --json")["rows"][1]
    assert [row[name] for name in ("redundancy", "conventional", "uncoded", "coded", "lower_bound")] == [
        2,
        36,
        24,
        12,
        8,
    ]
    assert "map_time" not in row


def test_the_figures_of_the_paper(plan):
    rows = plan("--servers 10 --splits 1200 --assignment 7 --map-rate 500 --json")["rows"]
    assert [round(row["split_time"], 3) for row in rows] == [0.240, 0.520, 0.856, 1.276, 1.836, 2.676, 4.356]
    assert [round(row["map_time"], 3) for row in rows] == [1.840, 2.635, 3.524, 4.645, 6.240, 8.982, 16.150]
    gains = {
        "equal_segments": [1, 1.80, 2.36, 2.79, 3.23, 3.95, 7],
        "uneven_segments": [1, 2.00, 2.86, 3.33, 3.75, 4.49, 7],
    }
    for segments, expected in gains.items():
        assert [row["uncoded"] / row[segments] for row in rows] == pytest.approx(expected, rel=0.01)
    for row, overall, alone in ((rows[1], 2.03, 1.125), (rows[6], 21, 3)):
        assert row["conventional"] / row["equal_segments"] == pytest.approx(overall, rel=0.005)
        assert row["conventional"] / row["uncoded"] == pytest.approx(alone)


def test_the_resolvable_design_needs_far_fewer_splits(plan):
    rows = plan("--servers 16 --splits 64 --json")["rows"]
    assert (rows[3]["batches"], rows[3]["resolvable"]["batches"], rows[4]["groups"]) == (1820, 64, 8008)
    assert rows[3]["resolvable"]["coded"] == rows[3]["uncoded"] / 3


def test_holders_and_zones_change_the_advice(plan):
    def advised(more):
        return plan(f"--servers 6 --splits 30 {JOB} --link-rate 10mbit {more} --json")["advice"]["redundancy"]

    assert advised("") > 3
    assert advised("--holders 1 --input-size 2GB") in (1, None)
    assert advised("--zones 2 --no-multicast") == advised("--hosts 2") == 2
    assert "go together" in plan(f"{SMALL} {JOB} --holders 3", status=1)
    assert "from 1 to 2, the number of hosts" in plan(f"{SMALL} {JOB} --hosts 2 --zones 3", status=1)


def test_advice_is_the_same_in_text_and_json(plan):
    answer = plan(f"{SMALL} {JOB} --json")
    advice = answer["advice"]
    assert answer["rows"][advice["redundancy"] - 1]["job_seconds"] == advice["seconds"] < advice["spark_seconds"]
    assert f"Use redundancy={advice['redundancy']}, assignment={advice['assignment']}" in plan(f"{SMALL} {JOB}")


def test_advice_comes_before_the_tables(plan):
    assert plan(f"{SMALL} {JOB}").startswith("Use redundancy=")
    assert next(iter(plan(f"{SMALL} {JOB} --json"))) == "advice"
    assert plan(SMALL).startswith("At redundancy=2, coding sends 33% of the blocks that Spark does")
    assert plan("--servers 1 --splits 1").startswith("No split is mapped twice")


def test_plain_spark_is_recommended_where_coding_cannot_pay(plan):
    assert "Use plain Spark" in plan(
        f"{SMALL} --shuffle-size 1MB --link-rate '10 Gbps' --map-time 5min --network duplex"
    )


@pytest.mark.parametrize("size", ["--splits 1000000000", "--splits 50 --assignment 1000"])
def test_a_thousand_servers_are_answered_by_formula(plan, size):
    rows = plan(f"--servers 1000 {size} --map-rate 2 {JOB} --json")["rows"]
    assert len(rows) == 1000
    assert rows[499]["uneven_segments"] is None
    assert all(row["lower_bound"] <= row["coded"] * (1 + 1e-9) and row["map_time"] > 0 for row in rows)


def test_one_server_has_nothing_to_send(plan):
    assert "Use plain Spark" in plan(f"--servers 1 --splits 1 --map-rate 1 {JOB.replace('1.5 GiB', '1kB')}")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--servers 0", "--servers=0"),
        ("--splits -3", "--splits=-3"),
        ("--partitions 0", "--partitions=0"),
        ("--assignment 5", "--assignment=5"),
        ("--map-rate nan", "--map-rate=nan"),
        ("--shuffle-size 12Gb", "--shuffle-size='12Gb'"),
        ("--link-rate 100", "--link-rate='100'"),
        ("--map-time soon", "--map-time='soon'"),
        ("--shuffle-size 1GB --map-time 0", "--link-rate and --network"),
        ("--no-multicast", "--shuffle-size"),
        ("--html", "--event-log"),
        ("--plot plan.doc", "--plot='plan.doc'"),
        ("--plot no/such/folder/plan.png", "a folder that does not exist"),
    ],
)
def test_a_bad_value_is_refused_by_name(plan, arguments, named):
    assert named in plan(f"{SMALL} {arguments}", status=1)


def test_the_plot_has_a_panel_for_each_kind_of_figure(plan, tmp_path):
    path = tmp_path / "a plot.svg"
    plan(f"{SMALL} --map-rate 5 {JOB} --plot '{path}'")
    for text in ("Shuffle load", "lower bound", "Map time against load", "Predicted job time", "plain Spark"):
        assert text in path.read_text()


def test_a_plot_without_matplotlib_says_what_to_install(plan, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "codedmr-spark[plot]" in plan(f"{SMALL} --plot", status=1)


def test_no_spark_java_or_matplotlib_is_needed():
    script = (
        "import sys; sys.modules.update(pyspark=None, py4j=None, matplotlib=None);"
        "from codedmr_spark.cli import main; sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", script, "plan", *shlex.split(f"{SMALL} {JOB}")]
    assert "Use redundancy=" in subprocess.check_output(command, env={"PATH": ""}, cwd=ROOT, text=True)


def test_the_manual_shows_what_is_printed(plan):
    examples = re.findall(
        r"```console\n\$ codedmr plan (.*?[^\\])\n(.*?)```", (ROOT / "docs/scheme.md").read_text(), re.S
    )
    assert examples
    for arguments, shown in examples:
        printed = plan(arguments.replace("\\\n", " "))
        for part in shown.split("...\n"):
            assert part.strip() in printed


@pytest.mark.parametrize(("per_gb", "redundancy"), [(0.2, 3), (0.0001, None)])
def test_with_prices_it_takes_the_plan_of_a_running_job_and_sets_one_zone_beside_it(capsys, per_gb, redundancy):
    job, prices = Job(6, 12, 1e9, 400.0), Prices(per_gb, 0.048)
    flags = f"--servers 6 --splits 12 --zones 3 --shuffle-size 1GB --map-time 400s --price-per-gb {prices.per_gb}"
    assert main(["plan", "--json", *flags.split(), "--price-per-core-hour", "0.048"]) == 0
    printed = json.loads(capsys.readouterr().out)
    network = KnownNetwork(None, None).given(Settings(pricePerGb=prices.per_gb, pricePerCoreHour=0.048), 3)
    assert printed["advice"] == asdict(decide(job, network, prices))
    assert (printed["advice"]["redundancy"] or 1) == (redundancy or 1)
    assert printed["money"]["one_zone_cost"] < printed["money"]["spark_cost"] >= printed["money"]["cost"]
