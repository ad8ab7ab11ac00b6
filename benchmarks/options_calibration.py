"""Simulation-based calibration with unknown W and all options together, and its power.

    python benchmarks/options_calibration.py [--replications 500] [--workers 2]

Each replication draws the truth from the prior, simulates by dense formulas, runs a tempered chain from the
prior's centre, and ranks the truth among its draws. The last row gives the sampler a Jacobian whose power is
wrong by one period, which the study must detect.

The effects are random beside dynamics, and flat without: the short-panel term is no density to simulate from.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.steps import SpatialGibbs

UNITS, PERIODS, FACTORS, LINK = 6, 5, 2, 0.3
DRAWS, BINS = 19, 5
X, INITIAL = np.split(np.random.default_rng(0).normal(size=(PERIODS + 1, UNITS)), [PERIODS])
CASE_WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, X.shape)
#: Variables with a Gamma prior, by shape and rate.
GAMMAS = {"shape": (8, 2), "scale": (6, 12), "nu": (6, 1), "factor_scale": (0.5, 1), "sigma2_unit": (1, 2)}


class Case(NamedTuple):
    error: bool
    dynamic: bool
    symmetric: bool = False
    #: What is wrongly added to the Jacobian's power.
    mistake: int = 0


CASES = {
    "SDM, dynamic, random effects": Case(error=False, dynamic=True),
    "SDEM, dynamic, random effects": Case(error=True, dynamic=True, symmetric=True),
    "SDM, fixed effects": Case(error=False, dynamic=False, symmetric=True),
    "SDEM, fixed effects": Case(error=True, dynamic=False),
    "SDM, fixed effects, wrong Jacobian": Case(error=False, dynamic=False, symmetric=True, mistake=1),
}


def declare(case):
    """y is a free variable that no step takes, so that one step serves every data set."""

    def gamma(name, shape=()):
        return pm.Gamma(name, *GAMMAS[name], shape=shape)

    with pm.Model() as model:
        omega = sw.Adjacency("omega", UNITS, p=LINK, symmetric=case.symmetric)
        slopes, shape = pm.Normal("slopes", shape=2), gamma("shape")
        sigma2 = pm.InverseGamma("sigma2", shape, shape * gamma("scale"), shape=UNITS)
        options = {
            "lagged_mu": slopes[1] * X,
            "nu": gamma("nu"),
            "factors": pm.Normal("factors", shape=(PERIODS, FACTORS)),
            "loadings": pm.Normal("loadings", 0, gamma("factor_scale", FACTORS), shape=(UNITS, FACTORS)),
        }
        if case.dynamic:
            options |= {name: pm.Normal(name, 0, 0.3) for name in ("phi", "eta")}
            effects = pm.Normal("unit_effect", 0, gamma("sigma2_unit") ** 0.5, shape=UNITS)
            options |= {"initial_y": INITIAL[0], "random_effect": effects}
        else:
            options["fixed_effects"] = "unit"
        likelihood, sigma = sw.SpatialError if case.error else sw.SpatialLag, (sigma2 / CASE_WEIGHTS) ** 0.5
        likelihood("y", omega, pm.Beta("rho", 4, 2), slopes[0] * X, sigma, shape=X.shape, **options)
    return model


def draw_truth(case, rng):
    """A point of the model, with its y."""
    while True:
        rho, (phi, eta) = rng.beta(4, 2), rng.normal(0, 0.3 * case.dynamic, 2)
        feedback = 0 if case.error else rho
        if abs(phi + eta) < 1 - feedback and abs(phi - eta) < 1 + feedback:
            break
    omega = (rng.random((UNITS, UNITS)) < LINK) & ~np.eye(UNITS, dtype=bool)
    omega = np.triu(omega) | np.triu(omega).T if case.symmetric else omega
    positive = {
        name: rng.gamma(shape, 1 / rate, FACTORS if name == "factor_scale" else None)
        for name, (shape, rate) in GAMMAS.items()
    }
    positive["sigma2"] = positive["shape"] * positive["scale"] / rng.gamma(positive["shape"], size=UNITS)
    slopes, factors = rng.normal(size=2), rng.normal(size=(PERIODS, FACTORS))
    loadings = rng.normal(0, positive["factor_scale"], (UNITS, FACTORS))
    effects = rng.normal(0, positive["sigma2_unit"] ** 0.5, UNITS)

    w, a = matrices(omega, rho)
    errors = np.sqrt(positive["sigma2"] / CASE_WEIGHTS) * rng.standard_t(positive["nu"], X.shape)
    y = [INITIAL[0]]
    for x, shock in zip(X, errors + factors @ loadings.T, strict=True):
        mean = phi * y[-1] + slopes[0] * x + w @ (eta * y[-1] + slopes[1] * x) + effects
        y.append(mean + np.linalg.solve(a, shock) if case.error else np.linalg.solve(a, mean + shock))
    point = {f"{name}_log__": np.log(value) for name, value in positive.items()}
    point |= {"omega": omega.astype(np.int8), "rho_logodds__": special.logit(rho), "phi": phi, "eta": eta}
    point |= {"slopes": slopes, "factors": factors, "loadings": loadings, "y": np.array(y[1:])}
    point |= {"unit_effect": effects, "unit_effect_filtered": a @ effects}
    return {name: np.asarray(value) for name, value in point.items()}


def matrices(omega, rho):
    w = omega / np.maximum(omega.sum(1, keepdims=True), 1)
    return w, np.eye(UNITS) - rho * w


def summaries(case, point):
    """Functions of a point whose posterior is identified."""
    rho, common = special.expit(point["rho_logodds__"]), point["factors"] @ point["loadings"].T
    names = ["nu_log__", "shape_log__", "scale_log__"] + ["phi", "eta", "sigma2_unit_log__"] * case.dynamic
    return {name.removesuffix("_log__"): float(point[name]) for name in names} | {
        "rho": rho,
        "log|A|": np.linalg.slogdet(matrices(point["omega"], rho)[1])[1],
        "links": point["omega"].sum(),
        "beta": point["slopes"][0],
        "theta": point["slopes"][1],
        "sigma2": point["sigma2_log__"][0],
        "common shocks": np.log(common.var(0).mean()),
        "largest factor scale": point["factor_scale_log__"].max(),
    }


def make_step(case):
    step = SpatialGibbs(model=declare(case), rng=1)
    if case.mistake:
        right = step.target.parts["declared"]
        step.target.parts["declared"] = lambda point: (found := right(point))._replace(
            power=found.power + case.mistake
        )
        step.target.parts["declared"].parents = right.parents
    return step


def ranks_of_truth(case, replications):
    step, rng, ranks = make_step(case), np.random.default_rng(2), []
    for replication in range(-10, replications):
        for block in step.blocks:
            block.tune = replication < 0
        truth = draw_truth(case, rng)
        population, draws = Population.at(step.target.start | {"y": truth["y"]}, np.array([1, 0.7])), []
        for _ in range(DRAWS + 5):
            step.sweep(population, 5)
            draws.append(summaries(case, population.points[0]))
        difference = pd.DataFrame(draws[5:]) - pd.Series(summaries(case, truth))
        ranks.append((difference < 0).sum() + rng.integers((difference == 0).sum() + 1))
    return pd.DataFrame(ranks[10:])


def uniformity(ranks):
    """For each quantity, the smaller p-value of two tests of its ranks: of their mean, and chi-square."""
    shift = (ranks.mean() - DRAWS / 2) / np.sqrt(DRAWS * (DRAWS + 2) / 12 / len(ranks))
    counts = ranks.apply(lambda rank: np.bincount(rank * BINS // (DRAWS + 1), minlength=BINS))
    return np.minimum(
        2 * stats.norm.sf(shift.abs()), pd.Series(stats.chisquare(counts).pvalue, ranks.columns)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        found = pool.map(ranks_of_truth, CASES.values(), [arguments.replications] * len(CASES))
        table = pd.DataFrame([uniformity(ranks) for ranks in found], list(CASES))
    print(table.T.to_string(float_format="{:.2g}".format))
