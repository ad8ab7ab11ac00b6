"""Run the README's example as a user would: outside the checkout, in a new environment, with no extras.

    python .ci/installed.py wheel|git|oldest

The git URL installs the last commit, and the wheel is built from the working tree. ``oldest`` installs the
wheel beside the lowest version of each dependency that pyproject.toml allows and that has a wheel.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REOPEN = """
import importlib.metadata, sys
import arviz as az, pymc as pm, pymc_sw as sw

assert sw.__file__.startswith(sys.prefix), sw.__file__
installed = {package.name.lower() for package in importlib.metadata.distributions()}
assert not installed & {"libpysal", "geopandas", "dask", "scikit-image"}, "an extra was installed"
tops = {file.parts[0] for file in importlib.metadata.files("pymc_sw")}
assert tops == {"pymc_sw", f"pymc_sw-{sw.__version__}.dist-info"}, tops
idata = az.from_netcdf("us_income.nc")
assert sw.diagnose(idata).ok, sw.diagnose(idata)
print(f"PyMC {pm.__version__}: the saved result has rho = {idata.posterior['rho'].mean():.3f}.")
"""


def check(source, folder):
    def run(*command):
        subprocess.run(command, cwd=folder, check=True)

    python = folder / "venv" / "bin" / "python"
    run(sys.executable, "-m", "venv", "venv")
    target = f"git+{ROOT.as_uri()}"
    if source == "oldest":
        run(python, "-m", "pip", "install", "--quiet", "uv")
        lowest = ["--resolution=lowest-direct", "--only-binary=:all:", "-r", ROOT / "pyproject.toml"]
        run(python, "-m", "uv", "pip", "install", "--quiet", "--python", python, *lowest)
    if source != "git":
        run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (target,) = folder.glob("*.whl")
    run(python, "-m", "pip", "install", "--quiet", target)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    (folder / "example.py").write_text(example, "utf-8")
    start = time.perf_counter()
    run(python, "example.py")
    print(
        f"From {source}: the example took {time.perf_counter() - start:.0f} s, compiling included.",
        flush=True,
    )
    run(python, "-c", REOPEN)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["wheel", "git", "oldest"])
    with tempfile.TemporaryDirectory() as name:
        check(parser.parse_args().source, Path(name).resolve())
