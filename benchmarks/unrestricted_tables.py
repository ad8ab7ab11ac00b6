"""The simulation tables of Gefang, Hall and Tavlas (2025: 1 and 2; 2023: 2 to 5), by the closed form.

python benchmarks/unrestricted_tables.py [multiple of the default replications]

"single" is the mean score of one data set's estimate, and "average" the score of the mean estimate.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from unrestricted_common import PRIORS, build, quiet, run, seeds, show

import pymc_sw as sw
from pymc_sw._parallel import run_all
from pymc_sw.unrestricted import matrix_scores


def replicate(design, periods, options, rng):
    table = design.simulate(periods + 1, rng)
    result = run(build(design, table[table["time"] < periods], **options), "cavi", rng, draws=100)
    new = table[table["time"] == periods]
    scores = sw.unrestricted.predictive_scores(result, new["y"], new[design.regressors], rng)
    return sw.weights(result).to_numpy(), result.posterior["beta"].values.mean((0, 1)), scores


def study(design, periods, count, **options):
    links, slopes, scores = zip(
        *run_all(partial(replicate, design, periods, options), seeds(1, count)), strict=True
    )
    return np.array(links), np.array(slopes), pd.DataFrame(scores).mean()


def both(estimates, truth, names):
    """Scores as "single / average"."""
    single = pd.DataFrame([matrix_scores(estimate, truth) for estimate in estimates]).mean()
    average = matrix_scores(estimates.mean(0), truth)
    return {label: f"{single[name]:.3g} / {average[name]:.3g}" for label, name in names.items()}


def ring_row(n, periods, rho, dense, prior, regressors, count):
    """The 2025 tables score W = Lambda / rho."""
    design = sw.unrestricted.ring_design(n, rho, dense, regressors, random_seed=0)
    links, slopes, scores = study(design, periods, count, prior=prior)
    names = {"SSIM": "ssim", "PSNR": "psnr", "F": "frobenius", "RF": "relative_frobenius"}
    row = {"n": n, "T": periods, "K": regressors, "rho": str(rho), "W": "dense" if dense else "sparse"}
    row |= {"prior": PRIORS[prior], "sets": count} | both(links / rho, design.Lambda / rho, names)
    row |= {"log p": scores["log_density"], "CRPS": scores["crps"], "energy": scores["energy"]}
    return row | {"row sum": links.sum(2).mean(), "slope": slopes.mean()}


def signed_rows(n, count):
    design, off = sw.unrestricted.signed_design(n, random_seed=0), ~np.eye(n, dtype=bool)
    (links, slopes, _), truth = study(design, 20, count), design.Lambda
    key, names = {"n": n, "sets": count}, {"correlation": "correlation", "SSIM": "ssim"}
    errors = []
    for kind, mask in (("positive", truth > 0), ("negative", truth < 0), ("zero", off & (truth == 0))):
        error = (links - truth)[:, mask]
        errors.append(key | {"links": kind, "bias": error.mean(), "RMSE": np.sqrt(np.mean(error**2))})
    true = np.linalg.inv(np.eye(n) - truth) * design.beta[:, 0]
    effects = np.linalg.inv(np.eye(n) - links) * slopes[:, None, :, 0]
    matrices = [
        key
        | {"matrix": "Lambda", "true size": np.abs(truth[off]).mean(), "size": np.abs(links[:, off]).mean()}
    ]
    matrices[0] |= both(links, truth, names)
    for kind, mask in (("direct effects", ~off), ("indirect effects", off)):
        sizes = {"true size": np.abs(true[mask]).mean(), "size": np.abs(effects[:, mask]).mean()}
        matrices.append(key | {"matrix": kind} | sizes | both(effects * mask, true * mask, names))
    return errors, matrices


if __name__ == "__main__":
    quiet()
    more = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    sizes = [(30, 20, 10), (30, 80, 10), (50, 30, 5), (50, 100, 5), (100, 50, 3), (100, 200, 3)]
    cells = product(sizes, (0.4, 0.6), (False, True), PRIORS)
    show("2025, Table 1", [ring_row(n, t, *cell, 1, more * count) for (n, t, count), *cell in cells])
    cells = product((20, 80), (5, 10), (False, True))
    show(
        "2025, Table 2",
        [ring_row(30, t, 0.6, dense, "dirichlet_laplace", k, 5 * more) for t, k, dense in cells],
    )
    found = [signed_rows(n, more * count) for n, count in ((30, 40), (300, 4), (500, 2))]
    show("2023, Table 2", [row for errors, _ in found for row in errors])
    show("2023, Tables 3 to 5", [row for _, matrices in found for row in matrices])
