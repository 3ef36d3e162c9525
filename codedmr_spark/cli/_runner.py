"""What `codedmr submit` hands to Spark in the script's place: it installs the coded shuffle, and runs the script."""

import atexit
import os
import runpy
import sys


def main() -> None:
    """Run the script that is named first among the arguments. When it and its threads have ended, sum up."""
    sys.argv = sys.argv[1:]
    sys.path[0] = os.path.dirname(os.path.realpath(sys.argv[0]))
    from codedmr_spark.cluster import console
    from codedmr_spark.jvm.driver import submitted_setting
    from codedmr_spark.patch import install
    from codedmr_spark.settings import PREFIX
    from codedmr_spark.shuffle.application import Application
    from codedmr_spark.shuffle.reporting.report_file import save_reports
    from codedmr_spark.shuffle.reporting.summary import summarise

    applications: list[Application] = []
    Application.observers.append(applications.append)
    console.route_warnings(only_there=True)
    install()
    folder = os.getcwd()

    @atexit.register
    def sum_up() -> None:
        sys.stdout.flush()
        reports = [report for app in applications for report in app.save_reports()]
        if not applications and (path := submitted_setting(PREFIX + "reports")):
            save_reports(os.path.join(folder, path), "", [])  # Or an earlier run's reports would pass for these.
        console.say(str(summarise(reports)))

    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
