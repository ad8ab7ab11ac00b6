"""Impulse responses of a simulated system, the precision matrix alone, and the European regions.

PYMC_SW_DATA=folder python benchmarks/unrestricted_applications.py
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from unrestricted_common import PRIORS, quiet, run, seeds, show

import pymc_sw as sw


def system_row(periods, prior):
    design, scores = sw.unrestricted.system_design(10), []
    truth = design.impulse_responses(6)
    others = np.broadcast_to(~np.eye(10, dtype=bool)[:, None], truth.shape)
    for rng in seeds(2, 10):
        table = design.simulate(periods, rng)
        model = sw.sar_system(design.formulas, table, sw.UnrestrictedW(prior), unit="unit", time="time")
        found = sw.unrestricted.impulse_responses(run(model, "cavi", rng, 400), 6)
        error = found["mean"].values - truth
        inside = (found["lower"].values <= truth) & (truth <= found["upper"].values)
        relative = [np.linalg.norm(error[part]) / np.linalg.norm(truth[part]) for part in (..., others)]
        scores.append([*relative, inside.mean()])
    names = ("error", "error, other units only", "coverage")
    return {"T": periods, "prior": PRIORS[prior]} | dict(zip(names, np.mean(scores, axis=0), strict=True))


def precision_row(periods, n=20):
    truth, errors = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1)), []
    for rng in seeds(3, 20):
        series = rng.multivariate_normal(np.zeros(n), np.linalg.inv(truth), periods)
        estimates = [sw.unrestricted.sparse_precision(series, prior).mean for prior in PRIORS]
        estimates.append(np.linalg.pinv(np.cov(series.T), hermitian=True))
        errors.append([np.linalg.norm(estimate - truth) / np.linalg.norm(truth) for estimate in estimates])
    return {"T": periods} | dict(
        zip([*PRIORS.values(), "sample (pseudo)inverse"], np.mean(errors, 0), strict=True)
    )


def europe_row(regions, prior, pooled):
    formula = "growth_gdp_pw ~ init_gdp_pw + loweduc + higheduc"
    model = sw.sar(formula, regions, sw.UnrestrictedW(prior, pooled_slopes=pooled), unit="NUTS1", time="year")
    result = run(model, "cavi", 0)
    weights = sw.unrestricted.group_weights(result, {region: region[:2] for region in regions["NUTS1"]})
    row = {"prior": PRIORS[prior], "slopes": "pooled" if pooled else "by region"}
    row |= {name: "{mean:.4f} ({lower:.4f}, {upper:.4f})".format(**line) for name, line in weights.iterrows()}
    links = sw.weights(result).to_numpy()
    row |= {"row sum": links.sum(1).mean(), "links below -0.05": int((links < -0.05).sum())}
    row["slope of init_gdp_pw"] = float(result.posterior["beta"].sel(regressor="init_gdp_pw").mean())
    return row | {"stable draws": result.posterior.attrs["stable_share"]}


if __name__ == "__main__":
    quiet()
    show(
        "Two equations, n=10, horizons 0 to 6",
        [system_row(t, prior) for t in (24, 60, 230) for prior in PRIORS],
    )
    show("A tridiagonal precision matrix, n=20", [precision_row(periods) for periods in (15, 50, 200)])
    if folder := os.environ.get("PYMC_SW_DATA"):
        regions = pd.read_csv(Path(folder, "nuts1growth.csv"))
        show("European regions", [europe_row(regions, prior, p) for prior in PRIORS for p in (False, True)])
    else:
        print("\nThe European regions are skipped: PYMC_SW_DATA, the folder of nuts1growth.csv, is unset.")
