"""Let a PySpark driver see the plugin's setting, since PySpark has no hook of its own.

Every Python of the environment imports a copy of this file as it starts, by a `.pth` file. So it loads nothing, and
only waits for `pyspark` to be imported. `codedmr submit` gives it to other Pythons as `sitecustomize`.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _PySparkFinder:
    """Finds `pyspark` as Python would, but with a loader that patches it."""

    def __init__(self) -> None:
        self._is_finding = False

    def find_spec(self, name: str, *_: object) -> "Any":
        if name != "pyspark" or self._is_finding:
            return None
        from importlib.util import find_spec

        self._is_finding = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._is_finding = False
        if spec and spec.loader:
            spec.loader = _PatchingLoader(spec.loader)
        return spec


class _PatchingLoader:
    def __init__(self, loader: "Any") -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._loader, name)

    def exec_module(self, module: "Any") -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        if context := vars(module).get("SparkContext"):  # A client of Spark Connect has none.
            _patch(context)


def _is_wanted(conf: "Any") -> bool:
    named = conf.get("spark.plugins", "") + conf.get("spark.sql.extensions", "")
    return bool(conf.contains("spark.codedmr.command") or "codedmr." in named)


def _load_ahead(gateway: "Any", conf: "Any") -> None:
    try:
        from codedmr_spark.plugin.in_driver import load_ahead
    except ImportError:
        return  # The driver's own thread meets it again, and tells the user.
    load_ahead(gateway, conf)


def _patch(context: "Any") -> None:
    from threading import Thread

    start, start_jvm = context._do_init, context._initialize_context

    def load_while_jvm_starts(sc: "Any", conf: "Any") -> "Any":
        if not _is_wanted(conf):
            return start_jvm(sc, conf)
        (loader := Thread(target=_load_ahead, args=(sc._gateway, conf))).start()
        try:
            return start_jvm(sc, conf)
        finally:
            loader.join()

    def start_and_switch_on(sc: "Any", *args: object, **kwargs: object) -> None:
        start(sc, *args, **kwargs)
        if _is_wanted(sc._conf):
            try:
                from codedmr_spark.plugin.in_driver import switch_on
            except ImportError as error:
                sc._jvm.System.err.println(
                    f"codedmr: {sys.executable} cannot code shuffles ({error}). Install codedmr-spark there."
                )
            else:
                switch_on(sc)

    context._do_init, context._initialize_context = start_and_switch_on, load_while_jvm_starts


def _run_the_hidden_sitecustomize() -> None:
    from importlib.machinery import PathFinder
    from importlib.util import module_from_spec

    home = __file__.rpartition("/")[0]
    if (spec := PathFinder.find_spec(__name__, [each for each in sys.path if each != home])) and spec.loader:
        spec.loader.exec_module(module_from_spec(spec))


if not any(type(each).__name__ == _PySparkFinder.__name__ for each in sys.meta_path):
    sys.meta_path.insert(0, _PySparkFinder())
if __name__ == "sitecustomize":
    _run_the_hidden_sitecustomize()
