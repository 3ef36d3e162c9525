"""Compile our Java with Janino, the compiler inside Spark, so that there is no jar to build or install.

A unit is a file, or a folder of files in one package. Each is compiled alone, and sees Spark's and Hadoop's classes but
not those of another unit. Executors load the classes of all units together, so no two may share a qualified name.
Janino knows neither generics nor lambdas.

Where Sparks differ, `SEQ` stands for Scala's `Seq`, and the code in a comment `/*feature: code */` counts only if this
Spark has that feature.

Compiling takes a second or more, so each unit's jar is kept in the user's cache folder, under a digest of its
source and of the JVM's class path.
"""

import hashlib
import io
import logging
import os
import re
import tempfile
import threading
import zipfile
from functools import cache
from importlib.resources import files
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

import pyspark
from pyspark import SparkContext

from codedmr_spark.jvm.objects import items

_log = logging.getLogger(__name__)

_SHARED = ("Callers", "Env", "PieceCipher")
"""The classes of `java/` that are compiled with any unit that names them."""
_FEATURES = {
    "pipelined": ("org.apache.spark.sql.execution.exchange.ShuffleExchangeExec", "pipelined"),
    "grouped": ("org.apache.spark.sql.execution.datasources.v2.DataSourceRDDPartition", "inputPartitions"),
    "ungrouped": ("org.apache.spark.sql.execution.datasources.v2.DataSourceRDDPartition", "inputPartition"),
    "checksums": ("org.apache.spark.scheduler.MapStatus", "checksumValue"),
}
"""The class and the method by which each is known."""
_HEADING = re.compile(r"^(?:package|import) .*\n", re.MULTILINE)
_lock = threading.Lock()


def load(sc: SparkContext, unit: str, *, ship: bool = True) -> Any:
    """Return a new instance of a unit's public class. `unit` is its path in this package, without `.java`.

    The unit is compiled once for each JVM. With `ship`, its classes are sent to the executors, once for each context.
    """
    with _lock:
        public_class, jar = loaded(sc._gateway, unit)
        if ship:
            _add_jar(sc, jar_name := f"codedmr-{basename(unit)}.jar", jar)
            _share_with_sessions(sc, jar_name)
    return public_class.newInstance()


def source(*units: str) -> str:
    """Read units of one Java package as one text, whether this package is a folder or a zip."""
    entries: list[Any] = []
    for unit in units:
        home, name = files("codedmr_spark") / dirname(unit), basename(unit)
        entries += (home / name).iterdir() if (home / name).is_dir() else [home / f"{name}.java"]
    text = "".join(sorted(entry.read_text(encoding="utf-8") for entry in entries))
    return "".join(dict.fromkeys(sorted(_HEADING.findall(text), key=lambda line: line[0] != "p"))) + _HEADING.sub(
        "", text
    )


def whole_source(*units: str) -> str:
    """As `source`, with the shared classes that they name."""
    text = source(*units)
    return source(*units, *(f"jvm/java/{name}" for name in _SHARED if re.search(rf"\b{name}\.", text)))


def _for_this_spark(jvm: Any, text: str) -> str:
    def code(comment: re.Match[str]) -> str:
        owner, method = _FEATURES[comment[1]]
        methods = jvm.java.lang.Class.forName(owner).getDeclaredMethods()
        return comment[2] if f".{method}(" in jvm.scala.runtime.ScalaRunTime.stringOf(methods) else ""

    is_old = jvm.scala.util.Properties.versionNumberString().startswith("2.12.")
    text = re.sub(r"\bSEQ\b", "scala.collection.Seq" if is_old else "scala.collection.immutable.Seq", text)
    return re.sub(r"/\*(\w+):(.*?)\*/", code, text)


@cache
def loaded(gateway: Any, unit: str) -> tuple[Any, bytes]:
    """A unit's public class, and a jar of all its classes. Py4J would confuse two loadings."""
    jvm, text = gateway.jvm, whole_source(unit)
    key = hashlib.sha256(
        f"{pyspark.__version__}\0{jvm.System.getProperty('java.class.path')}\0{text}".encode()
    ).hexdigest()
    path = cache_folder() / f"{basename(unit)}-{key[:32]}.jar"
    if not (jar := kept(path)):
        keep(path, jar := compile_unit(jvm, text))
    classes = jvm.java.util.HashMap()
    with zipfile.ZipFile(io.BytesIO(jar)) as archive:
        codes = {name.removesuffix(".class").replace("/", "."): archive.read(name) for name in archive.namelist()}
    classes.update(codes)
    loader = jvm.org.codehaus.commons.compiler.util.reflect.ByteArrayClassLoader(
        classes, jvm.Thread.currentThread().getContextClassLoader()
    )
    [qualified] = [each for each in codes if each.rpartition(".")[2] == basename(unit)]
    return loader.loadClass(qualified), jar


def compile_unit(jvm: Any, text: str) -> bytes:
    """A jar of the classes of this source."""
    compiler, jar = jvm.org.codehaus.janino.SimpleCompiler(), io.BytesIO()
    compiler.cook(_for_this_spark(jvm, text))
    with zipfile.ZipFile(jar, "w", zipfile.ZIP_DEFLATED) as archive:
        for qualified, code in dict(compiler.getBytecodes()).items():
            archive.writestr(qualified.replace(".", "/") + ".class", code)
    return jar.getvalue()


def cache_folder() -> Path:
    """Where this user's jars are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "codedmr-spark")


def kept(path: Path) -> bytes | None:
    """A jar that is whole, and that no other user could have written."""
    try:
        with path.open("rb") as file:
            status, jar = os.fstat(file.fileno()), file.read()
        is_ours = status.st_uid == os.getuid() and not status.st_mode & 0o022
        return jar if is_ours and zipfile.ZipFile(io.BytesIO(jar)).testzip() is None else None
    except (OSError, zipfile.BadZipFile) as error:
        _log.debug("%s is to be compiled: %r", path.name, error)
        return None


def keep(path: Path, jar: bytes) -> None:
    """Store a jar, if the folder can be written."""
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(jar)
        os.replace(draft.name, path)
    except OSError as error:
        _log.info("%s cannot be kept, so every application compiles it: %r", path, error)


def _share_with_sessions(sc: Any, name: str) -> None:
    """A DataFrame may read a coded RDD, and a session that has added jars of its own gives its tasks only those."""
    context = sc._jsc.sc()
    if context.addedJars().size() > 1:
        [ours] = [entry for entry in items(context.allAddedJars()) if entry._1().endswith(name)]
        for jars in items(context.addedJars().values()):
            jars.put(ours._1(), ours._2())


def _add_jar(sc: Any, name: str, content: bytes) -> None:
    """Add the classes as a jar. It lies in the context's own folder, so it exists only if this context has it."""
    jar = Path(sc._temp_dir, name)
    if jar.exists():
        return
    try:
        jar.write_bytes(content)
        sc._jsc.addJar(jar.as_uri())
    except BaseException:
        jar.unlink(missing_ok=True)
        raise
