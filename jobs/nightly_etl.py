"""A nightly ETL over Hive tables and files, with nothing of ours in it.

    codedmr submit jobs/nightly_etl.py FOLDER [ORDERS]

The first run makes up its sources in FOLDER, which every executor must see. Each run replaces FOLDER/out.
"""

import os
import sys

import pandas as pd
from pyspark import StorageLevel
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

FILES = 12


def make_sources(spark: SparkSession, folder: str, orders: int) -> None:
    customers = orders // 4
    by_order, by_customer = spark.range(0, orders, 1, FILES), spark.range(0, customers, 1, FILES)
    someone, words = f"pmod(hash(id), {customers}) as customer", "md5(string(id))"
    tables = {
        "orders": (
            "parquet",
            by_order,
            ["id as number", someone, "int(id % 7) as day", "id % 9973 as cents", f"{words} as code"],
        ),
        "customers": ("orc", by_customer, ["id as customer", f"concat(' ', upper({words}), '@Example.org') as email"]),
        "visits": ("textfile", by_order, [someone, f"concat('/page/', {words}) as page", "id as at"]),
    }
    for name, (form, rows, columns) in tables.items():
        rows.selectExpr(*columns).createOrReplaceTempView("made_up")
        spark.sql(f"create table {name} stored as {form} as select * from made_up")
    by_order.selectExpr("id as number", f"{words} as carrier").write.csv(f"{folder}/shipments", header=True)
    by_order.selectExpr("id as number", f"{words} as text", "id % 5 + 1 as stars").write.json(f"{folder}/reviews")


def run(spark: SparkSession, folder: str) -> None:
    @F.udf("string")
    def tidy(email: str) -> str:
        return email.strip().lower()

    @F.pandas_udf("long")
    def with_tax(cents: pd.Series) -> pd.Series:
        return cents * 6 // 5

    customers = spark.table("customers").select("customer", tidy("email").alias("email"))
    orders = spark.table("orders").withColumn("cents", with_tax("cents"))
    shipments = spark.read.csv(f"{folder}/shipments", "number long, carrier string", header=True)
    reviews = spark.read.json(f"{folder}/reviews", "number long, text string, stars int")
    reviews = reviews.persist(StorageLevel.MEMORY_AND_DISK_2)
    reviews.write.format("noop").mode("overwrite").save()  # Filled, it has two copies for its two readers.
    newest = Window.partitionBy("customer").orderBy(F.desc("at"))
    last_visits = spark.table("visits").withColumn("age", F.row_number().over(newest)).where("age <= 3")

    facts = orders.join(shipments, "number").join(reviews, "number").join(customers, "customer")
    facts.write.partitionBy("day").parquet(f"{folder}/out/facts", mode="overwrite")
    last_visits.write.parquet(f"{folder}/out/last_visits", mode="overwrite")
    reviews.groupBy("text").agg(F.max("stars").alias("stars")).write.parquet(f"{folder}/out/ratings", mode="overwrite")
    reviews.unpersist()


if __name__ == "__main__":
    folder = os.path.abspath(sys.argv[1])
    builder = SparkSession.builder.config("spark.sql.warehouse.dir", f"{folder}/warehouse").enableHiveSupport()
    builder.config("spark.hadoop.javax.jdo.option.ConnectionURL", f"jdbc:derby:{folder}/metastore;create=true")
    spark = builder.getOrCreate()
    if not spark.catalog.tableExists("orders"):
        make_sources(spark, folder, int(sys.argv[2]) if sys.argv[2:] else 1_000_000)
    run(spark, folder)
