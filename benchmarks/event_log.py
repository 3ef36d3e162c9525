"""Time `codedmr plan --event-log` on a large log, and measure its peak memory.

    python benchmarks/event_log.py LOG [--size 1GB] [--servers 16]

LOG is any real event log. Its jobs are repeated, with new ids and later times, until the plain text has that size. A
log with few tasks to a stage is the harder case. The target for 1 GB is under a minute and 300 MB.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from codedmr_spark.advice.codecs import decompress
from codedmr_spark.advice.events import read_log
from codedmr_spark.advice.files import find_logs
from codedmr_spark.units import format_size, parse_size

NUMBERS = re.compile(
    rb'("(?:Stage ID|RDD ID|ID|accumulatorId|Launch Time|Finish Time)":|"Parent IDs":\[(?=\d))(\d+(?:,\d+)*)'
)
ID_STEP = 1_000_000


def enlarge(name: str, target: Path, size: int) -> None:
    files = find_logs(name)[0]
    milliseconds = round(1000 * read_log(files).seconds)
    lines = b"".join(piece for part in files.parts for piece in decompress(part)).splitlines(keepends=True)
    repeated = [line for line in lines if re.search(rb"Job|Stage|Task|SQL", line[:100])]
    parts = NUMBERS.split(b"".join(repeated))
    fields = [
        (text + key, milliseconds if b"Time" in key else ID_STEP, list(map(int, numbers.split(b","))))
        for text, key, numbers in zip(parts[::3], parts[1::3], parts[2::3])
    ]
    with target.open("wb") as file:
        file.writelines(lines)
        turn = 0
        while file.tell() < size:
            turn += 1
            for text, step, numbers in fields:
                file.write(text + b",".join([b"%d" % (number + turn * step) for number in numbers]))
            file.write(parts[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--size", default="1GB")
    parser.add_argument("--servers", default="16")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "large")
        with ProcessPoolExecutor(1) as pool:  # A child's peak memory starts at its parent's.
            pool.submit(enlarge, options.log, log, parse_size(options.size, "--size")).result()
        flags = ["--servers", options.servers, "--link-rate", "100mbit", "--json", "--html", f"{log}.html"]
        start = time.monotonic()
        command = [sys.executable, "-m", "codedmr_spark", "plan", "--event-log", log, *flags]
        child = subprocess.Popen(command, stdout=subprocess.PIPE)
        printed = child.stdout.read()
        seconds, usage = time.monotonic() - start, os.wait4(child.pid, 0)[2]
        print(
            f"{format_size(log.stat().st_size)}, {len(json.loads(printed)['stages']):,} shuffles: {seconds:.1f} s, "
            f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, peak memory {format_size(usage.ru_maxrss * 1024)}"
        )


if __name__ == "__main__":
    main()
