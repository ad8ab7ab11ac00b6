import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sw.inputs import align_weights, read_panel
from pymc_sw.simulation.families import simulate

FAMILIES = ["sar", "sdm", "sem", "sdem", "slx", "linear"]
IDS = ["d", "c", "b", "a"]
WITH_ISLAND = pd.DataFrame([[0, 1, 2, 0], [0, 0, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]], index=IDS, columns=IDS)


def innovations(sim, time_lag=0):
    """The errors that the family's equation implies for the simulated table."""
    panel = read_panel(sim.formula, sim.data, unit="unit", time="time")
    w, x, y = align_weights(sim.W, panel).toarray(), panel.x[:, :, 1:], panel.y
    residual = (
        y - sim.intercept - x @ sim.beta - x @ sim.theta @ w.T - sim.unit_effect - sim.time_effect[:, None]
    )
    spatial = residual if sim.family in ("sem", "sdem") else y
    return residual[time_lag:] - sim.rho * spatial[: len(y) - time_lag] @ w.T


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
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(random_seed=0, **options)
