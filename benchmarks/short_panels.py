"""Bias, and coverage of 95% intervals, for the coefficients of dynamic panels with few periods.

python benchmarks/short_panels.py

short_panels.csv has a row for each fit and coefficient. The script runs the cells that this file lacks, and
summarises it; delete it to run them all.
"""

import logging
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sw as sw

UNITS, REPLICATIONS = 50, 100
BOTH = {"rho": 0.3, "phi": 0.4, "eta": 0.1}
#: The family, its true coefficients, the kind of unit effects, and whether W goes in as an ``UnknownW``.
DESIGNS = {
    "lag": ("sar", BOTH, "fixed_effects", False),
    "error": ("sem", BOTH, "fixed_effects", False),
    "lag, as links": ("sar", BOTH, "fixed_effects", True),
    "lag, random": ("sar", BOTH, "random_effects", False),
    "error, random": ("sem", BOTH, "random_effects", False),
    "lag, persistent": ("sar", {"rho": 0.1, "phi": 0.8}, "fixed_effects", False),
}
#: A design and its number of periods. Biases are largest in the shortest panels.
CELLS = [(design, periods) for design in ("lag", "error") for periods in (5, 10, 30)]
CELLS += [(design, 5) for design in list(DESIGNS)[2:]]
CELLS += [(design, periods) for periods in (10, 30) for design in ("lag, as links", "lag, random")]
ROWS = Path(__file__).with_suffix(".csv")


def experiment(design, periods, rng):
    """``periods`` follow the initial one. An ``UnknownW`` is given the true links, but not their spectrum."""
    family, true, effects, as_links = DESIGNS[design]
    sim = sw.simulate(
        family, n=UNITS, periods=periods + 1, beta=[1], sigma2=1, random_seed=rng, **true, **{effects: "unit"}
    )
    w = sw.UnknownW(p=sim.omega) if as_links else sim.weights
    model = getattr(sw, family)(sim.formula, sim.data, w, unit="unit", time="time", **sim.options)
    quick = {"log_likelihood": False, "compute_convergence_checks": False, "var_names": list(true)}
    posterior = sw.sample(model, 500, 100, 1, 1, rng, False, temperatures=1, **quick).posterior
    row = {}
    for name, value in true.items():
        lower, upper = np.quantile(posterior[name], [0.025, 0.975])
        found = {"true": value, "mean": float(posterior[name].mean()), "lower": lower, "upper": upper}
        row |= {f"{column} {name}": figure for column, figure in found.items()}
    return row


def cell(design, periods):
    """Designs that differ only in how they are fitted share their data sets."""
    wide = sw.replicate(partial(experiment, design, periods), REPLICATIONS, periods, progressbar=False)
    rows = pd.wide_to_long(
        wide.reset_index(), ["true", "mean", "lower", "upper"], "replication", "coefficient", " ", r"\w+"
    )
    return pd.concat({(design, periods): rows}, names=["design", "periods"]).reset_index()


def summary(rows):
    rows = rows.assign(bias=rows["mean"] - rows["true"], width=rows["upper"] - rows["lower"])
    rows["covered"] = rows["true"].between(rows["lower"], rows["upper"])
    cells = rows.groupby(["design", "periods", "coefficient"])
    return cells[["covered", "bias", "width"]].mean().assign(bias_error=cells["bias"].sem())


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    done = set(pd.read_csv(ROWS).set_index(["design", "periods"]).index) if ROWS.exists() else set()
    for missing in (each for each in CELLS if each not in done):
        cell(*missing).to_csv(ROWS, mode="a", header=not ROWS.exists(), index=False, float_format="%.4f")
    print(summary(pd.read_csv(ROWS)).round(3).to_string())
