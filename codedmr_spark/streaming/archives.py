"""Unpack an archive without writing outside its folder.

A link may point anywhere, as those of a virtual environment do, but nothing is ever written through one that leaves
the folder. Every file becomes executable, as on a Hadoop cluster.
"""

import os
import shutil
import stat
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import IO

from codedmr_spark.errors import SettingsError

_ZIPS, _TARS = (".zip", ".jar"), (".tar", ".tar.gz", ".tgz")


def unpack(archive: Path, name: str, folder: Path) -> None:
    """Create `folder` and unpack a zip or tar file into it, or raise `SettingsError`.

    `name` is the archive as the user gave it. Its ending tells the format.
    """
    if not name.lower().endswith(_ZIPS + _TARS):
        raise SettingsError(
            f"The archive {name} does not end in {', '.join(_ZIPS + _TARS)}. Repack it, or ship it with -files."
        )
    folder.mkdir()
    try:
        (_unzip if name.lower().endswith(_ZIPS) else _untar)(archive, folder.resolve())
    except (OSError, EOFError, ValueError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        raise SettingsError(f"The archive {name} cannot be unpacked: {error}. Repack it.") from None


def _unzip(archive: Path, folder: Path) -> None:
    with zipfile.ZipFile(archive) as members:
        for member in members.infolist():
            if member.is_dir():
                _inside(folder, member.filename).mkdir(parents=True, exist_ok=True)
            elif stat.S_ISLNK(member.external_attr >> 16):
                _free_path(folder, member.filename).symlink_to(os.fsdecode(members.read(member)))
            else:
                _write(members.open(member), _free_path(folder, member.filename))


def _untar(archive: Path, folder: Path) -> None:
    with tarfile.open(archive) as members:
        for member in members:
            if member.isdir():
                _inside(folder, member.name).mkdir(parents=True, exist_ok=True)
            elif member.issym():
                _free_path(folder, member.name).symlink_to(member.linkname)
            elif member.islnk():
                original = _inside(folder, member.linkname)
                _write(original.open("rb"), _free_path(folder, member.name))
            elif member.isfile() and (source := members.extractfile(member)):
                _write(source, _free_path(folder, member.name))
            else:
                raise ValueError(f"{member.name} is not a file, a folder or a link")


def _inside(folder: Path, name: str) -> Path:
    path = (folder / name).resolve()
    if not path.is_relative_to(folder):
        raise ValueError(f"{name} leads outside its folder")
    return path


def _free_path(folder: Path, name: str) -> Path:
    """A free place for a member. What an earlier member left there is removed, not followed."""
    parent, last = os.path.split(name)
    if last in ("", ".", "..") or not (path := (folder / parent).resolve() / last).is_relative_to(folder):
        raise ValueError(f"{name} leads outside its folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


def _write(source: IO[bytes], path: Path) -> None:
    with source, path.open("xb") as target:
        shutil.copyfileobj(source, target)
    path.chmod(0o755)
