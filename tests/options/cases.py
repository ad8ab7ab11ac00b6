"""Small panels under the builders' options, with data weak enough to leave every parameter uncertain."""

import numpy as np
import pandas as pd

import pymc_sw as sw

EVERYTHING = {"dynamic": "both", "factors": 1, "variances": "unit", "errors": "student", "case_weights": True}
OPTIONS = {
    "dynamic": {"dynamic": "both", "fixed_effects": "both"},
    "own lag": {"dynamic": "own"},
    "factors": {"factors": 2, "fixed_effects": "unit"},
    "groups": {"time_groups": 2, "fixed_effects": "time"},
    "variances": {"variances": "unit", "fixed_effects": "both"},
    "student": {"errors": "student", "fixed_effects": "both"},
    "random": {"random_effects": "unit"},
    "all, fixed": EVERYTHING | {"fixed_effects": "both", "time_groups": 2},
    "gaps, dynamic": {"dynamic": "both", "fixed_effects": "both", "missing": "impute"},
    "gaps, all": EVERYTHING | {"fixed_effects": "both", "time_groups": 2, "missing": "impute"},
    "gaps, random": {
        "dynamic": "own",
        "fixed_effects": "time",
        "random_effects": "unit",
        "missing": "impute",
    },
    "all, random": EVERYTHING | {"fixed_effects": "time", "random_effects": "unit"},
}


def with_gaps(table):
    """Without a run of one unit's rows, an initial one among them, and without scattered values."""
    rng, periods = np.random.default_rng(0), np.sort(table["time"].unique())
    table = table[~((table["unit"] == table["unit"].iloc[1]) & table["time"].isin(periods[:3]))].copy()
    for column, share in (("y", 0.12), ("x1", 0.05)):
        table.loc[rng.random(len(table)) < share, column] = np.nan
    return table


def build(family, kind, options, n=8, periods=12, priors=None, **changes):
    """The true model of a simulated panel."""
    options = OPTIONS.get(options) if isinstance(options, str) else options
    truth = {name: value for name, value in options.items() if name != "missing"}
    gaps = options.keys() - truth
    sim = sw.simulate(
        family,
        n=n,
        periods=periods,
        beta=[1.0, -1.0][: 1 + len(gaps)],
        rho=0.3,
        neighbors=2,
        random_seed=0,
        **truth,
    )
    data = with_gaps(sim.data) if gaps else sim.data
    kinds = {
        "known": sw.KnownW(sim.W),
        "convex": sw.ConvexW({"near": sim.W, "ring": pd.DataFrame(np.roll(np.eye(n), 1, 1), *sim.W.axes)}),
        "directed": sw.UnknownW(p=0.3),
        "forests": sw.UnknownW(p=0.3, logdet="forests"),
        "symmetric": sw.UnknownW(p=0.3, symmetric=True),
    }
    w = () if family == "linear" else (kinds[kind],)
    arguments = (
        sim.options
        | dict.fromkeys(gaps, "impute")
        | changes
        | {"unit": "unit", "time": "time", "priors": priors}
    )
    return getattr(sw, family)(sim.formula, data, *w, **arguments)
