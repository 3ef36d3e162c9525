"""The driver of test_etl.py, in the lab. It runs the job with Spark's shuffles and then with ours."""

import json
import os
import runpy
import sys

from pyspark.sql import SparkSession

import codedmr_spark

import support

if __name__ == "__main__":
    os.chdir(folder := sys.argv[1])
    builder = SparkSession.builder.config("spark.log.level", "ERROR").config(
        "spark.executor.extraJavaOptions", support.QUICK_JVM
    )
    builder.config("spark.sql.files.openCostInBytes", "1g").config("spark.sql.autoBroadcastJoinThreshold", -1)
    builder.config("spark.sql.shuffle.partitions", 8).config(
        "spark.hadoop.javax.jdo.option.ConnectionURL", "jdbc:derby:memory:m;create=true"
    )
    spark, job, outputs = (
        builder.enableHiveSupport().getOrCreate(),
        runpy.run_path(support.ROOT / "jobs/nightly_etl.py"),
        [],
    )
    job["make_sources"](spark, folder, 200_000)
    codedmr_spark.install()
    for mode in "off", "always":
        spark.conf.set("spark.codedmr.sql", mode)
        job["run"](spark, folder)
        reports = codedmr_spark.shuffle_reports(spark)
        tables = (spark.read.parquet(f"{folder}/out/{name}") for name in ("facts", "last_visits", "ratings"))
        outputs.append([each.selectExpr("count(*)", "sum(hash(*))").first() for each in tables])
    outcomes = {"outputs": outputs, "reports": [json.loads(each.to_json()) for each in reports]}
    print(reports)
    with open("outcomes.json", "w") as file:
        json.dump(outcomes, file)
