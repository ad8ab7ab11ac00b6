"""What the benchmarks of the unrestricted W share."""

import logging
import warnings

import numpy as np
import pandas as pd

import pymc_sw as sw

PRIORS = {"dirichlet_laplace": "D-L", "horseshoe": "horseshoe"}


def build(design, table, **options):
    return sw.sar(design.formula, table, sw.UnrestrictedW(**options), unit="unit", time="time")


def run(model, method, seed, draws=None):
    """A fit by "cavi", "advi" or "mcmc"."""
    if method == "mcmc":
        logging.getLogger("pymc").setLevel(logging.ERROR)
        return sw.sample(model, 500, 100, chains=2, cores=1, random_seed=seed, progressbar=False)
    return sw.fit(model, method, seed, progressbar=False, draws=draws)


def quiet():
    """Many designs here are short on purpose. Any other warning, as of no convergence, still shows."""
    warnings.filterwarnings("ignore", "The panel is too short|(Lambda|The system) is not stable")


def seeds(study, count):
    """One stream for each replication of a numbered study."""
    return np.random.default_rng([2025, study]).spawn(count)


def show(title, rows):
    """Print rows as a Markdown table."""
    table = pd.DataFrame(rows)
    print(f"\n{title}\n\n| {' | '.join(table.columns)} |\n|{' --- |' * table.shape[1]}")
    for row in table.itertuples(index=False):
        print(f"| {' | '.join(f'{v:.3f}' if isinstance(v, float) else str(v) for v in row)} |", flush=True)
