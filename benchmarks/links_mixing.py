"""Do the chains agree on real data? ``sw.sample`` at its defaults, after compilation.

    PYMC_SW_DATA=folder python benchmarks/links_mixing.py [covid-sparse] [covid-even] [regions] [--seeds 1]

The folder holds covid.csv and nuts1growth.csv, which the project may not ship.
"""

import argparse
import logging
import os
import sys
import time
from pathlib import Path

import pandas as pd

import pymc_sw as sw

COVID = (
    "I(infections_pc - infections_pc_lag) ~ infections_pc_lag + stringency_2weekly + precipProbability"
    " + temperatureMax"
)
REGIONS = "growth_gdp_pw ~ init_gdp_pw + loweduc + higheduc"
CASES = {
    "covid-sparse": ("covid.csv", COVID, "ISO3", "date", sw.UnknownW(expected_neighbors=7)),
    "covid-even": ("covid.csv", COVID, "ISO3", "date", sw.UnknownW(p=0.5)),
    "regions": ("nuts1growth.csv", REGIONS, "NUTS1", "year", sw.UnknownW(expected_neighbors=7)),
}


def run(case, seed):
    file, formula, unit, period, W = CASES[case]
    data = pd.read_csv(Path(os.environ["PYMC_SW_DATA"], file))
    start = time.perf_counter()
    model = sw.sar(formula, data, W, unit=unit, time=period, fixed_effects="both")
    idata = sw.sample(model, random_seed=seed, progressbar=False)
    seconds, report, posterior = time.perf_counter() - start, sw.diagnose(idata), idata.posterior
    rhat = report.table["r_hat"]
    print(f"\n{case}, seed {seed}: {seconds:.0f} s. {report.method}")
    print(f"R-hat: rho {rhat['rho']:.3f}, sigma2 {rhat['sigma2']:.3f}, largest {rhat.max():.3f}; ", end="")
    print(f"link gap {report.link_gap:.2f}; round trips {report.round_trips}; ok: {report.ok}")
    values = {
        "rho": posterior["rho"],
        "sigma2": posterior["sigma2"],
        "neighbours": posterior["omega"].sum("neighbor").mean("unit"),
    }
    values |= {name: posterior["beta"].sel(regressor=name) for name in posterior["regressor"].to_numpy()}
    print(
        ", ".join(f"{name} {draws.mean():.4f} ({draws.std():.4f})" for name, draws in values.items()),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    if not os.environ.get("PYMC_SW_DATA"):
        sys.exit("PYMC_SW_DATA is unset. It names the folder that holds covid.csv and nuts1growth.csv.")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    few = sw.simulate(n=4, periods=4, neighbors=1)
    sw.steps(sw.sar(few.formula, few.data, sw.UnknownW(), unit="unit", time="time"))  # compiles
    for case in arguments.cases:
        for seed in arguments.seeds:
            run(case, seed)
