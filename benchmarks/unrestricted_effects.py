"""How often the 95% intervals of the average effects hold the truth, method by method.

python benchmarks/unrestricted_effects.py [cavi|mcmc|advi|reduced|links] [replications]
"""

import logging
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from unrestricted_common import PRIORS, build, quiet, run, seeds, show

import pymc_sw as sw
from pymc_sw._parallel import run_all

#: Units, periods, row sum, whether Lambda is dense, and the prior.
DESIGNS = [
    (15, 40, 0.6, False, "dirichlet_laplace"),
    (30, 80, 0.6, False, "horseshoe"),
    (30, 80, 0.4, True, "horseshoe"),
    (30, 20, 0.6, False, "horseshoe"),
    (30, 20, 0.6, True, "dirichlet_laplace"),
]
REPLICATIONS = {"cavi": 40, "mcmc": 20, "advi": 5, "reduced": 200, "links": 20}


def effects_by(method, design, table, prior, rng):
    """A row for each kind of effect that the method gives."""
    if method == "links":
        model = sw.sar(design.formula, table, sw.UnknownW(), unit="unit", time="time")
    else:
        model = build(design, table, prior=prior)
    if method == "reduced":
        return sw.unrestricted.total_effects(run(model, "cavi", rng, draws=1)).set_axis(["total"])
    if method in ("mcmc", "links"):
        result = sw.sample(model, 300, 100, chains=1, cores=1, random_seed=rng, progressbar=False)
    else:
        result = run(model, method, rng, draws=400)
    return sw.effects(result).loc["x1"]


def replicate(method, design, periods, prior, rng):
    warnings.filterwarnings("ignore", "With UnrestrictedW the intervals")
    table = effects_by(method, design, design.simulate(periods, rng), prior, rng)
    matrix = np.linalg.inv(np.eye(len(design.Lambda)) - design.Lambda) * design.beta[:, 0]
    direct, total = matrix.diagonal().mean(), matrix.sum(1).mean()
    truth = pd.Series({"direct": direct, "indirect": total - direct, "total": total})[table.index]
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return {
        "bias": table.loc["total", "mean"] - total,
        "sd": table.loc["total", "sd"],
        **covered.astype(float),
    }


def study(method, count):
    for number, (n, periods, rho, dense, prior) in enumerate(DESIGNS):
        if method == ("reduced" if periods < n else "links"):
            continue
        design = sw.unrestricted.ring_design(n, rho, dense, random_seed=0)
        found = pd.DataFrame(
            run_all(partial(replicate, method, design, periods, prior), seeds(number, count))
        )
        setting = {"n": n, "T": periods, "W": "dense" if dense else "sparse"}
        setting |= {} if method in ("reduced", "links") else {"prior": PRIORS[prior]}
        yield setting | {"sets": count} | found.mean().to_dict()


if __name__ == "__main__":
    quiet()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for method in sys.argv[1:2] or REPLICATIONS:
        count = int(sys.argv[2]) if len(sys.argv) > 2 else REPLICATIONS[method]
        show(f"{method}: the total effect's bias and posterior sd, and coverage", list(study(method, count)))
