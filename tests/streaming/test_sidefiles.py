import io
import os
import tarfile
import zipfile

import pytest

from codedmr_spark.errors import SettingsError
from codedmr_spark.streaming.archives import unpack
from codedmr_spark.streaming.arguments import parse_arguments
from codedmr_spark.streaming.sidefiles import BUNDLE_SUFFIX, bundle, list_side_files, unbundle

FILE, LINK, HARD_LINK = tarfile.REGTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "precious").write_text("kept")


def write_tar(path, members):
    with tarfile.open(path, "w") as tar:
        for name, kind, content in members:
            member = tarfile.TarInfo(name)
            member.type, member.linkname, member.size = (kind, "", len(content)) if kind == FILE else (kind, content, 0)
            tar.addfile(member, io.BytesIO(content.encode()))


def side_files(*words):
    return list_side_files(parse_arguments([*words, "-input", "in", "-output", "out"]), {})


@pytest.mark.parametrize(
    "members",
    [
        [("../precious", FILE, "lost")],
        [("{here}/precious", FILE, "lost")],
        [("up", LINK, ".."), ("up/precious", FILE, "lost")],
        [("up", LINK, "{here}"), ("up/new", tarfile.DIRTYPE, "")],
        [("same", HARD_LINK, "../precious"), ("same", FILE, "lost")],
        [("device", tarfile.CHRTYPE, "")],
    ],
)
def test_a_tar_cannot_write_outside_its_folder(tmp_path, members):
    write_tar("a.tar", [(name.format(here=tmp_path), kind, text.format(here=tmp_path)) for name, kind, text in members])
    with pytest.raises(SettingsError, match=r"a\.tar cannot be unpacked"):
        unpack(tmp_path / "a.tar", "a.tar", tmp_path / "folder")
    assert sorted(os.listdir()) == ["a.tar", "folder", "precious"]
    assert (tmp_path / "precious").read_text() == "kept"


def test_a_zip_cannot_write_outside_its_folder(tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("../precious", "lost")
    with pytest.raises(SettingsError, match="leads outside"):
        unpack(tmp_path / "a.zip", "a.zip", tmp_path / "folder")
    assert (tmp_path / "precious").read_text() == "kept"


def test_a_bundle_keeps_links_and_folders_and_leaves_the_originals_alone(tmp_path):
    outside = str(tmp_path / "precious")
    members = [("bin/python", LINK, outside), ("x", LINK, outside), ("x", FILE, "new"), ("y", HARD_LINK, "x")]
    write_tar("env.tar", members)
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/a b").write_text("text")
    (tmp_path / "link").symlink_to("precious")
    files = side_files("-files", f"lib/,link,file://{tmp_path}/lib/a%20b#c,precious", "-archives", "env.tar#env")
    bundle(files, None, tmp_path / f"job{BUNDLE_SUFFIX}")
    folder = unbundle(tmp_path / f"job{BUNDLE_SUFFIX}")
    texts = [(folder / name).read_text() for name in ("lib/a b", "link", "c", "precious", "env/x", "env/y")]
    assert texts == ["text", "kept", "text", "kept", "new", "new"]
    assert os.readlink(folder / "env/bin/python") == outside
    assert os.access(folder / "c", os.X_OK) and not os.access("lib/a b", os.X_OK) and not os.access(outside, os.X_OK)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["-files", "absent"], "absent does not exist"),
        (["-files", "precious#../up"], "cannot be called"),
        (["-files", "precious,.#precious"], "both be called precious"),
        (["-archives", "precious"], "does not end in"),
    ],
)
def test_a_bad_side_file_is_named(tmp_path, words, named):
    with pytest.raises(SettingsError, match=named):
        bundle(side_files(*words), None, tmp_path / "bundle.tar")
