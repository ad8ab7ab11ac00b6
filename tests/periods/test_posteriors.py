"""With a W that changes, the density and the posterior are those of one dense system over all cells."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.reading import read
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.dummies import Dummies
from pymc_sw.distributions.incidental import PanelEffects, ShortPanel, ShortSpells
from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs import as_weights
from pymc_sw.logdet import Candidates
from pymc_sw.logdet.stacked import Stacked
from tests.links.models import QUIET
from tests.periods.dense import Case, standardized
from tests.stats import assert_moments

pytestmark = pytest.mark.numerical

EFFECTS, ONE = (None, "unit", "time", "both"), np.ones(1)


def some_points(model, count=3):
    """The likelihood's log density at random points, and the variables there."""
    reading, rng = read(model), np.random.default_rng(0)
    graphs = model.replace_rvs_by_values(model.free_RVs)
    function = Function([reading.logp([reading.likelihood]), *graphs], reading.values)
    for _ in range(count):
        logp, *values = function({k: v + rng.normal(0, 0.3, v.shape) for k, v in reading.start.items()})
        yield logp, {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}


@pytest.mark.parametrize(
    "case",
    [Case(family, effects) for family in ("sdm", "sdem") for effects in EFFECTS]
    + [Case("sar", "both", groups=True), Case("sem", "both", groups=True, changing=False)]
    + [Case("slx", "both"), Case("linear", "unit"), Case("sem", "unit", absent=False)]
    + [Case(family, "time", dynamic=dynamic) for family in ("sdm", "sdem") for dynamic in ("own", "both")],
    ids=str,
)
def test_the_log_density_is_the_dense_one(case):
    for logp, point in some_points(case.model()):
        assert logp == pytest.approx(case.logp(point), abs=1e-6)


def slow_unless(quick, *values):
    return pytest.param(*values, marks=[] if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    "case",
    [
        slow_unless(effects == "both" or (absent and not effects), Case(family, effects, absent))
        for family in ("sdm", "sem")
        for effects in EFFECTS
        for absent in (True, False)
    ]
    + [slow_unless(False, Case(family, "both", groups=True)) for family in ("sar", "sdem")],
    ids=str,
)
def test_the_posterior_is_that_of_quadrature(case):
    priors = {"beta": pm.Flat.dist(), "sigma2": pm.InverseGamma.dist(3, 2)}
    priors |= {"theta": pm.Flat.dist()} if case.family in ("sdm", "sdem") else {}
    draws = sw.sample(case.model(priors=priors), 1200, 100, 1, random_seed=1, log_likelihood=False, **QUIET)
    for name, moments in case.posterior(3, 2).items():
        assert_moments(draws.posterior[name].to_numpy().reshape(1, -1), *moments, name)


@pytest.mark.parametrize(("family", "effects", "absent"), [("sem", None, True), ("sar", "both", False)])
def test_the_marginal_likelihood_is_that_of_quadrature(family, effects, absent):
    """Integrated fixed effects leave the density of orthonormal contrasts."""
    case = Case(family, effects, absent)
    model = case.model(priors={"beta": pm.Normal.dist(0, 2), "sigma2": pm.InverseGamma.dist(3, 2)})
    rhos, weights = np.polynomial.legendre.leggauss(60)
    variances, logs = np.geomspace(0.1, 20, 200), []
    for rho in rhos:
        response, design, dummies = case.regression(rho)
        contrasts = (
            np.linalg.svd(dummies)[0][:, np.linalg.matrix_rank(dummies) :] if effects else np.eye(len(design))
        )
        values, vectors = np.linalg.eigh(4 * contrasts.T @ design @ design.T @ contrasts)
        fits = stats.norm.logpdf(response @ contrasts @ vectors, 0, np.sqrt(values + variances[:, None])).sum(
            1
        )
        fits += stats.invgamma.logpdf(variances, 3, scale=2) + np.log(variances * np.log(200) / 199)
        logs.append(special.logsumexp(fits) + case.log_jacobian(rho))
    found = sw.log_marginal(model)
    assert abs(found - special.logsumexp(logs, b=weights / 2)) < 5 * found.error < 0.05


