"""Print a Python that gets the other PyMC generation than this one does, if one is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

minors = (13, 12, 14) if sys.version_info < (3, 12) else (11,)
pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
for minor in minors:
    for python in [*pyenv.glob(f"3.{minor}.*/bin/python"), shutil.which(f"python3.{minor}")]:
        # A pyenv shim is on the path even when its version is not active.
        if python and subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            print(python)
            sys.exit()
