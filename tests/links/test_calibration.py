"""A quick run of the simulation-based calibration, and of a link prior that learns."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import pymc_sw as sw
from benchmarks import links_calibration as calibration
from benchmarks.links_recovery import link_scores
from tests.links.models import QUIET


@pytest.mark.parametrize("family", calibration.FAMILIES)
def test_ranks_are_uniform_and_links_calibrated(family):
    ranks, links = calibration.replicate(family, 50)
    assert (calibration.uniformity(ranks) > 1e-4).all()
    table = calibration.link_calibration(links)
    assert (np.abs(table["q"] - table["present"]) < 5 * table["error"]).all()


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
