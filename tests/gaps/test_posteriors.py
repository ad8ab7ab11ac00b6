"""With gaps, the posterior is that of the observed cells' marginal density, which is a Gaussian."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.blocks import near_gaps
from tests import enumeration as en
from tests.links.models import QUIET
from tests.stats import assert_mean, assert_moments

pytestmark = pytest.mark.numerical

#: A prior sd that is as good as flat.
FLAT = 1e4
RING = np.roll(np.eye(en.N), 1, 1)
PATH = en.weights_of(np.eye(en.N, k=1) + np.eye(en.N, k=-1))
GAPS = [(0, 1), (1, 1), (2, 1), (2, 2), (5, 0), (6, 3)]
PRIORS = {
    "beta": pm.Normal.dist(en.SLOPE_MEAN, en.SLOPE_SD),
    "theta": pm.Normal.dist(en.SLOPE_MEAN, en.SLOPE_SD),
    "sigma2": pm.InverseGamma.dist(en.SHAPE, en.RATE),
    "rho": pm.Beta.dist(3, 3),
}


def table_with_gaps(family):
    table = en.panel(family)
    table.loc[pd.MultiIndex.from_frame(table[["time", "unit"]]).isin(GAPS), "y"] = np.nan
    return table


def exact_moments(family, table, matrices, mass, fixed_effects, estimated=False):
    """The probability of each matrix, and the first two moments of rho, sigma2 and the missing cells.

    All cells are jointly Gaussian given W, rho and sigma2. The fixed effects are dummies of y itself, but
    a lag family with ``estimated`` links has its time effects in the equation, beside the regressors.
    """
    y, x = table["y"].to_numpy(), table["x"].to_numpy()
    seen, over_time = ~np.isnan(y), np.eye(en.PERIODS)
    by_unit, by_period = fixed_effects in ("unit", "both"), fixed_effects in ("time", "both")
    units = by_unit * np.eye(en.N)[table["unit"]]
    periods = by_period * (over_time - by_unit / en.PERIODS)[table["time"]]
    rhos, rho_weights = en.rho_nodes(1.0, 12) if family != "slx" else (np.zeros(1), np.ones(1))
    sigma2 = np.geomspace(0.1, 8, 22)[:, None, None]
    prior = (
        np.log(rho_weights)[:, None]
        + (stats.invgamma.logpdf(sigma2, en.SHAPE, scale=en.RATE) + np.log(sigma2)).ravel()
    )

    logs, firsts, seconds = [], [], []
    for w in (np.kron(over_time, matrix) for matrix in matrices):
        spread = np.linalg.inv(np.eye(len(y)) - rhos[:, None, None, None] * w)
        design = np.column_stack(
            [np.ones(len(y))] * (not fixed_effects) + [x] + [w @ x] * (family not in ("sar", "sem"))
        )
        design = design + 0 * spread[..., :1] if family in ("sem", "sdem") else spread @ design
        mean = en.SLOPE_MEAN * design.sum(-1, keepdims=True)
        reach = spread @ periods if estimated and family in ("sar", "sdm") else periods
        flat = FLAT**2 * (units @ units.T + reach @ reach.mT)
        covariance = flat + en.SLOPE_SD**2 * design @ design.mT + sigma2 * (spread @ spread.mT)
        known, cross = covariance[..., seen, :][..., seen], covariance[..., seen, :][..., ~seen]
        gap = y[seen, None] - mean[..., seen, :] + 0 * known[..., :1]
        solved = np.linalg.solve(known, np.concatenate([gap, cross], -1))
        logs.append(prior - (np.linalg.slogdet(known)[1] + (gap * solved[..., :1]).sum((-2, -1))) / 2)
        cells = (mean[..., ~seen, :] + cross.mT @ solved[..., :1])[..., 0]
        variances = covariance.diagonal(0, -2, -1)[..., ~seen] - (cross * solved[..., 1:]).sum(-2)
        scalars = np.stack(np.broadcast_arrays(rhos[:, None], sigma2.ravel()), -1)
        firsts.append(np.concatenate([scalars, cells], -1))
        seconds.append(np.concatenate([scalars**2, cells**2 + variances], -1))
    posterior = special.softmax(np.log(mass)[:, None, None] + logs)
    return posterior.sum((1, 2)), *(np.einsum("grs,grsv->v", posterior, part) for part in (firsts, seconds))


def build(family, table, W, fixed_effects):
    names = ["beta", "sigma2"] + ["rho"] * (family != "slx") + ["theta"] * (family not in ("sar", "sem"))
    options = {"unit": "unit", "time": "time", "fixed_effects": fixed_effects, "missing": "impute"}
    return getattr(sw, family)("y ~ x", table, W, priors={name: PRIORS[name] for name in names}, **options)


def assert_exact(posterior, first, second):
    assert list(zip(posterior["cell_time"].data, posterior["cell_unit"].data, strict=True)) == GAPS
    for name, at in {"rho": 0, "sigma2": 1, "y_missing": slice(2, None)}.items():
        if name in posterior:
            assert_moments(posterior[name], first[at], second[at], name)


@pytest.mark.parametrize(
    ("family", "fixed_effects"),
    [("sar", "both"), ("sdm", None), ("sem", "unit"), ("sdem", "both"), ("slx", "time")],
)
def test_a_known_w_has_the_posterior_that_quadrature_gives(family, fixed_effects):
    table = table_with_gaps(family)
    result = sw.sample(build(family, table, PATH, fixed_effects), 2500, 100, 1, random_seed=1, **QUIET)
    assert_exact(result.posterior, *exact_moments(family, table, [PATH], np.ones(1), fixed_effects)[1:])


def test_a_convex_w_has_the_posterior_that_quadrature_gives():
    table, (nodes, weights) = table_with_gaps("sar"), special.roots_sh_legendre(8)
    matrices = [share * PATH + (1 - share) * RING for share in nodes]
    chances, first, second = exact_moments("sar", table, matrices, weights, "both")
    model = build("sar", table, sw.ConvexW({"path": PATH, "ring": RING}), "both")
    posterior = sw.sample(model, 2000, 200, 1, random_seed=1, **QUIET).posterior
    assert_exact(posterior, first, second)
    assert_moments(posterior["gamma"][..., 0], chances @ nodes, chances @ nodes**2)


@pytest.mark.parametrize(
    ("family", "fixed_effects", "links", "temperatures"),
    [
        ("sar", "unit", {"max_neighbors": 1}, 1),
        ("sdem", None, {"symmetric": True}, [1, 0.4, 0.1]),
        ("sdm", "both", {"max_neighbors": 1, "logdet": "forests"}, 1),
        ("sem", "both", {"max_neighbors": 1, "logdet": "forests"}, 1),
    ],
)
def test_estimated_links_have_the_posterior_that_enumeration_gives(
    family, fixed_effects, links, temperatures, monkeypatch
):
    monkeypatch.setattr(near_gaps, "count_turns", lambda n, rows: 3)  # as in a large network, under forests
    table, graphs = table_with_gaps(family), en.all_graphs(links.get("symmetric", False))
    mass = en.link_prior(graphs, p=0.4, **{name: links[name] for name in links.keys() - {"logdet"}})
    graphs, mass = graphs[mass > 0], mass[mass > 0]
    chances, first, second = exact_moments(family, table, en.weights_of(graphs), mass, fixed_effects, True)
    model = build(family, table, sw.UnknownW(p=0.4, **links), fixed_effects)
    posterior = sw.sample(
        model, 2000, 100, 1, temperatures=temperatures, sweeps=1, random_seed=1, **QUIET
    ).posterior
    assert_exact(posterior, first, second)
    assert_mean(posterior["omega"], np.einsum("g,gij->ij", chances, graphs), "links")
