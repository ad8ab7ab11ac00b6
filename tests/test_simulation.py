import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_sw.inputs import align_weights, read_panel
from pymc_sw.simulation.families import simulate

FAMILIES = ["sar", "sdm", "sem", "sdem", "slx", "linear"]
IDS = ["d", "c", "b", "a"]
WITH_ISLAND = pd.DataFrame([[0, 1, 2, 0], [0, 0, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]], index=IDS, columns=IDS)


def innovations(sim, time_lag=0):
    """The errors that the family's equation implies for the simulated table."""
    panel = read_panel(sim.formula, sim.data, unit="unit", time="time")
    w, x, y = align_weights(sim.W, panel).toarray(), panel.x[:, :, 1:], panel.y
    time_effect = sim.time_effect.reshape(len(y), -1)[:, by_unit(sim, "time_groups", 0)]
    residual = y - sim.intercept - x @ sim.beta - x @ sim.theta @ w.T - sim.unit_effect - time_effect
    residual[1:] -= sim.phi * y[:-1] + sim.eta * y[:-1] @ w.T
    spatial = residual if sim.family in ("sem", "sdem") else y
    errors = residual[time_lag:] - sim.rho * spatial[: len(y) - time_lag] @ w.T
    if sim.factors is not None:
        errors -= (sim.factors @ sim.loadings.T)[time_lag:]
    return errors["dynamic" in sim.options :]


def by_unit(sim, option, default):
    first = sim.data[sim.data["time"] == 0]
    return first[sim.options[option]].to_numpy() if option in sim.options else np.full(len(first), default)


@pytest.mark.parametrize(
    ("family", "time_lag"), [*((family, 0) for family in FAMILIES), ("sar", 1), ("sdm", 2)]
)
def test_data_obey_the_equation_of_the_family(family, time_lag):
    options = {"intercept": 3, "rho": 0.8, "fixed_effects": "both", "time_lag": time_lag, "random_seed": 1}
    assert_allclose(innovations(simulate(family, sigma2=0, **options), time_lag), 0, atol=1e-10)
    errors = innovations(simulate(family, W=WITH_ISLAND, periods=3000, **options), time_lag)
    assert_allclose(errors.T @ errors / len(errors), 0.5 * np.eye(4), atol=0.05)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("standardize", "rho"), [(True, 0.7), (True, -0.9), (False, 0.5)])
