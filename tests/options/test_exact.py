"""Under every option, the blocks sample the density that the model declares."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.blocks import near_gaps
from pymc_sw.custom_steps.held import replica_at
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.remainder import untempered_term
from pymc_sw.custom_steps.steps import SpatialGibbs
from tests import enumeration as en
from tests.links.models import QUIET
from tests.options.cases import OPTIONS, build
from tests.stats import CRITICAL, assert_mean, monte_carlo_error

pytestmark = pytest.mark.numerical

FAMILIES, KINDS = ("sar", "sdm", "sem", "sdem", "slx"), ("known", "convex", "directed", "symmetric")
QUICK = [
    ("sar", "known", "all, fixed", 1.0),
    ("sdem", "known", "all, random", 1.0),
    ("sdem", "directed", "all, fixed", 0.6),
    ("sdm", "symmetric", "all, random", 0.6),
    ("sdm", "convex", "dynamic", 1.0),
    ("sem", "directed", "variances", 0.6),
    ("sdm", "convex", "gaps, dynamic", 1.0),
    ("sdem", "directed", "gaps, all", 0.6),
    ("sdm", "forests", "gaps, all", 1.0),
]
SLOW = [
    pytest.param(family, kind, options, 1.0 if kind in KINDS[:2] else 0.6, marks=pytest.mark.slow)
    for family, kind, options in itertools.product(FAMILIES, KINDS, OPTIONS)
    if (family, kind, options) not in [case[:3] for case in QUICK]
]


def run(step, inverse_temperature, draws, sweeps=1):
    population, points = Population.at(step.target.start, np.array([inverse_temperature])), []
    for draw in range(-200, draws):
        for block in step.blocks:
            block.tune = draw < 0
        step.sweep(population, sweeps)
        points.append(population.points[0])
    return points[200:]


def log_margin(reading):
    """The log of a smooth function that falls to 0 at the edge of the stable region."""
    if not reading.form.dynamic:
        return pt.constant(0.0)
    rho, phi, eta = reading.form.feedback(reading.inputs.rho, reading.inputs.phi, reading.inputs.eta)
    margins = [1 - rho * end + sign * (phi + eta * end) for end in (1, -1) for sign in (1, -1)]
    return sum(2 * pt.log(pt.tanh(5 * margin)) for margin in margins)


@pytest.mark.parametrize(("family", "kind", "options", "inverse_temperature"), QUICK + SLOW)
def test_draws_satisfy_the_score_identities(family, kind, options, inverse_temperature):
    assert_score_identities(
        build(family, kind, options), inverse_temperature, 2400 if kind == "forests" else 1200
    )


def test_the_turns_near_gaps_keep_the_score_identities(monkeypatch):
    monkeypatch.setattr(near_gaps, "count_turns", lambda n, rows: 3)  # as in a large network
    options = {"errors": "student", "fixed_effects": "both", "time_groups": 2, "missing": "impute"}
    assert_score_identities(build("sdm", "forests", options), 1.0, 2400)


def assert_score_identities(model, inverse_temperature, draws):
    """If x has the log density f, then by parts E[f'(x)] = 0 and E[(x - c) f'(x)] = -1, in each coordinate.

    The first fails if a mean is wrong, and the second if a spread is. f' comes from the model's own logp.
    """
    step = SpatialGibbs(model=model, rng=1)
    reading, points = step.reading, run(step, inverse_temperature, draws)
    assert set(step.vars) == set(reading.values)  # nothing is left to NUTS

    fit = reading.logp([reading.likelihood]) - untempered_term(reading)
    declared = Function([fit], reading.values)
    assert np.ptp([declared(p)[0] - replica_at(step.target, p).fit() for p in points[:10]]) < 1e-8

    values, margin = [value for value in reading.reals if value not in reading.noise], log_margin(reading)
    logp = reading.logp(reading.factors) - (1 - inverse_temperature) * fit + margin
    function = Function([*pytensor.grad(logp, values), pt.exp(margin)], reading.values)
    *scores, weights = (np.reshape(x, (len(points), -1)) for x in zip(*map(function, points), strict=True))
    for value, score in zip(values, scores, strict=True):
        x = np.reshape([point[value.name] for point in points], score.shape)
        spread = (x - x.mean(0)) * score + 1
        terms = weights / weights.mean() * np.column_stack([score, spread, spread.mean(1)])
        error = monte_carlo_error(terms[None])
        assert (np.abs(terms.mean(0)) < CRITICAL * error).all(), value.name
        assert error[-1] < 0.3, f"{value.name} mixed too slowly to tell"


def test_a_hot_rung_keeps_rho_from_1_beside_an_empty_row_with_its_own_variance():
    panel = sw.simulate("sem", n=8, periods=12, rho=0.3, neighbors=2, variances="unit", random_seed=0)
    p = np.full((8, 8), 0.5) * (np.arange(8) > 0)[:, None] * (1 - np.eye(8))
    options = {"unit": "unit", "time": "time", "fixed_effects": "both", "variances": "unit"}
    step = SpatialGibbs(model=sw.sem(panel.formula, panel.data, sw.UnknownW(p=p), **options), rng=1)
    assert max(point["rho_interval__"] for point in run(step, 0.35, 300)) < special.logit(0.999)


@pytest.mark.parametrize("family", ["sdm", "sdem"])
def test_links_have_the_enumerated_conditional_of_the_models_logp(family):
    """Given all else, each draw's graph has the probabilities that the logp gives the 64 symmetric graphs."""
    options = OPTIONS["all, fixed"] | {"time_groups": None}
    step = SpatialGibbs(model=build(family, "symmetric", options, n=4, periods=7), rng=1)
    reading, graphs = step.reading, en.all_graphs(symmetric=True)
    logp = Function([reading.logp([reading.likelihood, reading.rv(reading.graph)])], reading.values)
    surplus = []
    for point in run(step, 1.0, 480, sweeps=4):
        chances = special.softmax([logp(point | {"omega": graph})[0] for graph in graphs])
        surplus.append(point["omega"] - np.einsum("g,gij->ij", chances, graphs))
    assert_mean([surplus], 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(("family", "kind"), [("sar", "known"), ("sdem", "convex")])
def test_means_and_spreads_are_those_of_nuts(family, kind, options):
    model = build(family, kind, options, n=12, periods=25)
    ours = sw.sample(model, 4000, 500, 2, random_seed=1, **QUIET).posterior
    nuts = pm.sample(
        1500, chains=2, step=pm.NUTS(model=model, target_accept=0.9), model=model, random_seed=1, **QUIET
    )
    names = {"rho", "phi", "eta", "beta", "theta", "gamma", "nu", "factor_share", "sigma2", "sigma2_unit"}
    for name in (names | {"unit_effect", "time_effect"}) & set(ours.data_vars):
        draws = [np.asarray(posterior[name]) for posterior in (ours, nuts.posterior)]
        centre = draws[0].mean((0, 1))
        for first, second in (draws, [np.abs(x - centre) for x in draws]):
            error = np.hypot(monte_carlo_error(first), monte_carlo_error(second))
            assert (np.abs(first.mean((0, 1)) - second.mean((0, 1))) < CRITICAL * error).all(), name
