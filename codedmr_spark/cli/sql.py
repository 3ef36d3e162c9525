"""`codedmr sql`: `spark-sql`, with coding on."""

from codedmr_spark.cli.launch import launch
from codedmr_spark.cli.submission import split_arguments

USAGE = """usage: codedmr sql [spark-sql arguments]

Starts spark-sql with its SQL shuffles coded where that pays, and ends with a summary of them."""


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return 0
    launch("spark-sql", split_arguments(arguments, has_program=False)[0], is_python=False)
