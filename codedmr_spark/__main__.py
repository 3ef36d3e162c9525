"""`python -m codedmr_spark` is the `codedmr` command."""

import sys

from codedmr_spark.cli import main

sys.exit(main())