def balanced(periods, n=9):
    w = as_weights(standardized(Case(n=n).given[0])).matrix
    everyone = np.ones((periods, n), bool)
    return SparseW(Candidates([w])), ChangingW([w] * periods, everyone, everyone)


@pytest.mark.parametrize("periods", [4, 12])
@pytest.mark.parametrize(("unit", "time"), [(1, 0), (0, 1), (1, 1)])
def test_with_one_w_and_no_absences_the_terms_are_the_balanced_ones(unit, time, periods):
    (one, changing), rhos, groups = (
        balanced(periods),
        np.linspace(-0.9, 0.99, 12),
        np.zeros(9, int) if time else None,
    )
    term = PanelEffects(changing, Dummies(changing.counted, bool(unit), groups))
    expected = (periods - unit) * (one.log_det(rhos, ONE) - time * np.log(1 - rhos))
    np.testing.assert_allclose(changing.log_det(rhos, ONE) + term.log_density(rhos, ONE), expected, atol=1e-5)
    short = [
        t.log_density(0.3, 0.4, 0.1, ONE)
        for t in (ShortSpells(changing, groups), ShortPanel(one, 9, periods, time))
    ]
    assert short[0] == pytest.approx(short[1], abs=1e-3)


def test_without_w_the_short_panel_term_cancels_the_mean_of_the_score():
    """For unequal spells, that mean is ``-tr(P L inv(I - phi L))``, with L the lag within a spell."""
    case, phi = Case("linear", "unit", dynamic="own"), 0.6
    rows = case.counted.ravel()
    lag = np.eye(rows.size, k=-case.n) * np.outer(rows, rows)
    bias = np.trace(
        case.dummies @ np.linalg.pinv(case.dummies) @ lag @ np.linalg.inv(np.eye(rows.size) - phi * lag)
    )
    assert read(case.model()).form.short_panel.gradient(0.0, phi, 0.0, ONE)[1] == pytest.approx(bias)


def test_probes_estimate_the_term_of_a_panel_with_more_effects_than_probes():
    rng, (periods, n) = np.random.default_rng(0), (3, 600)
    near = sw.nearest_neighbors(rng.random((n, 2)), 4).matrix.toarray()
    present = rng.random((periods, n)) > 0.2
    blocks = [as_weights(standardized(near * np.outer(here, here))).matrix for here in present]
    operator, (t, i) = ChangingW(blocks, present, present), np.nonzero(present)
    dummies, w = np.hstack([np.eye(n)[i], np.eye(periods)[t]]), operator.candidates.matrices[0].toarray()
    reach = np.linalg.solve(np.eye(len(w)) - 0.7 * w, w @ dummies)
    exact = np.trace(np.linalg.pinv(dummies.T @ dummies, hermitian=True) @ dummies.T @ reach)
    term = PanelEffects(operator, Dummies(present, True, np.zeros(n, int)))
    assert abs(term.gradient(0.7, ONE)[0] - exact) < 0.01 * np.sqrt(
        len(w)
    )  # the score's sd is above sqrt(cells)


@pytest.mark.parametrize("method", ["auto", "lu", "exact"])
def test_repeated_blocks_give_the_determinant_and_multipliers_of_the_whole(method):
    case = Case(absent=False)
    blocks = [
        as_weights(w * scale).matrix for w, scale in zip(case.blocks, [1, 1, 0, 0.5, 1, 1], strict=True)
    ]
    stacked = Stacked(blocks, method)
    w = stacked.matrices[0].toarray()
    for rho in (-1.05, -0.5, 0.9):
        b = np.linalg.inv(np.eye(len(w)) - rho * w)
        assert stacked.log_det_grad(rho, ONE)[:2] == pytest.approx(
            (-np.linalg.slogdet(b)[1], -np.trace(b @ w)), 1e-5
        )
        sums = np.array([np.trace(b), np.trace(b @ w), b.sum(), (b @ w).sum()])
        np.testing.assert_allclose(stacked.multipliers(rho, ONE), sums / len(w), 1e-5)
