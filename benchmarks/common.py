"""What the benchmarks share: quiet fits, data that the project may not ship, and the release as a peer."""

import logging
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

ROOT, RELEASE = Path(__file__).parents[1], "8f91bf3"
IDS = {"unit": "unit", "time": "time"}
QUIET = {"progressbar": False, "compute_convergence_checks": False}
COVID = "I(infections_pc - infections_pc_lag) ~ infections_pc_lag + stringency_2weekly + temperatureMax"


def hush():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def data_file(name):
    if not os.environ.get("PYMC_SW_DATA"):
        sys.exit(f"PYMC_SW_DATA is unset. It names the folder that holds {name}.")
    return Path(os.environ["PYMC_SW_DATA"], name)


def county_panel():
    """The change in each county's log unemployment rate, with its state; and the counties' positions."""
    rates = pd.read_csv(data_file("county_unemployment.csv.gz"), dtype={"fips": str})
    wide = rates.pivot(index="year", columns="fips", values="rate").apply("log").diff()[1:]
    table = wide.melt(value_name="change", ignore_index=False).reset_index()
    places = (
        pd.read_csv(data_file("ncovr.csv.gz"), dtype={"fips": str}).groupby("fips")[["lon", "lat"]].first()
    )
    return table.assign(state=table["fips"].str[:2]), places.loc[wide.columns]


def county_borders(counties):
    borders = pd.read_csv(data_file("ncovr_w.csv"), dtype=str)
    return borders[borders["from"].isin(counties) & borders["to"].isin(counties)]


@contextmanager
def release():
    """A folder with the release's source. PYMC_SW_RELEASE may name one, which keeps its compiled code."""
    if folder := os.environ.get("PYMC_SW_RELEASE"):
        yield Path(folder)
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def in_process(source, script, *arguments):
    """The last line that a script prints in a fresh process, which imports the library from ``source``."""
    command, environment = (
        [sys.executable, script, *map(str, arguments)],
        os.environ | {"PYTHONPATH": str(source)},
    )
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout.splitlines()[-1]


def record(script, part, rows):
    """Print the rows, and keep them in a CSV file beside the script."""
    table = pd.DataFrame(rows)
    print(table.to_string(index=False), flush=True)
    table.to_csv(Path(script).with_name(f"{Path(script).stem}_{part}.csv"), index=False, float_format="%.4g")
