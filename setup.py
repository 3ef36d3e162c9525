"""The project's metadata is in pyproject.toml. This adds the hook by which PySpark drivers see the plugin's setting."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithHook(build_py):
    def run(self):
        super().run()
        top = Path(self.get_finalized_command("install").install_lib if self.editable_mode else self.build_lib)
        shutil.copyfile("codedmr_spark/plugin/hook.py", top / "_codedmr_spark_hook.py")
        (top / "codedmr_spark.pth").write_text("import _codedmr_spark_hook\n")


setup(cmdclass={"build_py": BuildWithHook})
