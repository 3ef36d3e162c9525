"""Compile our Java with Janino, the compiler inside Spark, so that there is no jar to build or install.

A unit is a file, or a folder of files in one package. Each is compiled alone, and sees Spark's and Hadoop's classes but
not those of another unit. Executors load the classes of all units together, so no two may share a qualified name.
Janino knows neither generics nor lambdas.

Where Sparks differ, `SEQ` stands for Scala's `Seq`, and the code in a comment `/*feature: code */` counts only if this
Spark has that feature.
"""

import re
import threading
import zipfile
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

from pyspark import SparkContext

from codedmr_spark.jvm.objects import items

_FEATURES = {
    "pipelined": ("org.apache.spark.sql.execution.exchange.ShuffleExchangeExec", "pipelined"),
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
        public_class, bytecodes = _compile(sc._gateway, unit)
        if ship:
            _ship(sc, basename(unit), bytecodes)
    return public_class.newInstance()


def source(unit: str) -> str:
    """Read a unit as one text, whether the package is a folder or a zip."""
    home, name = files("codedmr_spark") / dirname(unit), basename(unit)
    if not (home / name).is_dir():
        return (home / f"{name}.java").read_text(encoding="utf-8")
    text = "".join(sorted(entry.read_text(encoding="utf-8") for entry in (home / name).iterdir()))
    return "".join(dict.fromkeys(_HEADING.findall(text))) + _HEADING.sub("", text)


def _for_this_spark(jvm: Any, text: str) -> str:
    def code(comment: re.Match[str]) -> str:
        owner, method = _FEATURES[comment[1]]
        methods = jvm.java.lang.Class.forName(owner).getDeclaredMethods()
        return comment[2] if f".{method}(" in jvm.scala.runtime.ScalaRunTime.stringOf(methods) else ""

    is_old = jvm.scala.util.Properties.versionNumberString().startswith("2.12.")
    text = re.sub(r"\bSEQ\b", "scala.collection.Seq" if is_old else "scala.collection.immutable.Seq", text)
    return re.sub(r"/\*(\w+):(.*?)\*/", code, text)


@cache
def _compile(gateway: Any, unit: str) -> tuple[Any, dict[str, bytes]]:
    """Compile a unit into its public class and the code of all its classes. Py4J would confuse two compilations."""
    compiler = gateway.jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(_for_this_spark(gateway.jvm, source(unit) + source("jvm/java/Env")))
    bytecodes = dict(compiler.getBytecodes())
    [qualified] = [each for each in bytecodes if each.rpartition(".")[2] == basename(unit)]
    return compiler.getClassLoader().loadClass(qualified), bytecodes


def _ship(sc: Any, name: str, bytecodes: Mapping[str, bytes]) -> None:
    """Add the classes as a jar. It lies in the context's own folder, so it exists only if this context has it."""
    jar = Path(sc._temp_dir, f"codedmr-{name}.jar")
    if not jar.exists():
        _add_jar(sc, jar, bytecodes)
    if not sc.version.startswith("3."):
        _share_with_sessions(sc, jar.name)


def _share_with_sessions(sc: Any, name: str) -> None:
    """The tasks of a SQL session that has added jars of its own get only those, so ours must be among them."""
    context = sc._jsc.sc()
    entries = items(context.allAddedJars())
    [ours] = [entry for entry in entries if entry._1().endswith(name)]
    for jars in items(context.addedJars().values()):
        jars.put(ours._1(), ours._2())


def _add_jar(sc: Any, jar: Path, bytecodes: Mapping[str, bytes]) -> None:
    try:
        with zipfile.ZipFile(jar, "w") as archive:
            for qualified, code in bytecodes.items():
                archive.writestr(qualified.replace(".", "/") + ".class", code)
        sc._jsc.addJar(jar.as_uri())
    except BaseException:
        jar.unlink(missing_ok=True)
        raise
