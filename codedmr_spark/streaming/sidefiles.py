"""Gather a job's side files into one bundle, laid out as its programs will see them.

That happens on the driver, so a missing file or a bad archive stops the job before any task. Originals are only read.
"""

import logging
import os
import re
import shutil
import tarfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.archives import unpack
from codedmr_spark.streaming.arguments import Arguments

_log = logging.getLogger(__name__)

# Each option, its setting, whether it names archives, and whether a path with no scheme is on this machine.
_SOURCES = (
    ("files", "tmpfiles", False, True),
    ("archives", "tmparchives", True, True),
    ("cacheFile", "mapreduce.job.cache.files", False, False),
    ("cacheArchive", "mapreduce.job.cache.archives", True, False),
)
BUNDLE_SUFFIX = ".bundle"
"""Not `.tar`: Spark unpacks a file of that name into a folder that is on its workers' Python path."""
_LOCAL = re.compile(r"file:(?://(?:localhost)?)?(/.*)", re.DOTALL)


@dataclass(frozen=True)
class SideFile:
    """A file or folder to put in each task's folder, or an archive to unpack there."""

    path: str
    local: bool  # if not, Hadoop reads it
    archive: bool


def list_side_files(arguments: Arguments, settings: Mapping[str, str]) -> dict[str, SideFile]:
    """The side files by the names that they get in a task's folder."""
    found = [_locate(path, "", archive=False, local=True) for path in arguments.values("file")]
    for option, setting, archive, local in _SOURCES:
        for uri in filter(None, ",".join([*arguments.values(option), settings.get(setting, "")]).split(",")):
            path, _, alias = uri.partition("#")
            found.append(_locate(unquote(path), unquote(alias), archive, local))
    named: dict[str, SideFile] = {}
    for name, file in found:
        if named.setdefault(name, file) != file:
            raise SettingsError(f"{named[name].path} and {file.path} would both be called {name}. Give one a #alias.")
    return named


def bundle(files: Mapping[str, SideFile], download: Callable[[str, str], None], target: Path) -> None:
    """Write the side files into the tar file `target`, with archives unpacked. `download` fetches remote ones."""
    with TemporaryDirectory(dir=target.parent) as scratch, tarfile.open(target, "w") as tar:
        for number, (name, file) in enumerate(files.items()):
            source, staged = Path(file.path), Path(scratch, f"staged-{number}")
            if not file.local:
                source = Path(scratch, f"fetched-{number}")
                download(file.path, str(source))
            try:
                if file.archive:
                    unpack(source, file.path, staged)
                elif source.is_dir():
                    shutil.copytree(source, staged, ignore_dangling_symlinks=True)
                else:
                    staged = source.resolve()
                tar.add(staged, name)
            except OSError as error:
                raise SettingsError(f"The side file {file.path} cannot be read: {error}") from None


def unbundle(tar: Path) -> Path:
    """The folder that holds a bundle's files on this executor. The first task to finish unpacking provides it."""
    folder = tar.with_suffix("")
    if not folder.exists():
        with TemporaryDirectory(dir=tar.parent) as scratch:
            unpack(tar, f"{tar.stem}.tar", Path(scratch, "files"))
            try:
                Path(scratch, "files").rename(folder)
            except OSError as error:
                if not folder.exists():
                    raise
                _log.debug("Another task unpacked %s first: %s", tar.name, error)
    return folder


def _locate(path: str, alias: str, archive: bool, local: bool) -> tuple[str, SideFile]:
    if match := _LOCAL.fullmatch(path):
        path, local = match[1], True
    elif re.match(r"[a-zA-Z][\w+.-]*:/", path):
        local = False
    if local:
        if not os.path.exists(path):
            raise SettingsError(f"The side file {path} does not exist. Check the path; commas separate several.")
        path = os.path.abspath(path)
    name = alias or os.path.basename(path.rstrip("/"))
    if name in ("", ".", "..") or "/" in name:
        raise SettingsError(f"The side file {path} cannot be called {name!r}. Give it a #alias that is a plain name.")
    return name, SideFile(path, local, archive)
