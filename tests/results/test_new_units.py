"""Prediction for new units, against the Gaussian conditional from the covariance of all cells."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from tests.results.made_up import CASES, FITTED, PERIODS, Dense, N, made_up, repeated
from tests.stats import assert_mean, assert_moments

pytestmark = pytest.mark.filterwarnings("ignore:The .* were not estimated", "ignore:The new units have no")

#: They sort on both sides of the fitted ids.
NEW, GROUPS = [-1, 20], [1, 0]
IDS, M = [*range(N), *NEW], len(NEW)


def standardized(w):
    return w / np.maximum(w.sum(1, keepdims=True), 1e-300)


def random_w(seed):
    rng = np.random.default_rng(seed)
    w = rng.uniform(0.5, 2, (N + M,) * 2) * (rng.random((N + M,) * 2) < 0.3) + np.eye(N + M, k=1)
    w[-1, 0] = 1
    return pd.DataFrame(w * (1 - np.eye(N + M)), IDS, IDS)


NEAR, RING = random_w(1), random_w(2)


def given_w(case):
    return {"ring": RING, "near": NEAR[::-1]} if CASES[case][1] == "convex" else NEAR[::-1]


def with_new_units(sim):
    rng, index = np.random.default_rng(3), pd.MultiIndex.from_product([range(PERIODS), NEW])
    new = index.to_frame(index=False, name=["time", "unit"]).assign(group=GROUPS * PERIODS)
    new[["x1", "x2", "weight"]] = rng.uniform(0.3, 3, (len(new), 3))
    return pd.concat([sim.data, new[sim.data.columns.intersection(new.columns)]], ignore_index=True)


def conditioned(mean, covariance, known, values):
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean[known]), covariance - gain @ covariance[known]


def exact(case, d, donors=None):
    """The new units' (time, unit) mean and variance. Each is like its donor, or its group's mean."""
    get, table, n = d.get, with_new_units(d.sim), N + M
    own_groups = GROUPS if "group" in table else [0] * M
    like = [d.groups == g for g in own_groups] if donors is None else np.eye(N)[list(donors)]
    extend = np.vstack([np.eye(N), standardized(np.array(like))])
    w = standardized(NEAR.to_numpy())
    if get("gamma") is not None:
        w = get("gamma")[0] * w + get("gamma")[1] * standardized(RING.to_numpy())
    if get("omega") is not None:
        w = 1.0 * (NEAR.to_numpy() > 0)
        w[:N, :N] = get("omega")
        w = standardized(w)

    def column(name):
        return table.pivot(index="time", columns="unit", values=name)[IDS].to_numpy()[d.first :]

    effects = extend @ get("unit_effect", np.zeros(N))
    effects[N:] *= get("sigma2_unit") is None
    if (slopes := get("initial_slope")) is not None:
        initial = np.column_stack([d.y[0], d.w @ d.y[0]])[:, : len(slopes)]
        effects += extend @ (initial - initial.mean(0)) @ slopes
    loadings = np.vstack([d.loadings, np.zeros((M, d.loadings.shape[1]))])
    lent = loadings if case == "own priors" else extend @ d.shared_loadings()
    later = (PERIODS - FITTED, 1)
    shocks = np.vstack([d.factors[: FITTED - d.first] @ loadings.T, np.tile(lent @ d.factors.mean(0), later)])
    time_effects = np.vstack([d.time_effect[: FITTED - d.first], np.tile(d.time_effect.mean(0), later)])
    x = np.dstack([column("x1"), column("x2")])
    mean = get("beta")[:-2].sum() + x @ get("beta")[-2:] + x @ get("theta", np.zeros(2)) @ w.T
    mean += effects + time_effects @ extend.T
    carried = get("phi", 0) * np.eye(n) + get("eta", 0) * w
    mean[0] += carried @ extend @ d.y[0]

    periods = len(mean)
    a = np.kron(np.eye(periods), np.eye(n) - get("rho", 0) * w)
    lhs = (np.eye(len(a)) if d.error else a) - np.kron(np.eye(periods, k=-1), carried)
    spread = np.linalg.inv(a @ lhs if d.error else lhs)
    variance = np.r_[get("sigma2") + np.zeros(N), [get("sigma2_scale", get("sigma2"))] * M]
    variance = variance / (column("weight") if "weight" in table else np.ones(mean.shape))
    known = np.arange(mean.size).reshape(mean.shape)[: FITTED - d.first, :N].ravel()
    mean, covariance = conditioned(
        np.linalg.solve(lhs, mean.ravel()) + spread @ shocks.ravel(),
        spread * variance.ravel() @ spread.T,
        known,
        d.y[d.first : FITTED].ravel(),
    )
    return mean.reshape(-1, n)[:, N:], covariance.diagonal().reshape(-1, n)[:, N:]


@pytest.mark.parametrize("case", CASES)
def test_the_expected_y_is_the_conditional_mean(case):
    sim, model, idata = made_up(case)
    if student := "nu" in model.named_vars:  # the limit, to within the rough solves of its sweeps
        idata = repeated(idata, 2, nu=1e12)
    table = with_new_units(sim).sample(frac=1, random_state=0)
    found = sw.predict(idata, model, table, given_w(case), noise=False, random_seed=1)
    d = Dense(case, idata, 1)
    assert found["unit"].values.tolist() == NEW and found["time"].values.tolist() == [
        *range(d.first, PERIODS)
    ]
    assert_allclose(found[0, 1], exact(case, d)[0], atol=5e-3 if student else 1e-7)


def test_draws_spread_over_the_conditional_and_over_the_donors():
    sim, model, idata = made_up("integrated")
    table, d = with_new_units(sim).query(f"time < {FITTED}"), Dense("integrated", idata, 0)
    with pytest.warns(UserWarning, match="new units have no fixed effects"):
        found = sw.predict(repeated(idata, 4000), model, table, NEAR, random_seed=1)
    pairs = [exact("integrated", d, donors) for donors in itertools.product(range(N), repeat=M)]
    means, variances = np.moveaxis(pairs, 1, 0)[:, :, : FITTED - 1]
    assert_moments(found, means.mean(0), (means**2 + variances).mean(0))


def test_the_table_may_hold_the_new_units_alone_and_some_periods_of_a_static_model():
    sim, model, idata = made_up("static")
    idata, table = repeated(idata, 1, nu=1e12), with_new_units(sim)
    whole = sw.predict(idata, model, table, given_w("static"), noise=False)
    part = table.query("(unit in @NEW and time in [1, 4]) or time == 7")
    found = sw.predict(idata, model, part, sw.ConvexW(given_w("static")), noise=False)
    assert_allclose(found, whole.sel(time=[1, 4, 7]), atol=5e-3)


def result(count=1, **values):
    variables = {
        name: (("chain", "draw", *[f"{name}_dim"] * np.ndim(value)), np.array([[value] * count]))
        for name, value in values.items()
    }
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(count)})})


def cross_section():
    rng = np.random.default_rng(4)
    return pd.DataFrame(rng.normal(size=(N + M, 2)), IDS, ["x", "y"])


@pytest.mark.parametrize("family", ["sar", "sdm", "sem", "sdem", "slx"])
@pytest.mark.parametrize("standardize", [True, False])
def test_a_cross_section(family, standardize):
    table, values = cross_section(), {"beta": [1.0, 2.0], "theta": [-1.0], "sigma2": 0.7}
    model = getattr(sw, family)("y ~ x", table[:N], sw.KnownW(RING.iloc[:N, :N], standardize))
    rho = 0.0 if family == "slx" else 0.8 if standardize else 0.15
    found = sw.predict(result(4000, rho=rho, **values), model, table[N:], NEAR, random_seed=1)
    assert found.dims == ("chain", "draw", "unit")

    w, x = standardized(NEAR.to_numpy()) if standardize else NEAR.to_numpy(), table["x"].to_numpy()
    spread, mean = np.linalg.inv(np.eye(N + M) - rho * w), 1 + 2 * x - ("theta" in model.named_vars) * w @ x
    mean = mean if "e" in family else spread @ mean
    mean, covariance = conditioned(mean, 0.7 * spread @ spread.T, np.arange(N), table["y"].to_numpy()[:N])
    white = linalg.solve_triangular(linalg.cholesky(covariance[N:, N:]), (found[0] - mean[N:]).T, trans="T").T
    assert_mean(white[None], 0)
    assert_mean(np.einsum("di,dj->dij", white, white)[None], np.eye(M))


def test_a_time_lag():
    sim = made_up("static")[0]
    table, values = with_new_units(sim), {"beta": [1.0, 2.0], "rho": 0.6, "sigma2": 1.0}
    model = sw.sar("y ~ x1", sim.data[: N * FITTED], sim.W, unit="unit", time="time", time_lag=2)
    found = sw.predict(result(**values), model, table, NEAR, noise=False)

    x, y = (table.pivot(index="time", columns="unit", values=name)[IDS].to_numpy() for name in ("x1", "y"))
    w, mean = standardized(NEAR.to_numpy()), 1 + 2 * x[2:]
    mean[:2] += 0.6 * np.where(np.isnan(y[:2]), y[:2, :N].mean(1, keepdims=True), y[:2]) @ w.T
    spread = np.linalg.inv(np.eye(mean.size) - 0.6 * np.kron(np.eye(len(mean), k=-2), w))
    known = np.arange(mean.size).reshape(mean.shape)[: FITTED - 2, :N].ravel()
    mean, _ = conditioned(spread @ mean.ravel(), spread @ spread.T, known, y[2:FITTED, :N].ravel())
    assert_allclose(found[0, 0], mean.reshape(-1, N + M)[:, N:], atol=1e-8)


@pytest.mark.parametrize("outlier", [0, 6, 30])
def test_student_errors_follow_the_exact_density_also_beside_an_outlier(outlier):
    table, w = cross_section()[:-1], NEAR.iloc[:-1, :-1]
    table.loc[N - 1, "y"] += outlier
    model = sw.sar("y ~ x", table[:N], RING.iloc[:N, :N], errors="student")
    idata = result(3000, beta=[0.0, 1.0], rho=0.8, sigma2=1.0, nu=3.0)

    grid = np.linspace(-100, 100, 20001)
    y = np.column_stack([np.tile(table["y"][:N], (len(grid), 1)), grid])
    density = stats.t(3).pdf(y - 0.8 * y @ standardized(w.to_numpy()).T - table["x"].to_numpy()).prod(1)
    found = sw.predict(idata, model, table, w, random_seed=1).to_numpy().ravel()
    assert stats.kstest(np.interp(found, grid, np.cumsum(density) / density.sum()), "uniform").pvalue > 1e-3
    means = sw.predict(idata, model, table, w, noise=False, random_seed=1)
    assert_mean(means, np.average(grid, weights=density))


def test_a_new_unit_draws_its_effect_variance_and_loadings_from_their_populations():
    sim = made_up("static")[0]
    options = {"random_effects": "unit", "variances": "unit", "factors": 1}
    model = sw.linear("y ~ 1", sim.data[: N * FITTED], unit="unit", time="time", **options)
    values = {"beta": [0.0], "sigma2": [9.0] * N, "unit_effect": [5.0] * N, "factor_scale": [1.5]}
    values |= {"sigma2_shape": 6.0, "sigma2_scale": 0.5, "sigma2_unit": 2.0}
    posterior, factors = groups(result(6000, **values))["posterior"], np.linspace(-1, 1, FITTED)
    posterior["factors"] = 0 * posterior["sigma2_unit"] + xr.DataArray(factors[:, None], dims=("t", "k"))
    posterior["loadings"] = 0 * posterior["sigma2_unit"] + xr.DataArray(np.ones((N, 1)), dims=("i", "k"))
    table = with_new_units(sim).query(f"time < {FITTED} and unit == 20")
    y = sw.predict(from_groups({"posterior": posterior}), model, table, random_seed=1).to_numpy()[..., 0]
    errors = stats.invgamma(6, scale=6 * 0.5).mean() * np.eye(FITTED)
    assert_mean(y[..., None] * y[..., None, :], 2 + 1.5**2 * np.outer(factors, factors) + errors)


def test_a_matrix_without_ids_follows_a_table_of_all_units():
    table, idata = cross_section(), result(beta=[1.0, 2.0], rho=0.5, sigma2=1.0)
    model = sw.sar("y ~ x", table[:N], RING.iloc[:N, :N])
    found = sw.predict(idata, model, table[::-1], NEAR.to_numpy()[::-1, ::-1], noise=False)
    assert_allclose(found, sw.predict(idata, model, table[N:], NEAR, noise=False))
    with pytest.raises(ValueError, match="has no ids, so its old and new units"):
        sw.predict(idata, model, table[N:], NEAR.to_numpy())


def test_many_units_need_no_dense_matrix():
    n, rng = 6000, np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["east", "north", "x", "y"])
    w = sw.nearest_neighbors(table[["east", "north"]], 5)
    model = sw.sar("y ~ 0 + x", table[1000:], sw.nearest_neighbors(table[["east", "north"]][1000:], 5))
    tracemalloc.start()
    found = sw.predict(result(beta=[1.0], rho=0.7, sigma2=1.0), model, table[:1000], w, noise=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    y = np.r_[found[0, 0], table["y"][1000:]]
    e = y - 0.7 / 5 * w.matrix @ y - table["x"].to_numpy()
    assert_allclose((e - 0.7 / 5 * w.matrix.T @ e)[:1000], 0, atol=1e-7)  # the density's gradient
    assert peak < 8 * 1000**2


@pytest.mark.parametrize(
    ("change", "W", "message"),
    [
        (lambda t: t, None, "not in the fitted data: -1, 20. To predict new units, pass W="),
        (lambda t: None, NEAR, "needs data="),
        (lambda t: t.query("unit not in @NEW"), NEAR, "every unit of data was fitted"),
        (lambda t: t, NEAR.iloc[:-1, :-1], "In the data but not in W: 20"),
        (lambda t: t, {"near": NEAR, "ring": RING}, "single W"),
        (lambda t: t.query("unit in @NEW"), NEAR, "periods 6, 7, 8 were not fitted"),
        (lambda t: t.query("time > 2"), NEAR, "from 1 on. They lack 1, 2"),
        (lambda t: t.query("time != 7"), NEAR, "without a gap"),
        (lambda t: t.assign(x2=t["x2"] + (t["unit"] == 3)), NEAR, "another 'x2' for unit 3 in period 1"),
        (lambda t: t.assign(x1=t["x1"].where(t["unit"] != 20)), NEAR, "'x1' is missing .* for unit 20"),
        (lambda t: t.assign(group=t["group"].where(t["unit"] != 20, 5)), NEAR, "is 5 for the new unit 20"),
        (lambda t: t.drop(columns="group"), NEAR, "time_groups='group' is not a column"),
        (lambda t: t.drop(columns="weight"), NEAR, "case_weights='weight' is not a column"),
        (lambda t: t, sw.KnownW(9 * NEAR, standardize=False), "may be singular"),
    ],
)
def test_what_cannot_be_predicted_is_named(change, W, message):
    sim, model, idata = made_up("lag")
    with pytest.raises(ValueError, match=message):
        sw.predict(idata, model, change(with_new_units(sim)), W)


def test_a_convex_fit_needs_its_own_matrices_and_an_unrestricted_one_is_refused(fitted):
    sim, model, idata = made_up("static")
    with pytest.raises(ValueError, match=r"combines the matrices 'near', 'ring'.* not 'near', 'far'"):
        sw.predict(idata, model, with_new_units(sim), {"near": NEAR, "far": RING})
    table, model, idata = fitted("unrestricted", "sar", None, 0)
    with pytest.raises(ValueError, match=r"UnrestrictedW .* cannot predict new units"):
        sw.predict(idata, model, table.assign(unit=table["unit"] + 1), NEAR)
