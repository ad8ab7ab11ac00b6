"""Error and interval coverage of the three fits, and the distance of the variational ones from MCMC.

python benchmarks/unrestricted_accuracy.py [15|30] [replications]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from unrestricted_common import PRIORS, build, quiet, run, seeds, show

import pymc_sw as sw
from pymc_sw._parallel import run_all


def draws_of(result):
    posterior = result.posterior
    links = posterior["Lambda"].values.reshape(-1, *posterior["Lambda"].shape[2:])
    return links, posterior["beta"].values.reshape(len(links), -1), posterior["total"].values.ravel()


def covered(draws, truth):
    lower, upper = np.nanquantile(draws, [0.025, 0.975], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def replicate(n, periods, prior, methods, rng):
    design = sw.unrestricted.ring_design(n)
    model, truth = build(design, design.simulate(periods, rng), prior=prior), design.Lambda
    found, off, rows = {m: draws_of(run(model, m, rng)) for m in methods}, ~np.eye(n, dtype=bool), []
    for method, (links, slopes, total) in found.items():
        row = {"method": method, "error": np.linalg.norm(links.mean(0) - truth) / np.linalg.norm(truth)}
        row["mean slope"] = slopes.mean()
        row["cover: links"] = covered(links[:, truth > 0], truth[truth > 0])
        row["zeros"] = covered(links[:, off & (truth == 0)], 0)
        row |= {"row sums": covered(links.sum(2), 0.6), "slopes": covered(slopes, 0.9)}
        row["total effect"] = covered(total, 0.9 / 0.4)
        if "mcmc" in found:
            ours, exact = links[:, off], found["mcmc"][0][:, off]
            row["gap to MCMC"] = np.sqrt(np.mean(((ours.mean(0) - exact.mean(0)) / exact.std(0)) ** 2))
            row["sd / MCMC"] = np.mean(ours.std(0) / exact.std(0))
        rows.append(row)
    return pd.DataFrame(rows)


def study(n, periods, prior, methods, count):
    found = pd.concat(run_all(partial(replicate, n, periods, prior, methods), seeds(periods, count)))
    means = found.groupby("method", sort=False).mean().reset_index()
    return [{"T": periods, "prior": PRIORS[prior], "sets": count} | row for row in means.to_dict("records")]


if __name__ == "__main__":
    quiet()
    sizes = sys.argv[1:2] or ["15", "30"]
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 10
    if "15" in sizes:
        rows = [row for prior in PRIORS for row in study(15, 40, prior, ("cavi", "advi", "mcmc"), count)]
        show("n=15, sparse, rho=0.6; coverage of 95% intervals", rows)
    if "30" in sizes:
        for periods in (80, 20):
            rows = study(30, periods, "horseshoe", ("cavi", "advi"), count // 2)
            rows += study(30, periods, "dirichlet_laplace", ("cavi",), count // 2)
            show(f"n=30, T={periods}, sparse, rho=0.6", rows)
