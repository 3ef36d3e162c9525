"""What `codedmr submit` hands to Spark in the script's place: it installs the coded shuffle, and runs the script."""

import os
import runpy
import sys


def main() -> None:
    """Run the script that is named first among the arguments, and print its reports."""
    sys.argv = sys.argv[1:]
    sys.path[0] = os.path.dirname(os.path.realpath(sys.argv[0]))
    from codedmr_spark.spark.cluster.application import Application
    from codedmr_spark.spark.patch import install

    applications: list[Application] = []
    Application.observers.append(applications.append)
    install()
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        sys.stdout.flush()
        reports = [str(app.report(state)) for app in applications for state in app.history.states]
        print("\n".join(reports) or "codedmr: the script made no shuffle that could be coded.", file=sys.stderr)


if __name__ == "__main__":
    main()
