"""The summary of many shuffles, on a terminal and in a notebook."""

from xml.etree import ElementTree

from codedmr_spark import ShuffleReport, coded, fallbacks, shuffle_report, shuffle_reports
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.history import History
from codedmr_spark.shuffle.reporting.notebook import ShuffleReports
from codedmr_spark.shuffle.reporting.report import ONE_LARGE_SPLIT, with_savings
from codedmr_spark.shuffle.reporting.spark_shuffles import SparkShuffle, SparkShuffles
from codedmr_spark.shuffle.reporting.summary import summarise

ODD = "<img src=x onerror=alert(1)>&\x1b[2J\n"


def ran(number, size=1000, name="groupByKey", **fields):
    figures = {"block_bytes": 4 * size, "conventional_bytes": 3 * size, "coded_bytes": size // 2, "wire_bytes": size}
    return with_savings(ShuffleReport(name, True, 4, 2, 2, "multicast", number=number, hosts=4, **figures, **fields))


def left(number, reason=None, **fields):
    return ShuffleReport("hashpartitioning(k#1, 200)", number=number, reason=reason, **fields)


def test_each_shuffle_has_a_line_and_the_total_counts_fetched_input():
    reports = [
        ran(1),
        ran(2, 2000, input_bytes=1500),
        left(3, "enabled is false."),
        ShuffleReport("x", transport="tcp"),
    ]

    assert str(summarise(reports)).splitlines() == [
        "Shuffles run by codedmr:",
        "  #    sent  at r = 1       saving   time  name        how",
        "  1    1 kB      3 kB  3.00x fewer  0.0 s  groupByKey  4 servers, redundancy 2, multicast",
        "  2  3.5 kB      6 kB  1.71x fewer  0.0 s  groupByKey  4 servers, redundancy 2, multicast",
        "Left to Spark (#3, hashpartitioning(k#1, 200)): enabled is false.",
        "codedmr: 4 shuffles: 2 coded, 1 left to Spark, 1 never read. Ours sent 4.5 kB, against 9 kB at r = 1 "
        "(2.00x fewer).",
    ]


def test_hundreds_of_shuffles_fit_a_screen_and_no_fallback_is_hidden():
    reports = [ran(1, size=1, fallbacks=[fallbacks.DISK_FULL()]), *(ran(n, size=n) for n in range(2, 101))]
    reports += [left(n, f"Spark expects only {n} {'kM'[n % 2]}B, too little to save.") for n in range(101, 401)]
    reports += [left(401 + n, letter) for n, letter in enumerate("abcdefghij")]
    reports.append(left(411, fallbacks=[fallbacks.SPECIAL_STAGE()]))

    lines = str(ShuffleReports(reports)).splitlines()

    assert len(lines) <= 26
    assert lines[0].startswith("The 15 largest of 100 shuffles") and lines[2].split()[0] == "86"
    assert lines[17].startswith("Left to Spark (#101, #102, #103 and 297 more): For #101: Spark expects only 101 MB")
    assert [line.split()[1:3] for line in lines if line.startswith("Fallback")] == [
        ["disk-full", "(#1,"],
        ["special-stage", "(#411,"],
    ]
    assert lines[-1].startswith("codedmr: 411 shuffles: 100 coded, 311 left to Spark. Ours sent 5.05 kB")


def test_the_total_claims_no_saving_that_a_report_does_not():
    assert summarise([ran(1), ran(2, notes=[ONE_LARGE_SPLIT])]).total.endswith("Ours sent 2 kB.")


def test_the_total_has_the_bytes_between_zones():
    total = summarise([ran(1, zones=3, crossing_bytes=500, conventional_crossing_bytes=1000)]).total
    assert total.endswith("Between zones: 500 B, against 1 kB at r = 1 (2.00x fewer).")


def test_names_stay_text():
    reports = ShuffleReports(
        [ran(1, name=ODD, notes=[ODD]), left(2, ODD, fallbacks=[fallbacks.PLAN_FAILED(error=ODD)])]
    )

    assert len(str(summarise(reports)).splitlines()) == 7 and "\x1b" not in str(summarise(reports))
    for shown in reports, *reports:
        output = ElementTree.fromstring(shown._repr_html_())
        assert "<img src=x onerror=alert(1)>&\\x1b[2J\\n" in "".join(output.itertext())
        assert output.find(".//img") is None


def test_an_applications_reports_are_a_list_that_a_notebook_can_show(sc):
    groups = coded(sc.parallelize([(1, 2)], 2), enabled=False).groupByKey()

    reports = shuffle_reports(sc)

    assert isinstance(reports, list) and reports[-1:] == [shuffle_report(groups)]
    assert reports[-1]._repr_html_() in reports._repr_html_()
    assert "no shuffle" in ShuffleReports()._repr_html_()


def test_the_summary_counts_sparks_own_shuffles_and_the_share_that_was_coded():
    sparks = SparkShuffles(3, 12_000, [SparkShuffle(7, 9000, "count at job.py:3")])

    lines = str(summarise([ran(1), left(2, "enabled is false.")], sparks)).splitlines()

    assert lines[3:6] == [
        "The 1 largest of 3 shuffles run by Spark:",
        "  stage  written  name",
        "      7     9 kB  count at job.py:3",
    ]
    assert lines[-1].startswith("codedmr: 4 shuffles: 1 coded, 3 left to Spark.")
    assert lines[-1].endswith("Of 16 kB shuffled, 25% was coded, and Spark's own wrote 12 kB.")


def test_sparks_shuffles_are_counted_and_those_of_our_manifests_are_not(sc):
    app, pairs = Application.of(sc), sc.range(0, 1000, 1, 2).keyBy(str)
    before = app.spark_shuffles()

    assert coded(pairs).groupByKey().count() == pairs.groupByKey().count() == 1000

    after = app.spark_shuffles()
    assert after.number == before.number + 1 and after.written_bytes > before.written_bytes + 1000


def test_a_server_remembers_only_its_latest_shuffles():
    history = History()
    history.most = 2
    for name in "abc":
        history.begin(ShuffleReport(name))
    assert ([state.draft.name for state in history.states], history.is_cut) == (["b", "c"], True)
