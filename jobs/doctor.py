"""`codedmr doctor` as a job, for a cluster whose executors cannot reach your machine."""

import sys

from codedmr_spark.cli import main

sys.exit(main(["doctor", *sys.argv[1:]]))
