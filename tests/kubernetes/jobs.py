"""The jobs that `rig.submit` runs: FOLDER METER NAME [ARGUMENTS]. Each runs on Spark and coded."""

import json
import random
import subprocess
import sys
import threading
import time
import urllib.request
import zlib
from pathlib import Path

from pyspark.sql import SparkSession

import codedmr_spark
from codedmr_spark.cli.doctor import describe, examine
from codedmr_spark.jvm import driver
from codedmr_spark.jvm.objects import get_field, items
from codedmr_spark.shuffle.run import ShuffleRun

FOLDER, METER, NAME, *ARGUMENTS = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
sc = spark.sparkContext


def measured(action, keywords=None):
    """An action's answer, costs and reports: coded with these keywords, or with None on Spark."""
    codedmr_spark.uninstall() if keywords is None else codedmr_spark.install(**keywords)
    known, started = len(codedmr_spark.shuffle_reports(sc)), time.monotonic()
    before, answer, after = json.load(urllib.request.urlopen(METER)), action(), json.load(urllib.request.urlopen(METER))
    seconds, reports = time.monotonic() - started, codedmr_spark.shuffle_reports(sc)[known:]
    costs = {name: after[name] - before[name] for name in after}
    return {"answer": answer, "seconds": seconds, "reports": [json.loads(each.to_json()) for each in reports], **costs}


def grouping(megabytes, splits=12, pause=0):
    def records(split):
        chance = random.Random(split)
        time.sleep(pause)
        return ((chance.randrange(65_536), chance.randbytes(1000)) for _ in range(1000 * megabytes // splits))

    def action():
        groups = sc.parallelize(range(splits), splits).flatMap(records).groupByKey(splits)
        return groups.map(lambda group: group[0] * sum(map(zlib.crc32, group[1]))).sum()

    return action


def join(rows):
    codedmr_spark.uninstall()
    for name in "left", "right":
        columns = f"id * {7 + len(name)} % {rows} AS k", f"unhex(sha2(concat('{name}', id), 512)) AS {name}_"
        spark.range(rows, numPartitions=12).selectExpr(*columns).write.parquet(f"{FOLDER}/{name}")
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", -1)
    spark.conf.set("spark.sql.files.openCostInBytes", 1 << 30)
    spark.conf.set("spark.sql.files.maxPartitionBytes", 1 << 30)

    def action():
        left, right = (spark.read.parquet(f"{FOLDER}/{name}") for name in ("left", "right"))
        return str(left.join(right, "k").selectExpr("count(*)", "sum(crc32(concat(left_, right_)))").collect())

    return action


def races(megabytes, *sides):
    """A `groupByKey` and a join on Spark, and then with each side's keywords."""
    sides, size = [None, *map(json.loads, sides)], int(megabytes)
    actions = {"groupByKey": grouping(size), "join": join(size * 7000)}
    return {name: [measured(action, keywords) for keywords in sides] for name, action in actions.items()}


def placed(megabytes):
    """The races at r = 2, with each split's nodes, Spark's own topology, and the doctor's findings."""
    mappers, replicate = [], ShuffleRun.replicate

    def noting(run, *arguments, **keywords):
        replicate(run, *arguments, **keywords)
        mappers.extend([run.spec.roster[server].host for server in each] for each in run.spec.placement.mappers)

    ShuffleRun.replicate = noting
    found = races(megabytes, json.dumps({"redundancy": 2, "sql": "always"}))
    master = get_field(sc, sc._jsc.sc().dagScheduler(), "org.apache.spark.scheduler.DAGScheduler", "blockManagerMaster")
    managers = [each._1() for each in items(master.getMemoryStatus()) if not each._1().isDriver()]
    zones = {each.host(): each.topologyInfo().get() for each in managers if each.topologyInfo().isDefined()}
    return found | {
        "mappers": mappers,
        "zones": zones,
        "logs": sorted(path.stem for path in Path(FOLDER).rglob("*.log")),
    }


def diagnosed():
    """What the doctor and a priced job say."""
    prices = {"pricePerGb": 2, "pricePerCoreHour": 0.048}
    return {"sides": [measured(grouping(12), each) for each in (None, prices)], "doctor": describe(examine(sc, 17))}


def tpch(data, keywords, *queries):
    for table in Path(data).iterdir():
        spark.read.parquet(str(table)).createTempView(table.name)

    def query(text):
        return lambda: zlib.crc32(str(sorted(map(repr, spark.sql(text).collect()))).encode())

    measured(query(queries[0]))
    sides = [None, json.loads(keywords)]
    orders = [sides if turn % 2 else sides[::-1] for turn in range(len(queries))]
    return [
        {"coded" if side else "spark": measured(query(text), side) for side in order}
        for text, order in zip(queries, orders)
    ]


def large(megabytes, keywords):
    found = measured(grouping(int(megabytes), 48), json.loads(keywords))
    return found | {"executors": sorted(driver.executor_ids(sc))}


def harmed(keywords):
    """The answers when a pod is deleted and when a node is drained, each once the map is under way."""
    action, keywords = grouping(60, 18, pause=0.5), json.loads(keywords)

    def harm(*command):
        while not any(stage.numCompletedTasks >= 12 for stage in stages()):
            time.sleep(0.05)
        subprocess.run(["kubectl", *command], check=True)

    def stages():
        return filter(None, map(sc.statusTracker().getStageInfo, sc.statusTracker().getActiveStageIds()))

    found = {"spark": measured(action)}
    for name, command in {
        "deleted": ["delete", "pod", "--selector=spark-exec-id=1", "--grace-period=0", "--force"],
        "drained": ["drain", "node2", "--force", "--delete-emptydir-data"],
    }.items():
        before = driver.executor_ids(sc)
        (harming := threading.Thread(target=harm, args=command)).start()
        found[name] = measured(action, keywords)
        harming.join()
        found[name]["lost"] = len(before - driver.executor_ids(sc))
    subprocess.run(["kubectl", "uncordon", "node2"], check=True)
    return found


def elastic(keywords):
    """The answers as dynamic allocation goes from one executor to six, and back."""

    def counted(keywords, pause=0):
        return {"executors": len(driver.executors(sc)), **measured(grouping(36, 18, pause), keywords)}

    found = [counted(json.loads(keywords), pause=8), counted(json.loads(keywords))]
    deadline = time.monotonic() + 180
    while len(driver.executors(sc)) > 1 and time.monotonic() < deadline:
        sc._jvm.System.gc()
        time.sleep(2)
    return [*found, counted(json.loads(keywords)), counted(None)]


Path(FOLDER, "found.json").write_text(json.dumps(globals()[NAME](*ARGUMENTS)))
