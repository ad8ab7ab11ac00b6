"""With candidates, forests or both, the posterior is the one that enumeration gives."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.blocks import LinkModel
from pymc_sw.custom_steps.steps import SpatialGibbs
from tests import enumeration as en
from tests.links.models import QUIET, build

pytestmark = pytest.mark.numerical

#: Rows of unequal length, with mutual links and a triangle.
NEAR = np.array([[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 0]])


def as_matrices(posterior):
    """With ``omega`` as (unit, neighbor)."""
    omega = np.zeros((*posterior["omega"].shape[:3], en.N), np.int8)
    omega[..., np.arange(en.N)[:, None], sw.CandidateLinks(NEAR).positions] = posterior["omega"]
    return dict(posterior.data_vars) | {"omega": omega}


@pytest.mark.parametrize(
    ("family", "fixed_effects", "symmetric", "logdet", "temperatures"),
    [
        ("sar", "both", False, "forests", 1),
        ("sdem", "time", False, "forests", 3),  # two modes, between which no plain chain moves
        ("sdem", "unit", False, "forests", 1),
        ("sdm", "unit", True, "forests", 1),
        ("sem", None, False, "forests", 2),
        ("slx", "both", False, "auto", 1),
        pytest.param("sdem", "both", True, "forests", 1, marks=pytest.mark.slow),
        pytest.param("sdm", None, False, "inverse", 2, marks=pytest.mark.slow),
    ],
)
def test_candidates(family, fixed_effects, symmetric, logdet, temperatures):
    data = en.panel(family)
    model = build(family, data, fixed_effects, p=0.4, symmetric=symmetric, candidates=NEAR, logdet=logdet)
    options = {"temperatures": temperatures, "sweeps": 2, "log_likelihood": False, **QUIET}
    idata = sw.sample(model, 1500, 100, 1, random_seed=1, **options)
    assert ("random forests" in idata.posterior.attrs["sampler"]) == (logdet == "forests")
    exact = en.exact_posterior(family, data, fixed_effects, p=0.4 * NEAR, symmetric=symmetric)
    exact.check(as_matrices(idata.posterior))


def test_forests_over_all_pairs_with_a_random_walk_for_rho():
    data = en.panel("sar")
    model = build("sar", data, expected_neighbors=1, logdet="forests")
    idata = sw.sample(model, 4000, 300, 1, random_seed=2, step=sw.TunedMetropolis(model=model), **QUIET)
    en.exact_posterior("sar", data, expected_neighbors=1).check(idata.posterior)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_learned_link_model(symmetric):
    data, graphs, near = en.panel("sar"), en.all_graphs(symmetric), sw.CandidateLinks(NEAR)
    y, x = (data[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    closeness = 2.5 - np.add.outer(np.arange(4), np.arange(4))
    with pm.Model() as model:
        slope = pm.Normal("slope", 0.5, 1)
        logit_p = slope * near.take(closeness)
        omega = sw.Adjacency("omega", candidates=near, logit_p=logit_p, symmetric=symmetric, logdet="forests")
        beta = pm.Normal("beta", en.SLOPE_MEAN, en.SLOPE_SD, shape=2)
        sigma = pm.InverseGamma("sigma2", en.SHAPE, en.RATE) ** 0.5
        sw.SpatialLag("y", omega, pm.Beta("rho", 3, 3), beta[0] + beta[1] * x, sigma, observed=y)
    assert any(isinstance(block, LinkModel) for block in SpatialGibbs(model=model).blocks)
    idata = sw.sample(model, 1500, 150, 1, random_seed=6, temperatures=1, sweeps=2, **QUIET)

    nodes = np.linspace(-6, 7, 66)
    joint = np.array(
        [
            np.exp(-((node - 0.5) ** 2) / 2)
            * en.link_prior(graphs, special.expit(node * closeness) * NEAR, symmetric=symmetric)
            for node in nodes
        ]
    )
    mass = joint.sum(0)
    exact = en.exact_posterior("sar", data, mass=mass, symmetric=symmetric)
    at_nodes = (joint[:, mass > 0] / mass[mass > 0]) @ exact.probability
    exact.means = {"rho": exact.means["rho"], "slope": nodes @ at_nodes}
    exact.squares["slope"] = nodes**2 @ at_nodes
    exact.check(as_matrices(idata.posterior))


def test_the_sparsity_prior_applies_over_each_rows_candidates():
    graphs = en.all_graphs()
    graphs = graphs[(graphs <= NEAR).all((1, 2))]
    with pm.Model() as model:
        sw.Adjacency("omega", candidates=NEAR, expected_neighbors=0.8, max_neighbors=2)
    logp, positions = Function([model.logp()], model.value_vars), sw.CandidateLinks(NEAR).positions
    found = np.exp([logp({"omega": np.take_along_axis(graph, positions, 1)})[0] for graph in graphs])
    k, sizes = graphs.sum(2), NEAR.sum(1)
    exact = (special.beta(1 + k, sizes / 0.8 - 1 + sizes - k) * (k <= 2)).prod(1)
    np.testing.assert_allclose(found, exact / exact.sum())
