"""`job` runs streaming jobs in the shared application, from a fresh current folder."""

import base64
import bz2
import gzip
import shlex
import zlib
from pathlib import Path

import pytest

from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.runner import run_job

DECOMPRESS = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".deflate": zlib.decompress}


class Jobs:
    def __init__(self, sc):
        self.sc = sc

    @staticmethod
    def as_bytes(content):
        if isinstance(content, dict):
            return base64.b64decode(content["base64"])
        return content.encode() if isinstance(content, str) else content

    def lay_out(self, files):
        for name, content in files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(self.as_bytes(content))

    def run(self, arguments):
        return run_job(self.sc, parse_arguments(shlex.split(arguments) if isinstance(arguments, str) else arguments))

    @staticmethod
    def output(folder="out"):
        """Every file but the checksums, decompressed."""
        return {
            str(path.relative_to(folder)): DECOMPRESS.get(path.suffix, bytes)(path.read_bytes())
            for path in sorted(Path(folder).rglob("*"))
            if path.is_file() and path.suffix != ".crc"
        }


@pytest.fixture
def job(sc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Jobs(sc)
