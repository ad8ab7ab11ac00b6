"""Densities against enumeration and dense formulas, and random draws against the densities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.distributions.graphs import prior_probabilities
from tests import enumeration as en
from tests.links.models import INTERPRETED
from tests.stats import assert_mean

P = np.array([[0, 1, 0.3, 0.6], [1, 0, 0, 0.2], [0.3, 0, 0, 0.7], [0.6, 0.2, 0.7, 0]])
NORMALISED = [
    {"p": 0.3},
    {"p": P},
    {"expected_neighbors": 1},
    {"p": P, "neighbor_weights": [0.5, 1, 0, 4]},
    {"p": 0.4, "min_neighbors": 1, "max_neighbors": 2},
    {"p": P, "symmetric": True},
    {"expected_neighbors": 1, "symmetric": True},
]
UP_TO_A_CONSTANT = [
    {"p": 0.5, "identified": True},
    {"p": 0.5, "symmetric": True, "identified": True, "standardize": False},
    {"p": 0.3, "symmetric": True, "neighbor_weights": [1, 2, 3, 0]},
    {"p": P, "symmetric": True, "expected_neighbors": 1},
]
OMEGA = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [1, 1, 0, 1], [0, 0, 0, 0]], np.int8)


def evaluate(graph):
    return graph.eval(**INTERPRETED)


@pytest.mark.parametrize("options", NORMALISED + UP_TO_A_CONSTANT)
def test_adjacency_density_and_draws(options):
    graphs, dist = en.all_graphs(), sw.Adjacency.dist(4, **options)
    possible = (graphs == graphs.swapaxes(1, 2)).all((1, 2)) | (not options.get("symmetric"))
    exact = np.zeros(len(graphs))
    exact[possible] = en.link_prior(graphs[possible], **options)
    mass = np.exp(evaluate(pm.logp(dist, graphs)))
    normalised = any(options is other for other in NORMALISED)
    np.testing.assert_allclose(mass if normalised else mass / mass.sum(), exact, atol=1e-12)

    draws = pm.draw(sw.Adjacency.dist(4, **options, size=800), random_seed=1, **INTERPRETED)
    assert draws.dtype == np.int8
    assert_mean(draws[None], np.einsum("g,gij->ij", exact, graphs))
    assert_mean(draws.sum(2)[None] == 1, exact @ (graphs.sum(2) == 1))
    if normalised and not options.get("symmetric"):
        log_odds, rules = evaluate(dist.owner.inputs[2]), dist.owner.op.rules
        np.testing.assert_allclose(
            prior_probabilities(log_odds, rules), np.einsum("g,gij->ij", exact, graphs), atol=1e-12
        )


def test_graphs_outside_the_support_have_no_density():
    bad = np.stack([OMEGA + np.eye(4, dtype=np.int8), 2 * OMEGA])
    assert (evaluate(pm.logp(sw.Adjacency.dist(4, p=0.5), bad)) == -np.inf).all()


def test_the_default_prior_expects_five_neighbours():
    draws = pm.draw(sw.Adjacency.dist(30, size=800), random_seed=1, **INTERPRETED)
    assert_mean(draws.sum(2).mean(1)[None], 5)


def test_gradient_of_the_normaliser():
    scale, graphs = pt.scalar(), en.all_graphs()
    logp = pm.logp(sw.Adjacency.dist(4, p=scale * P * (P < 1), max_neighbors=2), OMEGA * (P > 0) * (P < 1))
    function = pytensor.function([scale], [logp, pytensor.grad(logp, scale)], **INTERPRETED)
    at = (graphs == OMEGA * (P > 0) * (P < 1)).all((1, 2))
    exact = [
        np.log(en.link_prior(graphs, s * P * (P < 1), max_neighbors=2)[at].item()) for s in (0.8, 0.8 + 1e-6)
    ]
    np.testing.assert_allclose(function(0.8), [exact[0], np.diff(exact).item() / 1e-6], rtol=1e-4)


@pytest.mark.parametrize("n", [6, 7, 30])
def test_a_start_is_found_under_tight_limits(n):
    ring = np.isin(np.subtract.outer(np.arange(n), np.arange(n)) % n, (1, 2, n - 2, n - 1))
    with pm.Model() as model:
        sw.Adjacency("omega", p=0.5 * ring, min_neighbors=2, max_neighbors=2, symmetric=True)
    start = model.initial_point()["omega"]
    assert (start.sum(1) == 2).all() and (start == start.T).all() and not start[~ring].any()


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("family", [sw.SpatialLag, sw.SpatialError])
@pytest.mark.filterwarnings("ignore:.*neighbours")
def test_spatial_density_and_draws(family, standardize, known):
    rng = np.random.default_rng(0)
    y, mu, lagged = rng.normal(size=(3, 3, 4))
    sigma, rho, w = rng.uniform(0.5, 2, 4), 0.3, en.weights_of(OMEGA, standardize)
    b = np.linalg.inv(np.eye(4) - rho * w)
    mean = mu + lagged @ w.T
    mean, covariance = mean @ b.T if family is sw.SpatialLag else mean, b * sigma**2 @ b.T
    options = {"W": OMEGA if known else pytensor.shared(OMEGA), "rho": rho, "mu": mu, "sigma": sigma}
    options |= {"lagged_mu": lagged, "standardize": standardize}

    exact = stats.multivariate_normal.logpdf(y - mean, cov=covariance)
    np.testing.assert_allclose(evaluate(pm.logp(family.dist(**options), y)), exact)
    draws = pm.draw(family.dist(**options, size=(4000, 3)), random_seed=1, **INTERPRETED)[None] - mean
    assert_mean(draws, 0)
    assert_mean(draws[..., 0, :, None] * draws[..., 0, None, :], covariance)


def test_no_density_where_the_filter_is_unstable():
    dist = sw.SpatialLag.dist(pytensor.shared(OMEGA), rho=0.4, mu=np.zeros(4), standardize=False)
    assert evaluate(pm.logp(dist, np.ones(4))) == -np.inf


def test_labelled_weights_follow_the_labels_of_y():
    names, y = list("abcd"), np.random.default_rng(0).normal(size=(3, 4))
    w, logps = pd.DataFrame(OMEGA + OMEGA.T, names, names), []
    for order in ("abcd", "dbac"):
        with pm.Model() as model:
            sw.SpatialLag("y", w.loc[list(order), list(order)], 0.5, observed=pd.DataFrame(y, columns=names))
        logps.append(evaluate(model.logp()))
    np.testing.assert_allclose(*logps)


def test_four_parameter_beta():
    dist, exact = sw.FourParameterBeta.dist(2, 5, -1, 0.5), stats.beta(2, 5, -1, 1.5)
    values = np.array([-1.2, -0.7, 0.1, 0.6])
    np.testing.assert_allclose(evaluate(pm.logp(dist, values)), exact.logpdf(values))
    assert_mean(
        pm.draw(sw.FourParameterBeta.dist(2, 5, -1, 0.5, size=4000), random_seed=1, **INTERPRETED)[None],
        exact.mean(),
    )
    with pm.Model() as model:
        sw.FourParameterBeta("rho", 2, 5, -1, 0.5)
    assert model.initial_point()["rho_interval__"] == pytest.approx(special.logit(2 / 7))
