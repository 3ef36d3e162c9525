"""`codedmr streaming`: run a Hadoop Streaming job through the coded shuffle."""

import sys

from codedmr_spark.settings import check_conf
from codedmr_spark.streaming.arguments import parse_arguments

USAGE = """\
usage: codedmr streaming [--master URL] [generic options] -input PATH -output FOLDER [streaming options]

Runs a job that was written for `hadoop jar hadoop-streaming.jar`. With no --master it runs on this machine.

generic options, which come first:
  -D NAME=VALUE            a Hadoop setting, a spark.* setting, or one of ours, such as codedmr.redundancy=2
  -files A,B#ALIAS         files or folders to put in each task's folder
  -archives A.zip,B#ALIAS  archives to unpack there
  -conf FILE               Hadoop settings in XML
  -fs URI                  the default file system

streaming options:
  -input PATH...           files, folders or globs
  -output FOLDER           must not exist
  -mapper COMMAND          split at spaces and quotes, and run without a shell
  -combiner COMMAND
  -reducer COMMAND         or `aggregate`, or NONE for no shuffle
  -numReduceTasks N        1 unless set
  -file PATH...            like -files; -cacheFile and -cacheArchive also work
  -cmdenv NAME=VALUE       a variable for the programs
  -jobconf NAME=VALUE      like -D
  -partitioner CLASS       org.apache.hadoop.mapred.lib.KeyFieldBasedPartitioner
  -inputformat CLASS       KeyValueTextInputFormat, SequenceFileAsTextInputFormat,
                           org.apache.hadoop.mapred.lib.NLineInputFormat or
                           org.apache.hadoop.mapred.lib.CombineTextInputFormat
  -outputformat CLASS      org.apache.hadoop.mapred.SequenceFileOutputFormat
  -lazyOutput              write no empty part files
  -verbose                 show how the arguments were read

example:
  codedmr streaming -files mapper.py,reducer.py -input books -output counts -mapper mapper.py -reducer reducer.py"""


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    parsed = parse_arguments(arguments)
    if parsed.wants_help:
        print(USAGE)
        return 0
    check_conf(parsed.spark_conf)
    for warning in parsed.warnings:
        print(f"codedmr streaming: {warning}", file=sys.stderr)
    if "verbose" in parsed.options:
        for name, value in (parsed.settings | parsed.options | parsed.lists).items():
            print(f"{name}={value}", file=sys.stderr)

    # Imported late, so that help and mistakes do not wait for PySpark.
    from codedmr_spark.cluster.session import application
    from codedmr_spark.streaming.runner import run_job

    name = parsed.settings.get("mapreduce.job.name") or parsed.settings.get("mapred.job.name") or "codedmr streaming"
    with application(name, parsed.options.get("master"), parsed.spark_conf) as sc:
        print(run_job(sc, parsed))
    return 0
