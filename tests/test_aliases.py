"""Old paths still lead to what has moved, with a warning, and today's paths give none."""

import pkgutil
import subprocess
import sys

import pytest

import codedmr_spark
from codedmr_spark._aliases import MODULES, NAMES

import support

pytestmark = [pytest.mark.short, pytest.mark.filterwarnings("ignore:codedmr_spark.*has moved:DeprecationWarning")]


def resolve(path):
    return pkgutil.resolve_name(f"codedmr_spark.{path}")


@pytest.mark.parametrize(("old", "new"), NAMES.items())
def test_old_name_is_the_new_one_and_says_so(old, new):
    with pytest.warns(DeprecationWarning, match=f"Use codedmr_spark.{new.replace(':', '.')}"):
        assert resolve(old) is resolve(new)


@pytest.mark.parametrize(("old", "new"), MODULES.items())
def test_old_module_has_the_names_of_the_new_one(old, new):
    home = resolve(f"{new}:")
    own = [name for name, value in vars(home).items() if getattr(value, "__module__", None) == home.__name__]
    names = [name for name in own if not name.startswith("__")]  # From Python 3.14 on, there is an __annotate__.
    assert names
    assert [resolve(f"{old}:{name}") for name in names] == [getattr(home, name) for name in names]
    with pytest.raises(AttributeError, match=f"'codedmr_spark.{old}' has no attribute 'nothing'"):
        resolve(f"{old}:nothing")


def run(program):
    strict = ["-W", "error:codedmr_spark:DeprecationWarning"]
    return subprocess.run([sys.executable, *strict, "-c", program], capture_output=True, text=True)


def test_importing_an_old_module_warns_at_the_importing_line():
    ran = subprocess.run([sys.executable, "-c", "import codedmr_spark.exchange.wire"], capture_output=True, text=True)
    assert ran.stderr.startswith("<string>:1: DeprecationWarning: codedmr_spark.exchange.wire has moved")


def test_star_import_from_an_old_module_brings_the_old_names():
    names = {}
    exec("from codedmr_spark.exchange.store import *", names)
    assert {"Shelf", "Index", "private"} <= names.keys() and "os" not in names
    exec("from codedmr_spark.streaming.program import *", names)
    assert {"Conduct", "Program"} <= names.keys()


def test_the_package_itself_uses_no_old_path():
    program = """
import importlib, pkgutil, codedmr_spark
for _, name, _ in pkgutil.walk_packages(codedmr_spark.__path__, "codedmr_spark."):
    name.endswith("__main__") or importlib.import_module(name)
"""
    assert (ran := run(program)).returncode == 0, ran.stderr
    assert "has moved" in run("import codedmr_spark.spark.janitor").stderr


def test_every_name_of_the_declared_api_exists_and_every_export_is_declared():
    page = (support.ROOT / "docs/api.md").read_text().partition("## What is public")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| `")]
    declared = {module.strip(" `"): names.split("`")[1::2] for module, names in rows}
    assert sorted(declared["codedmr_spark"]) == sorted(codedmr_spark.__all__)
    for module, names in declared.items():
        assert all(pkgutil.resolve_name(f"{module}:{name}") for name in names)
