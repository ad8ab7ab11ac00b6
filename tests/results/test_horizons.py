"""Effects and shocks over time, against recursions with dense matrices."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from pymc_sw.distributions.operators import SparseW
from pymc_sw.logdet import Candidates
from pymc_sw.results.description import Description
from pymc_sw.results.known import pack_weights

#: Two draws, so that a summary's mean and sd pin both down.
VALUES = {"rho": [0.5, -0.3], "phi": [0.3, 0.6], "eta": [-0.2, 0.1], "beta": [1.5, 2], "theta": [0.7, -1]}


def links(n, seed):
    """Directed, with an island."""
    omega = sw.simulate(n=n, periods=1, neighbors=3, random_seed=seed).omega.to_numpy().copy()
    omega[0] = 0
    return omega


def handmade(kind, n=7, error=False, **changed):
    """A result as ``pm.sample`` leaves it, read by its names; and each draw's W."""
    values = {name: np.array([each], float) for name, each in (VALUES | changed).items()}
    posterior = xr.Dataset({name: (("chain", "draw"), each) for name, each in values.items()})
    omega, found = np.stack([links(n, 1), links(n, 2)]), {}
    if kind == "links":
        w = omega / 3
        posterior["omega"] = ("chain", "draw", "unit", "neighbor"), omega[None]
        found["sample_stats"] = xr.Dataset({"lags_y": (("chain", "draw"), [[not error] * 2])})
    elif kind == "convex":
        posterior["gamma"] = ("chain", "draw", "matrix"), [[[0.2, 0.8], [0.6, 0.4]]]
        w = np.einsum("dl,lij->dij", posterior["gamma"][0], omega / 3)
        found["known_weights"] = pack_weights(
            SparseW(Candidates([csr_array(each / 3) for each in omega])), np.arange(n)
        )
    else:
        w = omega[[0, 0]] / 3 * (np.linspace(0.5, 1.3, n)[:, None] if kind == "unstandardised" else 1)
        found["known_weights"] = pack_weights(SparseW(Candidates([csr_array(w[0])])), np.arange(n))
    posterior = posterior.assign_coords(chain=[0], draw=[0, 1]).assign_attrs(spatial_error=int(error))
    return from_groups({"posterior": posterior, **found}), w


def dense_path(w, horizon, error=False, regressor=True):
    """(draw, period, unit, source): y after a rise that lasts for one period."""
    rho, phi, eta, beta, theta = (np.reshape(values, (2, 1, 1)) for values in VALUES.values())
    one = np.eye(w.shape[-1])
    spatial = np.linalg.inv(one - rho * w)
    on_y = one if error else spatial
    path = [on_y @ (beta * one + theta * w) if regressor else spatial]
    for _ in range(horizon):
        path.append(on_y @ (phi * path[-1] + eta * w @ path[-1]))
    return np.stack(path, 1)


def assert_summarises(table, draws, **tolerance):
    assert_allclose(table["mean"], draws.mean(0).ravel(), **{"atol": 1e-9} | tolerance)
    assert_allclose(table["sd"], draws.std(0).ravel(), **{"atol": 1e-9} | tolerance)


def averages(s):
    direct, total = np.linalg.trace(s) / s.shape[-1], s.sum((1, 2)) / s.shape[-1]
    return np.stack([direct, total - direct, total], 1)


@pytest.mark.parametrize("kind", ["known", "unstandardised", "convex", "links"])
@pytest.mark.parametrize(("n", "error"), [(7, False), (7, True), (110, False)])
def test_effects_cumulate_the_path(kind, n, error):
    idata, w = handmade(kind, n, error)
    cumulated = dense_path(w, 200, error).cumsum(1)
    for horizon, period in [(None, 0), (0, 0), (1, 1), (6, 6), (10_000, -1), ("long", -1)]:
        tolerance = 1e-9 if n == 7 and not (kind == "convex" and horizon in (None, 0, "long")) else 1e-4
        assert_summarises(sw.effects(idata, horizon=horizon), averages(cumulated[:, period]), atol=tolerance)


@pytest.mark.parametrize("kind", ["known", "links"])
def test_estimated_traces_are_close(kind):
    idata, w = handmade(kind, 600)
    assert_summarises(sw.effects(idata, horizon=4), averages(dense_path(w, 4).sum(1)), atol=2e-3)


