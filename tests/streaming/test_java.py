"""Our Java is compiled once, reaches the executors, and travels with the package."""

import io
import subprocess
import sys
import zipfile

import pytest

from codedmr_spark.cluster.shipping import archive
from codedmr_spark.jvm import janino
from codedmr_spark.streaming.failure import CLOSING, OPENING

import support

PACKAGE = support.ROOT / "codedmr_spark"


def test_a_file_is_compiled_and_shipped_once(sc):
    first, second = janino.load(sc, "streaming/java/Bridge"), janino.load(sc, "streaming/java/Bridge")

    assert first.getClass().getName() == "codedmr.streaming.Bridge"
    assert first.getClass().equals(second.getClass())
    assert sc._jsc.sc().listJars().mkString(" ").count("codedmr-Bridge.jar") == 1


def test_java_marks_a_failure_as_python_does():
    assert f'"{OPENING}" + sentence + "{CLOSING}"' in janino.source("streaming/java/Bridge")


def test_the_shipped_zip_has_the_java_and_the_log_settings():
    with zipfile.ZipFile(io.BytesIO(archive())) as zipped:
        for path in PACKAGE / "cluster/quiet.properties", *PACKAGE.rglob("*.java"):
            assert zipped.read(str(path.relative_to(support.ROOT))) == path.read_bytes()


def test_java_can_be_read_from_the_shipped_zip(tmp_path):
    zipped = tmp_path / "package.zip"
    zipped.write_bytes(archive())
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); from codedmr_spark.jvm import janino;"
        "print(janino.__file__); print(janino.source('streaming/java/Bridge'), end='')"
    )

    origin, _, text = subprocess.check_output([sys.executable, "-c", script, zipped], text=True).partition("\n")

    assert origin.startswith(str(zipped))
    assert text == janino.source("streaming/java/Bridge")


@pytest.mark.parametrize("harm", [None, lambda jar: jar.write_bytes(b"PK"), lambda jar: jar.chmod(0o666)])
def test_a_kept_jar_is_used_only_if_it_is_whole_and_private(sc, tmp_path, monkeypatch, harm):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    load = janino.loaded.__wrapped__
    load(sc._gateway, "jvm/java/Inputs")
    [jar] = tmp_path.glob("codedmr-spark/*")
    first = jar.stat().st_ino
    if harm:
        harm(jar)
    assert load(sc._gateway, "jvm/java/Inputs")[0].getSimpleName() == "Inputs"
    assert (jar.stat().st_ino == first) == (harm is None)
