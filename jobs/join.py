"""Join two tab-separated files on their first column.

spark-submit jobs/join.py LEFT RIGHT OUTPUT
"""

import sys

from pyspark import SparkContext

from codedmr_spark import coded, shuffle_report

if len(sys.argv) != 4:
    sys.exit(__doc__)

with SparkContext(appName="join") as sc:
    left, right = (sc.textFile(path, 6).map(lambda line: line.partition("\t")[::2]) for path in sys.argv[1:3])
    joined = coded(left).join(right)
    joined.map(lambda row: "\t".join([row[0], *row[1]])).saveAsTextFile(sys.argv[3])
    print(shuffle_report(joined))
