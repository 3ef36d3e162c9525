"""Make the files that carry the plugin to a driver. Spark's own compiler builds the classes, so no JDK is needed."""

import hashlib
import io
import os
import tempfile
import zipfile
from importlib.resources import files
from pathlib import Path

from py4j.java_gateway import JavaGateway

from codedmr_spark.cluster.java import java_program, java_version
from codedmr_spark.cluster.kubernetes import ZONES_UNIT
from codedmr_spark.cluster.shipping import archive
from codedmr_spark.jvm import janino

PLUGIN, EXTENSION = "codedmr.Plugin", "codedmr.Extension"

_UNIT = "plugin/java/Plugin"


def plugin_jar(spark_home: Path) -> bytes:
    """The plugin's classes, and this package."""
    java_version()
    jars, text = spark_home / "jars", janino.whole_source(_UNIT, ZONES_UNIT)
    gateway = JavaGateway.launch_gateway(
        jarpath=str(next(jars.glob("py4j-*.jar"))),
        classpath=f"{jars}/*",
        java_path=java_program(),
        javaopts=["-XX:TieredStopAtLevel=1"],
        die_on_exit=True,
        enable_auth=True,
    )
    try:
        classes = zipfile.ZipFile(io.BytesIO(janino.compile_unit(gateway.jvm, text)))
    finally:
        gateway.shutdown()
        gateway.java_process.kill()
        gateway.java_process.wait()
    return _package_with({name: classes.read(name) for name in sorted(classes.namelist())})


def cached_jar(spark_home: Path) -> Path:
    """A file with `plugin_jar`, which is made once for each version of this package and of Spark."""
    sparks = " ".join(sorted(os.listdir(spark_home / "jars")))
    path = _cache_path(archive() + sparks.encode(), ".jar")
    return path if janino.kept(path) else _stored(path, plugin_jar(spark_home))


def cached_python_files() -> Path:
    """A zip of this package. A Python that starts with it on its path has the hook."""
    content = _package_with({"sitecustomize.py": (files(__package__) / "hook.py").read_bytes()})
    path = _cache_path(content, ".zip")
    return path if janino.kept(path) else _stored(path, content)


def _package_with(more: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO(archive())
    with zipfile.ZipFile(buffer, "a") as zipped:
        for name, content in more.items():
            zipped.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _cache_path(key: bytes, ending: str) -> Path:
    return janino.cache_folder() / f"codedmr-{hashlib.sha256(key).hexdigest()[:32]}{ending}"


def _stored(path: Path, content: bytes) -> Path:
    """Spark needs a file, even where the cache cannot be written."""
    janino.keep(path, content)
    if not janino.kept(path):
        (path := Path(tempfile.mkdtemp(), path.name)).write_bytes(content)
    return path
