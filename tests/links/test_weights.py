"""Unequal error variances, by unit and by cell, against enumeration with quadrature over two precisions."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.reading import read
from tests import enumeration as en

pytestmark = pytest.mark.numerical

GROUPS = {
    "unit": np.array([0, 1, 1, 0]),
    "cell": (np.add.outer(np.arange(en.PERIODS), 2 * np.arange(en.N)) % 3 == 0).astype(int),
}
SHAPE, RATES = 4.0, np.array([2.0, 12.0])
#: Few enough for quadrature in three dimensions. The last unit is often left with an empty row.
P = np.array([[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0.5, 1, 0, 0], [0.3, 0, 0, 0]])


def anchor(y, x):
    """On hot rungs, a prior keeps an error family's time effects near the mean of what the slopes leave."""
    columns = [*np.zeros((en.N, en.PERIODS)), *np.eye(en.PERIODS)[1:], x.mean(1), x.mean(1), y.mean(1)]
    centred = np.array([column - column.mean() for column in columns])
    return en.N / (y - y.mean(0) - y.mean(1, keepdims=True) + y.mean()).var() * centred @ centred.T


def exact_target(y, x, error, groups, b):
    """A tempered SDM or SDEM with flat unit and time effects, as a weighted regression on dummies."""
    graphs = en.all_graphs()
    mass = en.link_prior(graphs, P)
    graphs, mass, w = graphs[mass > 0], mass[mass > 0], en.weights_of(graphs[mass > 0])
    dummies = [unit + 0 * y for unit in np.eye(en.N)] + [t[:, None] + 0 * y for t in np.eye(en.PERIODS)[1:]]
    design = np.stack([np.broadcast_to(c, (len(w), *y.shape)) for c in [*dummies, x, x @ w.mT, y]], 1)
    taus = np.stack(np.meshgrid(*[np.geomspace(0.15, 20, 16) / rate for rate in RATES]), -1).reshape(-1, 2)
    masks = np.array([np.broadcast_to(groups == g, y.shape).ravel() for g in range(2)])
    held = groups.ndim > 1  # weights that change over time make the effects variables of the model
    absorbed = 0 if held else len(dummies) / y.size
    powers = masks.sum(1) * (b * (1 - absorbed) + absorbed) / 2
    log_taus = stats.gamma.logpdf(taus, SHAPE + 1, scale=1 / RATES).sum(1) + np.log(taus) @ powers

    (rhos, rho_weights), logs = en.rho_nodes(1, 10), []
    for rho, rho_weight in zip(rhos, rho_weights, strict=True):
        a = np.eye(en.N) - rho * w
        z = design @ a.mT[:, None] if error else design.copy()
        z[:, -1] = y @ a.mT
        z = z.reshape(len(w), -1, y.size)
        gram = np.einsum("pm,mgab->pgab", b * taus, np.array([(z * mask) @ z.mT for mask in masks]))
        if error and held:
            gram += (1 - b) * anchor(y, x)
        gram[..., [-3, -2], [-3, -2]] += 1  # standard normal slopes
        pivots = np.diagonal(np.linalg.cholesky(gram), axis1=2, axis2=3)
        # The error family's unit dummies pass through A, so their integral takes one |A| away.
        jacobian = (b * (en.PERIODS - 1) + error) * np.linalg.slogdet(a)[1]
        jacobian += (error and not held) * (1 - b) * (en.PERIODS - 1) / 2 * np.log((1 - rho) ** 2)
        log = (
            np.log(mass * rho_weight) + jacobian - np.log(pivots[..., :-1]).sum(2) - pivots[..., -1] ** 2 / 2
        )
        logs.append(log + log_taus[:, None])
    joint = special.softmax(logs)
    at_rho, at_tau = joint.sum((1, 2)), joint.sum((0, 2))
    means, squares = ({"rho": at_rho @ rhos**k, "tau": at_tau @ taus**k} for k in (1, 2))
    return en.Exact(graphs, joint.sum((0, 1)), means, squares)


@pytest.mark.parametrize(
    ("likelihood", "by", "ladder", "conjugate"),
    [
        (sw.SpatialLag, "cell", [0.4], True),
        (sw.SpatialLag, "unit", [1, 0.4], True),
        (sw.SpatialError, "cell", [0.4], True),
        (sw.SpatialError, "cell", [1, 0.4], True),
        (sw.SpatialError, "unit", [0.4], True),
        (sw.SpatialError, "unit", [0.4], False),
    ],
)
def test_precisions_of_groups(likelihood, by, ladder, conjugate):
    """On a hot rung alone, or with exchanges. A potential of 0 leaves the precisions to NUTS."""
    y, x = (en.panel("sdm")[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    with pm.Model() as model:
        omega, tau = sw.Adjacency("omega", p=P), pm.Gamma("tau", SHAPE, RATES)
        beta, theta, sigma = pm.Normal("beta"), pm.Normal("theta"), tau[GROUPS[by]] ** -0.5
        if not conjugate:
            pm.Potential("nothing", 0 * tau)
        options = {"lagged_mu": theta * x, "fixed_effects": "both", "observed": y}
        likelihood("y", omega, pm.Beta("rho", 3, 3), beta * x, sigma, **options)
    assert bool(read(model).variances) == conjugate
    step, points = sw.ReplicaExchange(temperatures=len(ladder), model=model, rng=1), [read(model).start]
    step.ladder = np.array(ladder, dtype=float)
    for draw in range(2700):
        step.tune = draw < 200
        points.append(step.step(points[-1])[0])
    omega, rho, tau = (
        np.array([[p[name] for p in points[201:]]]) for name in ("omega", "rho_logodds__", "tau_log__")
    )
    exact = exact_target(y, x, likelihood.error, GROUPS[by], ladder[0])
    exact.check({"omega": omega, "rho": special.expit(rho), "tau": np.exp(tau)})