def test_effects_equal_the_dense_formula(family, standardize, rho):
    sim = simulate(family, W=WITH_ISLAND, rho=rho, standardize=standardize, random_seed=0)
    w = sim.W.to_numpy()
    a = np.eye(4) - (rho if family in ("sar", "sdm") else 0) * w
    assert sim.theta.all() == (family in ("sdm", "sdem", "slx"))
    for name, beta, theta in zip(["x1", "x2"], sim.beta, sim.theta, strict=True):
        s = np.linalg.solve(a, beta * np.eye(4) + theta * w)
        direct, total = np.trace(s) / 4, s.sum() / 4
        assert_allclose(sim.effects.loc[name], [direct, total - direct, total], atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_option_at_once_obeys_its_equation(family):
    dynamic = "own" if family == "linear" else "both"
    options = {"dynamic": dynamic, "factors": 2, "variances": "unit", "errors": "student"}
    options |= {"time_groups": "state", "case_weights": "people", "random_effects": "unit"}
    exact = simulate(family, sigma2=0, intercept=3, random_seed=1, **options)
    assert_allclose(innovations(exact), 0, atol=1e-10)
    assert exact.options == options | {"fixed_effects": "time"}
    assert (exact.phi, exact.eta, exact.nu) == (0.3, 0.1 * (dynamic == "both"), 4)
    assert exact.data.groupby("state")["unit"].nunique().tolist() == [10, 10, 10]

    sim = simulate(family, n=10, periods=1000, random_seed=1, **options)
    standard = innovations(sim) / np.sqrt(sim.unit_variances / by_unit(sim, "case_weights", 1))
    assert stats.kstest(standard.ravel(), stats.t(4).cdf).pvalue > 1e-3


def test_the_spreads_of_what_varies_by_unit():
    options = {"variances": "unit", "sigma2_unit": 4, "factors": 2, "case_weights": True}
    sim = simulate(n=3000, periods=1, sigma2=2, random_seed=1, **options)
    for standard in (np.log(sim.unit_variances / 2), sim.unit_effect / 2, sim.loadings.ravel()):
        assert stats.kstest(standard, "norm").pvalue > 1e-3
    assert sim.data["weight"].mean() == pytest.approx(1)


def test_a_persistent_panel_starts_from_its_stationary_distribution():
    sim = simulate("linear", n=3000, periods=2, beta=(), phi=0.98, intercept=5, sigma2=1, random_seed=1)
    assert stats.kstest(sim.data["y"][:3000], stats.norm(5 / 0.02, (1 - 0.98**2) ** -0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("family", FAMILIES[:-1])
@pytest.mark.parametrize(("standardize", "rho", "eta"), [(True, 0.5, -0.3), (False, 0.3, 0.1)])
def test_long_run_effects_equal_the_dense_formula(family, standardize, rho, eta):
    sim = simulate(family, W=WITH_ISLAND, rho=rho, phi=0.2, eta=eta, standardize=standardize, random_seed=0)
    w = sim.W.to_numpy()
    a = 0.8 * np.eye(4) - (rho * (family in ("sar", "sdm")) + eta) * w
    s = np.linalg.solve(a, sim.beta[0] * np.eye(4) + sim.theta[0] * w)
    assert_allclose(sim.effects.loc["x1", ["direct_long", "total_long"]], [np.trace(s) / 4, s.sum() / 4])
    static = simulate(family, W=WITH_ISLAND, rho=rho, standardize=standardize, random_seed=0)
    assert_allclose(sim.effects[static.effects.columns], static.effects)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ({}, {}),
        ({"phi": 0.0}, {"dynamic": "own"}),
        ({"eta": 0.2}, {"dynamic": "neighbors"}),
        ({"nu": 3, "time_lag": 1}, {"errors": "student", "time_lag": 1}),
        ({"time_groups": 5, "fixed_effects": "unit"}, {"time_groups": "group", "fixed_effects": "both"}),
        ({"sigma2_unit": 2, "case_weights": True}, {"random_effects": "unit", "case_weights": "weight"}),
    ],
)
def test_a_parameter_turns_its_option_on(given, options):
    assert simulate(random_seed=0, **given).options == options


def test_the_drawn_network():
    directed, union = (simulate(neighbors=3, symmetric=flag, random_seed=2) for flag in (False, True))
    assert (directed.omega.sum(axis=1) == 3).all()
    assert_array_equal(union.omega, directed.omega | directed.omega.T.to_numpy())
    assert_allclose(union.W.sum(axis=1), 1)
    assert union.coords.shape == (30, 2)


def test_the_seed_fixes_the_data():
    first, again, other = (simulate(random_seed=seed).data for seed in (1, 1, 2))
    assert list(first) == ["unit", "time", "y", "x1", "x2"]
    assert first.equals(again)
    assert not first.equals(other)


def test_no_regressors():
    sim = simulate(beta=(), random_seed=0)
    assert (sim.formula, list(sim.data), len(sim.effects)) == ("y ~ 1", ["unit", "time", "y"], 0)


def test_many_units_stay_sparse():
    sim = simulate(n=20_000, periods=1, random_seed=0)
    assert_allclose(sim.effects["total"], [2, -2])
    assert sim.weights.matrix.nnz == 80_000
    assert "W" not in vars(sim)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "SAR"}, "Did you mean 'sar'"),
        ({"rho": 1}, "unstable"),
        ({"standardize": False}, r"\|rho\| < 0.25"),
        ({"theta": (1, 1)}, "'sar' lacks"),
        ({"family": "sdm", "theta": (1,)}, "for each regressor"),
        ({"family": "sem", "time_lag": 1}, "'sem' lacks"),
        ({"n": 4}, "at most 3"),
        ({"sigma2": -1}, "sigma2=-1"),
        ({"W": WITH_ISLAND, "symmetric": True}, "not symmetric"),
        ({"phi": 0.5}, "unstable.* multiplied by 1 "),
        ({"phi": 0.6, "n": 600}, "unstable.* multiplied by 1.2 "),
        ({"family": "sem", "phi": 0.6, "eta": 0.5}, "multiplied by 1.1 "),
        ({"dynamic": "own", "eta": 0.1}, "has no eta"),
        ({"dynamic": "own", "time_lag": 1}, "cannot be combined"),
        ({"family": "linear", "dynamic": "both"}, "has no W"),
        ({"errors": "normal", "nu": 3}, "has no nu"),
        ({"factors": "auto"}, "factors must be a whole number"),
        ({"time_groups": 16}, "fewer than two"),
        ({"case_weights": "x1"}, "'x1' already"),
        ({"random_effects": "unit", "fixed_effects": "both"}, "fixed or random"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(random_seed=0, **options)
