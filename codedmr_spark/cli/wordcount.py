"""`codedmr wordcount`: count words through a coded shuffle."""

import argparse
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable
from functools import partial
from operator import add

from pyspark import RDD, SparkContext

from codedmr_spark.api import coded, shuffle_report
from codedmr_spark.cli import flags, words
from codedmr_spark.cluster.session import application
from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming import files
from codedmr_spark.streaming.hadoop import explained

_SPLITS = 12
_URL = re.compile(r"[a-z][a-z0-9+.-]*://")


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="codedmr wordcount",
        description="Print word<TAB>count lines, most frequent first. Words are split on white space.",
    )
    parser.add_argument("inputs", metavar="INPUT", nargs="+", help="a text file, a folder of them, or a URL")
    parser.add_argument(
        "--output", metavar="DIR", help="also save all the counts in this new folder, which may be a URL"
    )
    parser.add_argument("--top", metavar="N", type=int, help="print only the N most frequent words")
    parser.add_argument("--encoding", default="utf-8", help="of the files (default utf-8)")
    flags.add_cluster_flags(parser)
    flags.add_coding_flags(parser)
    return parser.parse_intermixed_args(arguments)


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    options = _parse(arguments)
    conf, encoding = flags.spark_conf(options), words.check_encoding(options.encoding)
    if options.top is not None and options.top < 0:
        raise SettingsError(f"--top {options.top} is impossible. Give 0 or more.")
    urls = [name for name in options.inputs if _URL.match(name)]
    paths = [name for name in options.inputs if name not in urls]
    splits = words.cut_into_splits(words.find_files(paths), encoding, _SPLITS) if paths else []
    for ranges in splits[:_SPLITS]:  # A wrong encoding mostly shows at once, and then Spark need not start.
        for each in ranges[:1]:
            next(words.read(each))
    remote = options.output if _URL.match(options.output or "") else None
    if options.output is not None and not remote:
        _check_output(options.output)

    with application("codedmr wordcount", options.master, conf) as sc:
        if remote:
            _check_remote_output(sc, remote)
        parts = [sc.parallelize(splits, len(splits)).flatMap(_count_split)] if splits else []
        parts += [_count_url(sc, url, encoding) for url in urls]
        pairs = parts[0] if len(parts) == 1 else sc.union(parts)
        partitions = min(pairs.getNumPartitions(), max(4, sc.defaultParallelism)) or 1
        counts = coded(pairs, pure=True).partitionBy(partitions).reduceByKey(add, partitions)
        if options.top and options.output is None:
            ranked = counts.takeOrdered(options.top, _rank)
        else:
            ranked = sorted(counts.collect(), key=_rank)
        report = shuffle_report(counts)
        lines = [f"{word}\t{count}\n".encode() for word, count in ranked]
        if remote:
            _save_remotely(sc, remote, lines)

    if options.output is not None and not remote:
        _save(options.output, lines)
    sys.stdout.buffer.writelines(lines[: options.top])
    sys.stdout.flush()
    print(report, file=sys.stderr)
    return 0


def _rank(pair: tuple[str, int]) -> tuple[int, str]:
    return -pair[1], pair[0]


def _count_split(ranges: Iterable[words.TextRange]) -> Iterable[tuple[str, int]]:
    counts: Counter[str] = Counter()
    for each in ranges:
        for found in words.read(each):
            counts.update(found)
    return counts.items()


def _count_url(sc: SparkContext, url: str, encoding: str) -> RDD[tuple[str, int]]:
    """Hadoop's file systems read it and cut it into lines, so its encoding must be one in which that works."""
    lines = sc.textFile(url, _SPLITS, use_unicode=False)
    try:
        lines.getNumPartitions()
    except Exception as error:
        cause = next(iter(str(error).splitlines()[1:]), str(error)).lstrip(": ")
        raise SettingsError(f"The input {url} cannot be read. Check the URL. {cause}") from None
    return lines.mapPartitions(partial(_count_lines, url, encoding))


def _count_lines(url: str, encoding: str, lines: Iterable[str | bytes]) -> Iterable[tuple[str, int]]:
    counts: Counter[str] = Counter()
    for line in lines:
        assert isinstance(line, bytes)
        try:
            if b"\0" in line:
                raise UnicodeError
            counts.update(line.decode(encoding).split())
        except UnicodeError:
            raise words.undecodable(url, encoding) from None
    return counts.items()


def _exists(folder: str) -> SettingsError:
    return SettingsError(f"The output {folder} exists already. Remove it, or give another --output.")


def _check_remote_output(sc: SparkContext, url: str) -> None:
    with explained(f"The output {url} cannot be reached", "Check the URL."):
        if files.exists(sc, url):
            raise _exists(url)


def _save_remotely(sc: SparkContext, url: str, lines: list[bytes]) -> None:
    with explained(f"The output {url} cannot be written", "Give another --output."):
        files.create(sc, f"{url}/part-00000", b"".join(lines))
        files.create(sc, f"{url}/_SUCCESS", b"")


def _check_output(folder: str) -> None:
    if not folder:
        raise SettingsError("--output is empty. Give the name of a new folder.")
    if os.path.lexists(folder):
        raise _exists(folder)
    parent = os.path.abspath(folder)
    while not os.path.lexists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise SettingsError(f"The output {folder} cannot be made, since {parent} is not a folder that you may write.")


def _save(folder: str, lines: list[bytes]) -> None:
    """In Hadoop's layout, where `_SUCCESS` comes last."""
    try:
        os.makedirs(folder)
        with open(os.path.join(folder, "part-00000"), "xb") as part:
            part.writelines(lines)
        open(os.path.join(folder, "_SUCCESS"), "xb").close()
    except OSError as error:
        raise SettingsError(
            f"The output {folder} cannot be written ({error.strerror}). Give another --output."
        ) from None
