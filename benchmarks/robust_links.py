"""False and true links on simulated panels, in the papers' model and with the options; and what those cost.

python benchmarks/robust_links.py links [--replications 20] [--workers 2]     writes robust_links.csv
python benchmarks/robust_links.py speed
"""

import argparse
import itertools
import logging
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_sw as sw
from pymc_sw.custom_steps.replica_exchange import ReplicaExchange

IDS = {"unit": "unit", "time": "time", "fixed_effects": "both"}
PANEL = {"n": 30, "periods": 100, "neighbors": 3, "beta": [1.0], "sigma2": 1.0, "fixed_effects": "both"}
TRUTHS = {
    "no network, two factors": {"rho": 0.0, "factors": 2},
    "no network, phi = 0.8": {"rho": 0.0, "phi": 0.8},
    "all": {"rho": 0.5, "factors": 2, "phi": 0.3, "variances": "unit", "nu": 4},
    "clean network": {"rho": 0.5},
}
ROBUST = {"dynamic": "own", "factors": "auto", "variances": "unit", "errors": "student"}
MODELS = {"plain": {}, "robust": ROBUST}


def fit(task):
    """One chain, and the links selected at a false discovery rate of 5%."""
    truth, model, seed = task
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    sim = sw.simulate("sar", **PANEL, **TRUTHS[truth], random_seed=seed)
    built = sw.sar(sim.formula, sim.data, sw.UnknownW(), **IDS, **MODELS[model])
    options = {"temperatures": 1, "sweeps": 4, "progressbar": False, "compute_convergence_checks": False}
    idata = sw.sample(built, 500, 400, chains=1, random_seed=seed, **options)
    apart = ~np.eye(PANEL["n"], dtype=bool)
    real = (sim.omega.to_numpy() > 0)[apart] & (sim.rho > 0)
    q, selected = sw.links(idata).to_numpy()[apart], sw.select_links(idata).to_numpy()[apart]
    pairs = real.sum() * (~real).sum()
    return {
        "truth": truth,
        "model": model,
        "seed": seed,
        "selected": selected.sum(),
        "false": (selected & ~real).sum(),
        "auc": stats.mannwhitneyu(q[real], q[~real]).statistic / pairs if pairs else np.nan,
        "rho": float(idata.posterior["rho"].mean()),
        "rho_sd": float(idata.posterior["rho"].std()),
    }


def links(arguments):
    with ProcessPoolExecutor(arguments.workers) as pool:
        rows = pd.DataFrame(pool.map(fit, itertools.product(TRUTHS, MODELS, range(arguments.replications))))
    rows.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    rows["false share"] = rows["false"] / rows["selected"].clip(lower=1)
    print(rows.drop(columns="seed").groupby(["truth", "model"], sort=False).mean().round(3).to_string())


def sweep_seconds(models, sweeps):
    """CPU time. The models take turns, and each keeps its best round, so that a busy machine favours none."""
    steps = [ReplicaExchange(model=model, temperatures=1, rng=1) for model in models]
    populations, best = [step.populate(step.reading.start) for step in steps], np.full(len(steps), np.inf)
    for turn in range(12):
        for number, (step, population) in enumerate(zip(steps, populations, strict=True)):
            for block in step.blocks:
                block.tune = turn < 4
            start = time.process_time()
            for _ in range(96 // sweeps):
                step.sweep(population, sweeps)
            best[number] = min(best[number], (time.process_time() - start) / 96 if turn >= 4 else np.inf)
    return best


def speed(arguments):
    """Every option: the robust ones, the neighbours' lag, three time groups and case weights."""
    states, longitude = sw.datasets.us_income(), sw.datasets.us_positions()["lon"]
    states = states.rename(columns={"state": "unit", "year": "time"})
    states["group"] = states["unit"].map(pd.qcut(longitude, 3, labels=False))
    states["weight"] = states["unit"].map(longitude / longitude.mean())
    panels = {"US incomes, 48 x 80": ("growth ~ log_income_lag", states)}
    for n, periods in (30, 100), (100, 20), (200, 40):
        design = PANEL | TRUTHS["all"] | {"n": n, "periods": periods, "time_groups": 3, "case_weights": True}
        sim = sw.simulate("sar", **design, random_seed=0)
        panels[f"simulated, {n} x {periods}"] = sim.formula, sim.data
    every = ROBUST | {"dynamic": "both", "time_groups": "group", "case_weights": "weight"}
    for name, (formula, data) in panels.items():
        models = [sw.sar(formula, data, sw.UnknownW(), **IDS, **options) for options in ({}, ROBUST, every)]
        for sweeps in (1, 24):
            plain, *others = 1e3 * sweep_seconds(models, sweeps)
            robust, everything = (f"{ms:.2f} ms ({ms / plain:.1f} times)" for ms in others)
            print(f"{name}, {sweeps} to a draw: plain {plain:.2f} ms, robust {robust}, all {everything}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["links", "speed"])
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    {"links": links, "speed": speed}[arguments.study](arguments)
