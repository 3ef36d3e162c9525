"""List the lines on which each word of a text occurs.

spark-submit jobs/inverted_index.py INPUT OUTPUT
"""

import sys

from pyspark import SparkContext

from codedmr_spark import coded, shuffle_report

if len(sys.argv) != 3:
    sys.exit(__doc__)

with SparkContext(appName="inverted index") as sc:
    lines = sc.textFile(sys.argv[1], 12).zipWithIndex()
    postings = lines.flatMap(lambda line: [(word, line[1] + 1) for word in dict.fromkeys(line[0].split())])
    index = coded(postings).groupByKey()
    index.map(lambda entry: f"{entry[0]}\t{' '.join(map(str, sorted(entry[1])))}").saveAsTextFile(sys.argv[2])
    print(shuffle_report(index))
