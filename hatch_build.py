"""Put the compiled kernels into the wheel. Numba and LLVM make them, so the build needs no C compiler."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
from nnlsfast._precompile import fill_package
fill_package(sys.argv[2])
"""


class CompileKernels(BuildHookInterface):
    """An editable install gets none, since its source will change."""

    def initialize(self, version, build_data):
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        variables = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        arguments = [str(Path(self.root, "src")), self._folder.name]
        subprocess.run([sys.executable, "-c", SCRIPT, *arguments], env=variables, check=True)
        build_data["force_include"][self._folder.name] = "nnlsfast/_compiled"

    def finalize(self, version, build_data, artifact_path):
        self._folder.cleanup()
