"""Hatch's build hook, which puts the compiled kernels in `tqdsl/_kernels`.

Hatch loads this file by its path, so it imports nothing of the package.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "tqdsl/_kernels"
# The dependencies for pictures and workbooks are large, and solving needs none of them.
_NOT_NEEDED = ("matplotlib", "openpyxl", "pygraphviz")


class KernelHook(BuildHookInterface[Any]):
    def dependencies(self) -> list[str]:
        return [one for one in self.metadata.core.dependencies if not one.startswith(_NOT_NEEDED)]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._draft = tempfile.TemporaryDirectory()
        path = os.pathsep.join(filter(None, [self.root, os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-m", "tqdsl._build.warm_up", self._draft.name]
        # As plain Python, the models would take hours and give no kernel.
        variables = os.environ | {"PYTHONPATH": path, "NUMBA_DISABLE_JIT": "0"}
        if subprocess.run(command, env=variables, cwd=self.root).returncode:
            self.app.display_warning("Some kernels were not built, and will compile on first use.")
        if version == "editable":
            self.clean([version])
            shutil.copytree(self._draft.name, Path(self.root, _FOLDER), dirs_exist_ok=True)
            # The copy has the mode of a temporary folder, which only its owner can read.
            shutil.copymode(Path(self.root, "tqdsl"), Path(self.root, _FOLDER))
        else:
            build_data["force_include"][self._draft.name] = _FOLDER

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._draft.cleanup()

    def clean(self, versions: list[str]) -> None:
        shutil.rmtree(Path(self.root, _FOLDER), ignore_errors=True)
