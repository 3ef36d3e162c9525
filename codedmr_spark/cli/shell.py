"""`codedmr shell`: `pyspark`, with coding on."""

from codedmr_spark.cli.launch import launch
from codedmr_spark.cli.submission import split_arguments

USAGE = """usage: codedmr shell [pyspark arguments]

Starts pyspark with its RDD and SQL shuffles coded where that pays, and ends with a summary of them."""


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return 0
    launch("pyspark", split_arguments(arguments, has_program=False)[0], is_python=True)
