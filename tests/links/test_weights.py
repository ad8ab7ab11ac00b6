"""Unequal error variances, by unit and by cell, against enumeration with quadrature over two precisions."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.reading import read
from tests import enumeration as en
from tests.links.models import QUIET

pytestmark = pytest.mark.numerical

GROUPS = {
    "unit": np.array([0, 1, 1, 0]),
    "cell": (np.add.outer(np.arange(en.PERIODS), 2 * np.arange(en.N)) % 3 == 0).astype(int),
}
SHAPE, RATES = 4.0, np.array([2.0, 12.0])
#: Few enough for quadrature in three dimensions. The last unit is often left with an empty row.
P = np.array([[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0.5, 1, 0, 0], [0.3, 0, 0, 0]])


def exact_posterior(y, x, error, groups):
    """An SDM or SDEM with flat unit and time effects, as a weighted regression on dummies."""
    graphs = en.all_graphs()
    mass = en.link_prior(graphs, P)
    graphs, mass, w = graphs[mass > 0], mass[mass > 0], en.weights_of(graphs[mass > 0])
    dummies = [unit + 0 * y for unit in np.eye(en.N)] + [t[:, None] + 0 * y for t in np.eye(en.PERIODS)[1:]]
    design = np.stack([np.broadcast_to(c, (len(w), *y.shape)) for c in [*dummies, x, x @ w.mT, y]], 1)
    taus = np.stack(np.meshgrid(*[np.geomspace(0.3, 16, 14) / rate for rate in RATES]), -1).reshape(-1, 2)
    masks = np.array([np.broadcast_to(groups == g, y.shape).ravel() for g in range(2)])
    log_taus = stats.gamma.logpdf(taus, SHAPE + 1, scale=1 / RATES).sum(1) + np.log(taus) @ masks.sum(1) / 2

    (rhos, rho_weights), logs = en.rho_nodes(1, 10), []
    for rho, rho_weight in zip(rhos, rho_weights, strict=True):
        a = np.eye(en.N) - rho * w
        z = design @ a.mT[:, None] if error else design.copy()
        z[:, -1] = y @ a.mT
        z = z.reshape(len(w), -1, y.size)
        gram = np.einsum("pm,mgab->pgab", taus, np.array([(z * mask) @ z.mT for mask in masks]))
        gram[..., [-3, -2], [-3, -2]] += 1  # standard normal slopes
        pivots = np.diagonal(np.linalg.cholesky(gram), axis1=2, axis2=3)
        jacobian = (en.PERIODS - (not error)) * np.linalg.slogdet(a)[1]
        log = (
            np.log(mass * rho_weight) + jacobian - np.log(pivots[..., :-1]).sum(2) - pivots[..., -1] ** 2 / 2
        )
        logs.append(log + log_taus[:, None])
    joint = special.softmax(logs)
    at_rho, at_tau = joint.sum((1, 2)), joint.sum((0, 2))
    means, squares = ({"rho": at_rho @ rhos**k, "tau": at_tau @ taus**k} for k in (1, 2))
    return en.Exact(graphs, joint.sum((0, 1)), means, squares)


@pytest.mark.parametrize(
    ("likelihood", "by", "temperatures", "conjugate"),
    [
        (sw.SpatialLag, "cell", 1, True),
        (sw.SpatialLag, "cell", [1, 0.2], True),
        (sw.SpatialLag, "unit", [1, 0.2], True),
        (sw.SpatialError, "cell", [1, 0.2], True),
        (sw.SpatialError, "unit", [1, 0.2], True),
        (sw.SpatialError, "unit", [1, 0.2], False),
    ],
)
def test_precisions_of_groups(likelihood, by, temperatures, conjugate):
    """A potential of 0 leaves the precisions to NUTS, which must then see the same tempered target."""
    y, x = (en.panel("sdm")[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    with pm.Model() as model:
        omega, tau = sw.Adjacency("omega", p=P), pm.Gamma("tau", SHAPE, RATES)
        beta, theta, sigma = pm.Normal("beta"), pm.Normal("theta"), tau[GROUPS[by]] ** -0.5
        if not conjugate:
            pm.Potential("nothing", 0 * tau)
        options = {"lagged_mu": theta * x, "fixed_effects": "both", "observed": y}
        likelihood("y", omega, pm.Beta("rho", 3, 3), beta * x, sigma, **options)
    assert bool(read(model).variances) == conjugate
    idata = sw.sample(model, 2500, 200, 1, random_seed=1, temperatures=temperatures, sweeps=1, **QUIET)
    exact_posterior(y, x, likelihood.error, GROUPS[by]).check(idata.posterior)
