"""Keep the latest row for each key of a Parquet table.

spark-submit jobs/latest_rows.py INPUT KEY_COLUMN TIME_COLUMN OUTPUT
"""

import sys

from pyspark.sql import SparkSession, Window, functions

from codedmr_spark import coded, shuffle_report

if len(sys.argv) != 5:
    sys.exit(__doc__)
source, key, time, output = sys.argv[1:]

with SparkSession.builder.appName("latest rows").getOrCreate() as spark:
    rows = coded(spark.read.parquet(source)).repartition(8, key)
    age = functions.row_number().over(Window.partitionBy(key).orderBy(functions.desc(time)))  # Needs no more shuffles.
    rows.withColumn("_age", age).where("_age = 1").drop("_age").write.parquet(output)
    print(shuffle_report(rows))
