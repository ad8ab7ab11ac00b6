"""Every way of sampling gives the posterior that enumerating all graphs on four units gives."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from tests import enumeration as en
from tests.links.models import QUIET, build
from tests.stats import assert_mean

pytestmark = pytest.mark.numerical

P = np.array([[0, 1, 0.3, 0.6], [1, 0, 0, 0.2], [0.3, 0, 0, 0.7], [0.6, 0.2, 0.7, 0]])
#: So few candidates that a row holds only those.
NARROW = np.array([[0, 0.5, 0.6, 0], [0.5, 0, 0, 0], [0.6, 0, 0, 0.3], [0, 0, 0.3, 0]])
EFFECTS = itertools.cycle(["both", "time", "unit", "both", None, "unit"])
FACTORIAL = [
    (
        family,
        {
            "symmetric": symmetric,
            "standardize": standardize,
            "fixed_effects": next(EFFECTS),
            "expected_neighbors": 1,
        },
    )
    for family in en.FAMILIES
    for symmetric in (False, True)
    for standardize in (True, False)
]
PRIORS = [
    ("sar", {"p": P}),
    ("sdem", {"p": NARROW, "fixed_effects": "both"}),
    ("sdm", {"p": NARROW, "symmetric": True}),
    ("sdm", {"p": P, "symmetric": True, "expected_neighbors": 1.5}),
    ("sar", {"neighbor_weights": [0.2, 1, 3, 0.5], "p": 0.3}),
    ("sem", {"neighbor_weights": [1, 0, 0, 2]}),
    ("sar", {"p": 0.5, "min_neighbors": 2, "max_neighbors": 2}),
    ("sdem", {"p": 0.5, "min_neighbors": 1, "max_neighbors": 1, "symmetric": True}),
    ("sar", {"neighbor_weights": [0.2, 1, 3, 0], "symmetric": True}),
    ("sar", {"p": 0.4, "identified": True}),
    ("sdm", {"p": 0.5, "identified": True, "symmetric": True, "standardize": False}),
    ("sdm", {"p": 0.5, "time_lag": 1, "fixed_effects": "unit"}),
    ("sem", {"p": 0.5, "fixed_effects": "both", "standardize": False}),
    ("sdem", {"p": 0.5, "fixed_effects": "time"}),
]


def name(value):
    return (
        "-".join(f"{k}={'matrix' if np.ndim(v) == 2 else v}" for k, v in value.items())
        if isinstance(value, dict)
        else None
    )


#: Every family meets each kind of graph and each kind of weights, and the other half of the product is slow.
HALF = [
    pytest.param(*case, marks=[pytest.mark.slow] * (i.bit_count() % 2)) for i, case in enumerate(FACTORIAL)
]


@pytest.mark.parametrize(("family", "options"), HALF + PRIORS, ids=name)
def test_tempered_replicas(family, options):
    """Tempering runs every block and every move, so it is checked in every combination."""
    data = en.panel(family)
    model = build(family, data, **options)
    sweeps = 6 if "neighbor_weights" in options else 2  # single flips cannot cross the counts ruled out
    # Where one count of links has nearly all the mass, its variance comes from rare visits to the others.
    draws = 9600 if {"p", "symmetric", "expected_neighbors"} <= options.keys() else 1200
    idata = sw.sample(
        model, draws, 100, 1, random_seed=1, temperatures=2, sweeps=sweeps, log_likelihood=False, **QUIET
    )
    en.exact_posterior(family, data, **options).check(idata.posterior)


@pytest.mark.parametrize(("family", "options"), [FACTORIAL[2], FACTORIAL[13]], ids=name)
def test_plain_chains(family, options):
    data = en.panel(family, seed=1)
    idata = sw.sample(build(family, data, **options), 2400, 100, 1, random_seed=2, temperatures=1, **QUIET)
    en.exact_posterior(family, data, **options).check(idata.posterior)


@pytest.mark.parametrize(("family", "options"), [FACTORIAL[1], FACTORIAL[14]], ids=name)
def test_plain_pm_sample(family, options):
    data = en.panel(family, seed=2)
    idata = pm.sample(1200, tune=100, chains=2, model=build(family, data, **options), random_seed=3, **QUIET)
    exact = en.exact_posterior(family, data, **options)
    exact.check(idata.posterior)
    w = en.weights_of(idata.posterior["omega"].to_numpy(), options["standardize"])
    np.testing.assert_allclose(sw.weights(idata), w.mean((0, 1)))


def test_tuned_metropolis():
    data = en.panel("sar")
    model = build("sar", data, p=0.5)
    idata = sw.sample(model, 4000, 300, 1, random_seed=4, step=sw.TunedMetropolis(model=model), **QUIET)
    en.exact_posterior("sar", data, p=0.5).check(idata.posterior)
    assert 0.3 < idata.sample_stats["rho_moved"].mean() < 0.6


def test_a_scale_under_any_prior_moves_on_every_rung():
    """An inverse Gamma that the step cannot recognise gives the posterior of the one that it can."""

    def disguised(name, dims):
        return pm.Deterministic(name, pm.math.maximum(pm.InverseGamma("v", en.SHAPE, en.RATE), 1e-9))

    data = en.panel("sem")
    model = build("sem", data, "both", p=0.5, symmetric=True, priors={"sigma2": disguised})
    step = sw.ReplicaExchange(temperatures=[1, 0.3], model=model)
    assert step.remainder is None and not step.reading.variances
    idata = sw.sample(model, 1500, 100, 1, random_seed=4, step=step, **QUIET)
    en.exact_posterior("sem", data, "both", p=0.5, symmetric=True).check(idata.posterior)


def test_potential_on_the_graph_is_respected():
    data, graphs = en.panel("sar"), en.all_graphs(symmetric=True)
    model = build("sar", data, p=0.5, symmetric=True)
    with model:
        pm.Potential("hub", 1.2 * model["omega"][3].sum())
    idata = sw.sample(model, 1500, 100, 1, random_seed=5, **QUIET)
    mass = np.exp(1.2 * graphs[:, 3].sum(1))
    en.exact_posterior("sar", data, mass=mass, symmetric=True).check(idata.posterior)


@pytest.mark.parametrize("temperatures", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_learned_link_model(temperatures):
    """p is an expression, and the limit makes the prior's normaliser depend on it."""
    data, graphs = en.panel("sar"), en.all_graphs()
    y, x = (data[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    closeness = 2 - np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    with pm.Model() as model:
        slope = pm.Normal("slope", 0.5, 1)
        omega = sw.Adjacency("omega", p=pm.math.sigmoid(slope * closeness), max_neighbors=2)
        beta = pm.Normal("beta", en.SLOPE_MEAN, en.SLOPE_SD, shape=2)
        sigma = pm.InverseGamma("sigma2", en.SHAPE, en.RATE) ** 0.5
        sw.SpatialLag("y", omega, pm.Beta("rho", 3, 3), beta[0] + beta[1] * x, sigma, observed=y)
    idata = sw.sample(model, 1200, 150, 1, random_seed=6, temperatures=temperatures, **QUIET)

    nodes, weights = special.roots_hermitenorm(30)
    joint = np.array(
        [
            w * en.link_prior(graphs, special.expit((0.5 + z) * closeness), max_neighbors=2)
            for z, w in zip(nodes, weights, strict=True)
        ]
    )
    mass = joint.sum(0)
    exact = en.exact_posterior("sar", data, mass=mass)
    at_nodes = (joint[:, mass > 0] / mass[mass > 0]) @ exact.probability
    exact.means = {"rho": exact.means["rho"], "slope": (0.5 + nodes) @ at_nodes}
    exact.squares["slope"] = (0.5 + nodes) ** 2 @ at_nodes
    exact.check(idata.posterior)


def nonconjugate_posterior(y, x):
    """A SAR with a Laplace slope and a half-normal sigma for each unit. Given those, rows factorise."""
    graphs, (rhos, rho_weights) = en.all_graphs(), en.rho_nodes(1)
    betas, sigmas, w = np.linspace(-1, 3, 81), np.geomspace(0.05, 6, 60), en.weights_of(graphs)
    logs, values = [], []
    for rho, rho_weight in zip(rhos, rho_weights, strict=True):
        a = np.eye(en.N) - rho * w
        log = (
            np.log(rho_weight)
            + len(y) * np.linalg.slogdet(a)[1][:, None]
            + stats.laplace.logpdf(betas, 0, 0.5)
        )
        for i in range(en.N):
            rows, which = np.unique(a[:, i], axis=0, return_inverse=True)
            errors = (((y @ rows.T)[..., None] - x[:, i, None, None] * betas) ** 2).sum(0)[..., None]
            terms = (1 - len(y)) * np.log(sigmas) - errors / (2 * sigmas**2) - sigmas**2 / 2
            log += special.logsumexp(terms, axis=2)[which]
        b = np.linalg.inv(a)
        logs.append(log)
        values.append(
            [
                rho + 0 * log,
                np.outer(np.trace(b, axis1=1, axis2=2), betas) / en.N,
                np.outer(b.sum((1, 2)), betas) / en.N,
            ]
        )
    joint = special.softmax(np.array(logs))
    means, squares = (
        dict(zip(("rho", "direct", "total"), np.einsum("rgb,rqgb->q", joint, x), strict=True))
        for x in (np.array(values), np.square(values))
    )
    return en.Exact(graphs, joint.sum((0, 2)), means, squares)


@pytest.mark.parametrize("how", ["pm.sample", pytest.param("tempered", marks=pytest.mark.slow)])
def test_hand_written_with_nonconjugate_priors(how):
    data = en.panel("sar")
    y, x = (data[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    with pm.Model() as model:
        omega = sw.Adjacency("omega", n=4, p=0.5)
        rho, beta = pm.Beta("rho", 3, 3), pm.Laplace("beta", 0, 0.5, shape=1)
        sigma = pm.HalfNormal("sigma", 1, shape=4)
        sw.SpatialLag("y", W=omega, rho=rho, mu=x[..., None] @ beta, sigma=sigma, observed=y)
    exact = nonconjugate_posterior(y, x)
    if how == "pm.sample":
        idata = pm.sample(1000, tune=200, chains=1, model=model, random_seed=7, **QUIET)
        table = sw.effects(idata).loc[0]
        for kind in ("direct", "total"):  # 100 effective draws, which check() demands of the rest
            assert abs(table.loc[kind, "mean"] - exact.means.pop(kind)) < 0.3 * table.loc[kind, "sd"]
    else:
        idata = sw.sample(model, 1000, 200, 1, random_seed=8, temperatures=2, **QUIET)
    exact.check(idata.posterior)


@pytest.mark.parametrize("family", ["sdm", "sdem"])
def test_fixed_effects_are_drawn_from_their_conditional(family):
    """Given a draw of everything else, the effects are those of a regression on dummies."""
    data = en.panel(family)
    model = build(family, data, "both", p=0.5)
    draws = sw.sample(model, 1200, 50, 1, random_seed=9, **QUIET).posterior.isel(chain=0)
    y, x = (data[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))
    contrasts = np.vstack([np.eye(en.PERIODS - 1), -np.ones(en.PERIODS - 1)])
    dummies = np.hstack(
        [np.kron(np.ones((en.PERIODS, 1)), np.eye(en.N)), np.kron(contrasts, np.ones((en.N, 1)))]
    )
    effects = np.hstack([draws["unit_effect"], draws["time_effect"][:, :-1]])
    scores = []
    for effect, *draw in zip(
        effects, *(draws[v].to_numpy() for v in ("omega", "rho", "beta", "theta", "sigma2")), strict=True
    ):
        omega, rho, beta, theta, sigma2 = draw
        w = en.weights_of(omega)
        a, mean = np.kron(np.eye(en.PERIODS), np.eye(en.N) - rho * w), (beta * x + theta * x @ w.T).ravel()
        design, target = (
            (a @ dummies, a @ (y.ravel() - mean)) if family == "sdem" else (dummies, a @ y.ravel() - mean)
        )
        root = np.linalg.cholesky(design.T @ design / sigma2)
        scores.append(root.T @ (effect - np.linalg.lstsq(design, target)[0]))
    np.testing.assert_allclose(draws["time_effect"].sum("time"), 0, atol=1e-9)
    assert_mean([scores], 0)
    assert_mean([np.square(scores)], 1)
