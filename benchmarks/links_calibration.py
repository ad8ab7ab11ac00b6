"""Simulation-based calibration with unknown W: draw the truth from the prior, simulate, fit, and rank it.

    python benchmarks/links_calibration.py [--replications 500] [--workers 2]

Under a correct sampler the truth's rank among the draws is uniform, and links that are given probability q
are present a share q of the time. Data and true effects come from dense formulas, not from the library.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_sw as sw
from pymc_sw.distributions.operators import DenseW

FAMILIES = ("sar", "sdm", "sem", "sdem", "slx")
UNITS, PERIODS, DRAWS, BINS = 6, 10, 39, 5
Q_EDGES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001])


def replicate(family, replications, temperatures=1):
    """The ranks of the truth, and each replication's link probabilities and true links."""
    durbin, error, has_rho = family in ("sdm", "sdem", "slx"), family in ("sem", "sdem"), family != "slx"
    rng, apart = np.random.default_rng(FAMILIES.index(family)), ~np.eye(UNITS, dtype=bool)
    x = rng.normal(size=(PERIODS, UNITS))
    with pm.Model() as model:
        (sw.SpatialError if error else sw.SpatialLag)(
            "y",
            W=sw.Adjacency("omega", UNITS, expected_neighbors=2),
            rho=pm.Beta("rho", 2, 2) if has_rho else 0,
            mu=pm.Normal("beta") * x,
            lagged_mu=pm.Normal("theta") * x if durbin else None,
            sigma=pm.InverseGamma("sigma2", 4, 2) ** 0.5,
            observed=pm.Data("observed", x),
        )
        step = sw.ReplicaExchange(temperatures=temperatures, sweeps=6, rng=rng)
    start, ranks, links = model.initial_point(), [], []
    for _ in range(replications):
        omega = (rng.random((UNITS, UNITS)) < rng.beta(1, (UNITS - 3) / 2, (UNITS, 1))) & apart
        rho, beta, theta, sigma2 = (
            has_rho * rng.beta(2, 2),
            rng.normal(),
            durbin * rng.normal(),
            2 / rng.gamma(4),
        )
        w = omega / np.maximum(omega.sum(1, keepdims=True), 1)
        spread, slopes = np.linalg.inv(np.eye(UNITS) - rho * w), beta * np.eye(UNITS) + theta * w
        s = slopes if error else spread @ slopes
        model.set_data("observed", x @ s.T + rng.normal(0, sigma2**0.5, x.shape) @ spread.T)
        truth = {
            "rho": rho,
            "beta": beta,
            "theta": theta,
            "sigma2": sigma2,
            "direct": np.trace(s) / UNITS,
            "total": s.sum() / UNITS,
        }

        step.start_chain()
        point, draws, graphs = start, [], []
        for draw in range(-12, DRAWS):
            step.tune = draw < -2
            point = step.step(point)[0]
            if draw >= 0:
                r = stats.logistic.cdf(point["rho_logodds__"]) if has_rho else 0.0
                b, t, m = (
                    point["beta"],
                    point.get("theta", 0),
                    DenseW(True).multipliers(0.0 if error else r, point["omega"]),
                )
                draws.append(
                    [r, b, t, np.exp(point["sigma2_log__"]), b * m[0] + t * m[1], b * m[2] + t * m[3]]
                )
                graphs.append(point["omega"][apart])
        ranks.append(dict(zip(truth, (np.array(draws) < list(truth.values())).sum(0), strict=True)))
        links.append([np.mean(graphs[:19], 0), omega[apart], np.mean(graphs[20:], 0)])
    return pd.DataFrame(ranks).drop(columns=["rho"] * (not has_rho) + ["theta"] * (not durbin)), np.array(
        links
    )


def uniformity(ranks):
    """The p-value of a chi-square test of each quantity's ranks."""
    return ranks.apply(lambda r: stats.chisquare(np.bincount(r * BINS // (DRAWS + 1), minlength=BINS)).pvalue)


def link_calibration(links):
    """By band of q: its mean, the share of links present, and that difference's error over replications.

    Links are banded by the first half of the draws and q is taken from the second, or its noise would make
    every band look overconfident.
    """
    rows = []
    for low, high in pairwise(Q_EDGES):
        inside = (low <= links[:, 0]) & (links[:, 0] < high)
        surplus = ((links[:, 1] - links[:, 2]) * inside).sum(1)
        error = surplus.std() * np.sqrt(len(surplus)) / inside.sum()
        rows.append((links[:, 2][inside].mean(), links[:, 1][inside].mean(), error, inside.sum()))
    return pd.DataFrame(rows, columns=["q", "present", "error", "links"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        results = list(
            pool.map(partial(replicate, replications=arguments.replications, temperatures=2), FAMILIES)
        )
    print("p-values of uniform ranks")
    print(pd.DataFrame([uniformity(ranks) for ranks, _ in results], FAMILIES).round(2))
    print(link_calibration(np.concatenate([links for _, links in results])).round(3))
