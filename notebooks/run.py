"""Run notebooks and store their outputs in place: those named, or all."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Stored outputs should hold nothing of the machine: timings, its BLAS, or the paths before a warning.
QUIET = """
import logging, warnings, pymc
logging.getLogger("pymc").setLevel(logging.ERROR)
logging.getLogger("pytensor").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
"""


def run(path):
    if "PYMC_SW_DATA" in path.read_text("utf-8") and not os.environ.get("PYMC_SW_DATA"):
        print(
            f"Skipped {path.name}: PYMC_SW_DATA is unset. It names the folder of data that are not shipped."
        )
        return
    print(f"Running {path.name}", flush=True)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(QUIET))
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    del notebook.cells[0]
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), start=1):
        for part in (cell, *cell.outputs):
            if "execution_count" in part:
                part.execution_count = count
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        run(Path(name))
