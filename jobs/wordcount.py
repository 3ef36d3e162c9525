"""Count words through a coded shuffle. It takes the arguments of `codedmr wordcount`.

spark-submit jobs/wordcount.py book.txt --top 10
"""

import sys

from codedmr_spark.cli import main

sys.exit(main(["wordcount", *sys.argv[1:]]))
