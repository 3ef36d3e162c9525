"""Compile the files of `java/` with Janino, the compiler inside Spark, so that there is no jar to build or install.

Each file is compiled alone, and sees Spark's and Hadoop's classes but not those of another file. Executors load the
classes of all files together, so no two may share a qualified name. Janino knows neither generics nor lambdas.
"""

import threading
import zipfile
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from pyspark import SparkContext

_lock = threading.Lock()


def load(sc: SparkContext, name: str) -> Any:
    """Return a new instance of the public class of `java/<name>.java`, which must also be called `name`.

    The file is compiled once for each JVM, and its classes are sent to the executors once for each `SparkContext`.
    """
    with _lock:
        public_class, bytecodes = _compile(sc._gateway, name)
        _ship(sc, name, bytecodes)
    return public_class.newInstance()


def source(name: str) -> str:
    """Read `java/<name>.java`, whether the package is a folder or a zip."""
    return (files("codedmr_spark.spark.private") / "java" / f"{name}.java").read_text(encoding="utf-8")


@cache
def _compile(gateway: Any, name: str) -> tuple[Any, dict[str, bytes]]:
    """Compile a file into its public class and the code of all its classes. Py4J would confuse two compilations."""
    compiler = gateway.jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(source(name))
    bytecodes = dict(compiler.getBytecodes())
    [qualified] = [each for each in bytecodes if each.rpartition(".")[2] == name]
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
    entries = _listed(context.allAddedJars())
    [ours] = [entry for entry in entries if entry._1().endswith(name)]
    for jars in _listed(context.addedJars().values()):
        jars.put(ours._1(), ours._2())


def _listed(collection: Any) -> list[Any]:
    sequence = collection.toList()
    return [sequence.apply(index) for index in range(sequence.size())]


def _add_jar(sc: Any, jar: Path, bytecodes: Mapping[str, bytes]) -> None:
    try:
        with zipfile.ZipFile(jar, "w") as archive:
            for qualified, code in bytecodes.items():
                archive.writestr(qualified.replace(".", "/") + ".class", code)
        sc._jsc.addJar(jar.as_uri())
    except BaseException:
        jar.unlink(missing_ok=True)
        raise
