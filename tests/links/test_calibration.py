"""Calibration on data drawn from the prior, and a link prior that learns."""

import numpy as np
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import pymc_sw as sw
from benchmarks import links_calibration as calibration
from benchmarks.links_recovery import link_scores
from pymc_sw.custom_steps.steps import SpatialGibbs
from tests.enumeration import weights_of
from tests.links.models import QUIET

pytestmark = pytest.mark.numerical

N, PERIODS, REPLICATIONS = 7, 4, 1500


@pytest.mark.parametrize(
    ("likelihood", "symmetric", "student"),
    [
        (sw.SpatialLag, False, False),
        (sw.SpatialLag, True, True),
        (sw.SpatialError, False, True),
        (sw.SpatialError, True, False),
    ],
)
def test_the_truth_and_a_draw_are_exchangeable(likelihood, symmetric, student):
    """Values from the prior are a posterior draw for the data that they made, and so is each step from them.

    No function of the values and the data may then change on average, and no chain has to converge.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=(PERIODS, N))
    with pm.Model() as model:
        omega, slopes = (
            sw.Adjacency("omega", N, p=0.3, symmetric=symmetric),
            pm.Normal("slopes", 1, 1, shape=2),
        )
        variance = pm.InverseGamma("sigma2", 4, 3) / (
            pm.Gamma("weight", 2, 2, shape=x.shape) if student else 1
        )
        options = {"lagged_mu": slopes[1] * x, "fixed_effects": "unit", "shape": x.shape}
        likelihood("y", omega, pm.Beta("rho", 4, 2), slopes[0] * x, variance**0.5, **options)
    step, changes = SpatialGibbs(model=model, rng=1), []

    def residuals(point):
        w, (beta, theta) = weights_of(point["omega"]), point["slopes"]
        a, mean = np.eye(N) - w / (1 + np.exp(-point["rho_logodds__"])), beta * x + theta * x @ w.T
        return a, (point["y"] - mean) @ a.T if likelihood.error else point["y"] @ a.T - mean

    def summaries(point):
        (a, e), log_weights = residuals(point), point.get("weight_log__", np.zeros(1))
        values = [point["rho_logodds__"], *point["slopes"], point["sigma2_log__"], log_weights.mean()]
        values += [point["omega"].sum(), (point["omega"] * point["omega"].T).sum(), np.linalg.slogdet(a)[1]]
        values += [np.log((e - e.mean(0)).var()) - point["sigma2_log__"], log_weights.var()]
        return np.array(values, dtype=float)

    for replication in range(REPLICATIONS):
        links, weights = (rng.random((N, N)) < 0.3) & ~np.eye(N, dtype=bool), rng.gamma(2, 1 / 2, x.shape)
        point = {
            "omega": (np.triu(links) | np.triu(links).T if symmetric else links).astype(np.int8),
            "slopes": rng.normal(1, 1, 2),
            "sigma2_log__": -np.log(np.array(rng.gamma(4, 1 / 3))),
            "rho_logodds__": np.log(np.array(rng.gamma(4) / rng.gamma(2))),
            "y": np.zeros(x.shape),
        }
        if student:  # the unit effects are then variables
            effects = "unit_effect_filtered" if likelihood.error else "unit_effect"
            point |= {"weight_log__": np.log(weights), effects: np.zeros(N)}
        a, offset = residuals(point)
        noise = rng.normal(size=x.shape) * np.sqrt(
            np.exp(point["sigma2_log__"]) / (weights if student else 1)
        )
        point["y"] = np.linalg.solve(a, (noise - offset).T).T
        before, step.tune = summaries(point), replication < 50
        for _ in range(2):
            point = step.step(point)[0]
        changes.append([before, summaries(point)])

    before, after = np.transpose(changes[50:], (1, 0, 2))
    centre = (before + after).mean(0) / 2
    for change in (after - before, (after - centre) ** 2 - (before - centre) ** 2):
        assert (np.abs(change.mean(0)) <= 4.5 * change.std(0) / np.sqrt(len(change))).all()
    assert ((after - before).std(0) >= 0.3 * before.std(0)).all()  # the steps did move


@pytest.mark.slow
@pytest.mark.parametrize("family", calibration.FAMILIES)
def test_ranks_are_uniform_and_links_calibrated(family):
    ranks, links = calibration.replicate(family, 500)
    assert (calibration.uniformity(ranks) > 1e-4).all()
    table = calibration.link_calibration(links)
    assert (np.abs(table["q"] - table["present"]) < 5 * table["error"]).all()


@pytest.mark.slow
def test_only_the_relevant_distance_gets_a_decay():
    truth = sw.simulate(n=40, periods=10, rho=0.6, neighbors=3, random_seed=0)
    elsewhere = np.random.default_rng(1).normal(size=(40, 2))
    W = sw.UnknownW(
        distance={"true": cdist(truth.coords, truth.coords), "irrelevant": cdist(elsewhere, elsewhere)}
    )
    model = sw.sar(truth.formula, truth.data, W, unit="unit", time="time")
    idata = sw.sample(model, 400, 400, 1, random_seed=1, **QUIET)
    lower, upper = idata.posterior["distance_slope"].quantile([0.005, 0.995], ("chain", "draw")).to_numpy()
    assert upper[0] < -1 and lower[1] < 0 < upper[1]
    assert link_scores(sw.links(idata), truth)["auc"] > 0.9