@pytest.mark.parametrize("kind", ["known", "convex", "links"])
@pytest.mark.parametrize("error", [False, True])
@pytest.mark.parametrize("regressor", [0, None])
def test_a_shock_follows_the_recursion(kind, error, regressor):
    idata, w = handmade(kind, error=error)
    path = 2 * dense_path(w, 200, error, regressor is not None)[..., 3]
    once = sw.shock(idata, 3, regressor, 2, horizon=4)
    assert once.index.names == ["horizon", "unit"]
    assert_summarises(once, path[:, :5])
    assert_summarises(sw.shock(idata, 3, regressor, 2, horizon=4, lasting=True), path[:, :5].cumsum(1))
    assert_summarises(sw.shock(idata, 3, regressor, 2, horizon="long"), path.sum(1))
    assert_summarises(sw.shock(idata, 3, regressor, 2), path[:, 0])


def test_a_time_lag_spreads_one_step_at_a_time(fitted):
    _, _, idata = fitted("unknown", "sdm", "both", 2)
    draws = groups(idata)["posterior"].stack(sample=["chain", "draw"]).transpose("sample", ...)
    w = draws["omega"].to_numpy() / np.maximum(draws["omega"].to_numpy().sum(2, keepdims=True), 1)
    rho, beta, theta = (
        draws[name].to_numpy().reshape(len(w), -1)[:, -1:, None] for name in ("rho", "beta", "theta")
    )
    first = beta * np.eye(7) + theta * w
    path = np.stack([first, 0 * first, rho * w @ first, 0 * first, rho**2 * w @ w @ first], 1)
    assert_summarises(sw.shock(idata, 3, "x2", horizon=4), path[..., 3])
    for horizon in range(5):
        assert_summarises(sw.effects(idata, horizon=horizon).loc["x2"], averages(path.cumsum(1)[:, horizon]))
    assert sw.effects(idata, horizon="long").equals(sw.effects(idata))
    assert_allclose(sw.shock(idata, 3, horizon="long"), sw.shock(idata, 3))


@pytest.mark.parametrize("case", [("known", "sdm", "both", 0), ("unrestricted", "sar", None, 0)])
@pytest.mark.filterwarnings("ignore:With UnrestrictedW the intervals")
def test_a_static_model_adjusts_at_once(fitted, case):
    _, _, idata = fitted(*case)
    assert all(sw.effects(idata, horizon=horizon).equals(sw.effects(idata)) for horizon in (0, 3, "long"))
    path = sw.shock(idata, 3, "x1", horizon=1)
    assert_allclose(path.loc[0], sw.shock(idata, 3, "x1"), atol=1e-10)
    assert_allclose(path.loc[1], 0)


def test_an_explosive_draw_has_a_path_but_no_long_run():
    idata, _ = handmade("links", phi=[0.3, 1.5])
    for read in (sw.effects, lambda *given, **named: sw.shock(*given, 3, **named)):
        assert (read(idata, horizon=3)["sd"] > 0).any()
        with pytest.warns(UserWarning, match="not stable in 1 of 2 draws"):
            assert (read(idata, horizon="long")["sd"] == 0).all()


def test_mistakes_are_named():
    idata, _ = handmade("known")
    for horizon, message in [("Long", "or 'long'"), (-1, "at least 0"), (1.5, "whole number")]:
        with pytest.raises(ValueError, match=message):
            sw.effects(idata, horizon=horizon)
    with pytest.raises(ValueError, match="needs a horizon"):
        sw.shock(idata, 0, lasting=True)
    for time_lag, message in [(0, "pass it as phi="), (None, "by how many periods")]:
        recorded = Description("given", recorded=True, has_rho=True, time_lag=time_lag).attributes()
        found = groups(idata)
        static = from_groups(found | {"posterior": found["posterior"].assign_attrs(recorded)})
        with pytest.raises(ValueError, match=message):
            sw.effects(static, horizon=2)


def test_the_plot_takes_a_horizon():
    idata, _ = handmade("known")
    ax = sw.plot_effects(idata, horizon="long")
    assert_allclose(ax.lines[2].get_xdata(), sw.effects(idata, horizon="long").loc[(0, "total"), "mean"])
    assert "in the long run" in ax.get_xlabel()
    plt.close(ax.figure)
