#!/usr/bin/env python3
"""Measure `codedmr streaming`. Every result is checked against the shell's.

wordcount   copies of the King James Bible at r = 1, against `mapper | LC_ALL=C sort | reducer`.
            Needs psutil, and Debian's bible-kjv or --text.
sort        files of random 100-byte lines, r = 1 against r = 2. Run it with spark-submit, on a cluster that shares
            --folder. If $NETLAB is set, the last line of `$NETLAB bytes` meters the wire.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from pyspark import SparkContext

from codedmr_spark.cluster.session import application
from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.runner import Outcome, run_job

JOBS = Path(__file__).resolve().parent.parent / "jobs"
MAPPER, REDUCER = JOBS / "streaming_mapper.py", JOBS / "streaming_reducer.py"
SHELL_ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}


def timed_job(sc: SparkContext, redundancy: int, source: Path, output: Path, *more: str) -> tuple[float, Outcome]:
    words = ["-D", f"codedmr.redundancy={redundancy}", "-input", source.as_uri(), "-output", output.as_uri(), *more]
    start = time.perf_counter()
    outcome = run_job(sc, parse_arguments(words))
    return time.perf_counter() - start, outcome


@contextmanager
def worker_peaks() -> Iterator[list[int]]:
    """Collects the resident memory of this application's Python workers, ten times a second."""
    import psutil

    sizes, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if "pyspark.daemon" in process.cmdline():
                        sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()


def wordcount(options: argparse.Namespace, folder: Path) -> None:
    text = options.text.read_bytes() if options.text else subprocess.check_output(["bible", "-f", "gen1:1-rev22:21"])
    (folder / "text").write_bytes(text * options.copies)
    (folder / "small").write_bytes(text[:100_000])

    pipeline = ["sh", "-c", '"$1" <"$3" | LC_ALL=C sort | "$2"', "sh", str(MAPPER), str(REDUCER), str(folder / "text")]
    start = time.perf_counter()
    expected = subprocess.check_output(pipeline, env=SHELL_ENVIRONMENT)
    shell = time.perf_counter() - start

    programs = ["-file", str(MAPPER), str(REDUCER), "-mapper", MAPPER.name, "-reducer", REDUCER.name]
    with application("streaming word count", options.master) as sc:
        timed_job(sc, 1, folder / "small", folder / "warm", *programs)
        with worker_peaks() as sizes:
            seconds, outcome = timed_job(sc, 1, folder / "text", folder / "out", *programs)
    if (folder / "out/part-00000").read_bytes() != expected:
        raise SystemExit("The counts differ from the shell's.")
    print(outcome, end="\n\n")
    print(f"{options.copies} copies, {len(text) * options.copies / 1e6:.0f} MB")
    print(f"shell {shell:.1f} s, codedmr streaming {seconds:.1f} s: {seconds / shell:.2f} times the shell's time")
    print(f"largest worker {max(sizes) / 1e6:.0f} MB")


def write_random_lines(folder: Path, files: int, lines: int) -> None:
    """A key of 10 printable bytes, a tab, 88 more and a line end."""
    folder.mkdir()
    for number in range(files):
        table = np.random.default_rng(number).integers(ord(" "), ord("~") + 1, (lines, 100), np.uint8)
        table[:, 10], table[:, -1] = ord("\t"), ord("\n")
        table.tofile(folder / f"lines-{number:02}")


def sorted_digest(mode: str, files: Iterable[Path]) -> str:
    """`-m` only merges, so it gives what `-s` does only if each file is in order."""
    text = subprocess.check_output(["sort", mode, *map(str, files)], env={**os.environ, "LC_ALL": "C"})
    return hashlib.sha256(text).hexdigest()


def wire_bytes() -> int | None:
    lab = os.environ.get("NETLAB")
    return int(subprocess.check_output([lab, "bytes"]).split()[-1]) if lab else None


def sort(options: argparse.Namespace, folder: Path) -> None:
    write_random_lines(folder / "lines", options.files, int(options.megabytes * 10_000) // options.files)
    write_random_lines(folder / "small", options.files, 100)
    expected = sorted_digest("-s", (folder / "lines").iterdir())
    job = ["-mapper", "cat", "-reducer", "cat", "-numReduceTasks", str(options.reducers)]
    results = []
    with application("streaming sort", options.master) as sc:
        timed_job(sc, 2, folder / "small", folder / "warm", *job)
        for redundancy in 1, 2:
            before = wire_bytes()
            seconds, outcome = timed_job(sc, redundancy, folder / "lines", folder / "out", *job)
            after = wire_bytes()
            assert outcome.report is not None
            sent = outcome.report.wire_bytes if before is None or after is None else after - before
            if sorted_digest("-m", (folder / "out").glob("part-*")) != expected:
                raise SystemExit(f"The result at r = {redundancy} differs from the shell's.")
            shutil.rmtree(folder / "out")
            results.append((seconds, sent))
            print(f"{outcome.report}\nr = {redundancy}: {seconds:.1f} s, {sent / 1e6:.1f} MB sent\n", flush=True)
    (slow, many), (quick, few) = results
    print(f"r = 2 sends {many / few:.2f} times fewer bytes than r = 1, and is {slow / quick:.2f} times faster")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=["wordcount", "sort"])
    parser.add_argument("--master", help="default: spark-submit's, or this machine")
    parser.add_argument("--folder", help="where to keep the data meanwhile")
    parser.add_argument("--text", type=Path, help="wordcount: a text to use instead of the Bible")
    parser.add_argument("--copies", type=int, default=20, help="wordcount (20)")
    parser.add_argument("--megabytes", type=float, default=150, help="sort (150)")
    parser.add_argument("--files", type=int, default=12, help="sort (12)")
    parser.add_argument("--reducers", type=int, default=4, help="sort (4)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="streaming-", dir=options.folder) as folder:
        (wordcount if options.benchmark == "wordcount" else sort)(options, Path(folder).resolve())


if __name__ == "__main__":
    main()
