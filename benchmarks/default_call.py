"""``sw.sample`` at its defaults, pilot chains included, beside the release.

    PYMC_SW_DATA=folder python benchmarks/default_call.py [real] [corners]

Each fit has a fresh process, after a short fit that loads the compiled code.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from common import COVID, IDS, QUIET, ROOT, data_file, hush, in_process, record, release
from scipy.spatial.distance import cdist

import pymc_sw as sw


def build(case):
    if case == "incomes":
        panel = {"unit": "state", "time": "year", "fixed_effects": "both"}
        return sw.sar("growth ~ log_income_lag", sw.datasets.us_income(), sw.UnknownW(5), **panel)
    if case == "covid":
        panel = {"unit": "ISO3", "time": "date", "fixed_effects": "both"}
        return sw.sar(COVID, pd.read_csv(data_file("covid.csv")), sw.UnknownW(7), **panel)
    sim = sw.simulate(n=100, periods=20, symmetric=case == "symmetric", random_seed=1)
    points = np.random.default_rng(5).normal(size=(100, 2)) if case == "irrelevant distance" else sim.coords
    prior = {"symmetric": True} if case == "symmetric" else {"distance": cdist(points, points)}
    return sw.sar(sim.formula, sim.data, sw.UnknownW(4, **prior), **IDS)


def fit(case, seed):
    sw.sample(build(case), 2, 2, 1, sweeps=4, **QUIET)
    start = time.perf_counter()
    idata = sw.sample(build(case), random_seed=int(seed), progressbar=False)
    seconds, report = time.perf_counter() - start, sw.diagnose(idata)
    return {
        "seconds": seconds,
        "r_hat": report.table["r_hat"].max(),
        "ess of rho": report.table.loc["rho", "ess"],
        "least ess": report.table["ess"].min(),
        "link gap": report.link_gap,
        "plan": report.method.partition("Sampling with ")[2].partition(". ")[0],
    }


def measured(source, case, seed):
    found = json.loads(in_process(source, __file__, "--fit", case, seed))
    return {"case": case, "version": "now" if source == ROOT else "release", "seed": seed} | found


def real():
    with release() as released:
        return [measured(source, case, 1) for case in ("incomes", "covid") for source in (released, ROOT)]


def corners():
    return [measured(ROOT, case, 1) for case in ("symmetric", "distance", "irrelevant distance")]


if __name__ == "__main__":
    hush()
    if sys.argv[1:2] == ["--fit"]:
        print(json.dumps(fit(*sys.argv[2:])))
    else:
        for part in sys.argv[1:] or ["real", "corners"]:
            record(__file__, part, globals()[part]())
