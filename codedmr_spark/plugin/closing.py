"""End an application that settings switched on: save its reports, and print their summary."""

from collections.abc import Sequence

from codedmr_spark.cluster import console
from codedmr_spark.settings import PREFIX
from codedmr_spark.shuffle.application import Application
from codedmr_spark.shuffle.reporting.spark_shuffles import SparkShuffles
from codedmr_spark.shuffle.reporting.summary import summarise


def sum_up(applications: Sequence[Application]) -> None:
    """Under the plugin alone, a job that was all Spark's gets no summary."""
    reports = [report for app in applications for report in app.save_reports()]
    is_asked_for = any(PREFIX + "command" in app.conf for app in applications)
    broadcasts = [app.broadcasts for app in applications if str(app.broadcasts)]
    if not (is_asked_for or broadcasts or any(each.ran or each.fallbacks for each in reports)):
        return
    if any(app.history.is_cut for app in applications):
        console.say(f"codedmr: These are only the latest {len(reports):,} shuffles that we were offered.")
        sparks = None
    else:
        sparks = SparkShuffles.together([app.spark_shuffles() for app in applications])
    console.say(str(summarise(reports, sparks, broadcasts)))
