"""Find the Java that Spark will use."""

import os
import re
import shutil
import subprocess

from codedmr_spark.errors import CodedError

_REMEDY = "Install Java 17 (Debian: apt install default-jre-headless), or set JAVA_HOME to it."


def java_program() -> str:
    """Its path. Raises `CodedError` if there is none."""
    home = os.environ.get("JAVA_HOME")
    if not (java := shutil.which(os.path.join(home, "bin", "java") if home else "java")):
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise CodedError(f"Spark needs Java, and there is none {where}. {_REMEDY}")
    return java


def java_version() -> int:
    """Its major version. Raises `CodedError` if it is missing or too old."""
    import pyspark

    java, oldest = java_program(), 17 if int(pyspark.__version__.split(".")[0]) >= 4 else 8
    printed = subprocess.run([java, "-version"], capture_output=True, text=True, errors="replace").stderr
    if not (match := re.search(r'version "(?:1\.)?(\d+)', printed)):
        raise CodedError(f"Spark needs Java, and {java} does not run. {_REMEDY}")
    if int(match[1]) < oldest:
        raise CodedError(
            f"PySpark {pyspark.__version__} needs Java {oldest} or later, and {java} is {match[1]}. {_REMEDY}"
        )
    return int(match[1])
