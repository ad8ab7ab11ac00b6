"""What PyMC users do with the public parts gives the density of a fresh model, or a clear refusal."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.distributions.likelihood import check_observed
from pymc_sw.models.fixed_effects import declare_fixed_effects

T, N, RHO = 5, 4, 0.4
RNG = np.random.default_rng(0)
Y, MU, LAGGED = RNG.normal(size=(3, T, N))
SIGMA = RNG.uniform(0.3, 2, (T, N))
W = RNG.uniform(size=(N, N)) * (1 - np.eye(N))
W /= W.sum(1, keepdims=True)
A = np.eye(N) - RHO * W
SIGMAS = {"one": 0.7, "unit": SIGMA[0], "time": SIGMA[:, :1], "cell": SIGMA}


def evaluate(graph):
    return Function([graph], [])({})[0]


def logp(model, **point):
    return float(Function([model.observedlogp], model.value_vars)(point)[0])


def regression(family, effects, sigma):
    """The standardised innovations, their dummies, and the map from the dummies' slopes to the effects."""
    error = family is sw.SpatialError
    e = (Y - MU - LAGGED @ W.T) @ A.T if error else Y @ A.T - MU - LAGGED @ W.T
    reach = A if error else np.eye(N)
    periods = linalg.null_space(np.ones((1, T))) if effects == "both" else np.eye(T)
    units = np.eye(N)[:, : N * (effects in ("unit", "both"))]
    periods = periods[:, : T * (effects in ("time", "both"))]
    dummies = np.hstack([np.kron(np.ones((T, 1)), reach @ units), np.kron(periods, reach @ np.ones((N, 1)))])
    scale = np.broadcast_to(sigma, (T, N)).reshape(-1, 1)
    return e.ravel() / scale[:, 0], dummies / scale, linalg.block_diag(units, periods)


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize("effects", [None, "unit", "time", "both"])
@pytest.mark.parametrize("family", [sw.SpatialLag, sw.SpatialError])
def test_flat_effects_against_dummies(family, effects, sigma):
    sigma = SIGMAS[sigma]
    dist = family.dist(W, RHO, MU, sigma, lagged_mu=LAGGED, fixed_effects=effects)
    op = dist.owner.op
    form, given = op.form, op.inputs(op.dist_params(dist.owner))
    assert given.sigma.ndim == max(np.ndim(sigma), 1)

    e, dummies, to_effects = regression(family, effects, sigma)
    covariance = np.linalg.inv(dummies.T @ dummies)
    slopes = covariance @ dummies.T @ e
    exact = -0.5 * ((e - dummies @ slopes) ** 2).sum() - np.log(np.sqrt(2 * np.pi) * sigma + 0 * Y).sum()
    exact += 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    # The flat prior is on dummies of length one. In the lag families it is on the effects in y's own mean.
    periods = T - form.unit_effects
    exact += 0.5 * (form.unit_effects * N * np.log(T) + form.time_effects * periods * np.log(N))
    exact += (T if form.error else periods) * np.linalg.slogdet(A)[1]
    exact -= (form.time_effects and not form.error) * periods * np.log(1 - RHO)
    np.testing.assert_allclose(evaluate(pm.logp(dist, Y)).sum(), exact)
    if effects is None:
        return

    with pm.Model(coords={"time": range(T), "unit": range(N)}) as model:
        declare_fixed_effects(form, given, Y)
    parts = [model.named_vars.get(f"{kind}_effect", pt.zeros(n)) for kind, n in (("unit", N), ("time", T))]
    function = Function([pt.concatenate(parts)], model.free_RVs)
    mean, *shifted = (
        function({"unit_effect_z": z[:N], "time_effect_z": z[N:]})[0] for z in np.eye(N + T + 1, N + T, -1)
    )
    root = np.array(shifted) - mean
    np.testing.assert_allclose(mean, to_effects @ slopes, atol=1e-10)
    np.testing.assert_allclose(root.T @ root, to_effects @ covariance @ to_effects.T, atol=1e-10)


def test_gradient_and_batches_with_a_sigma_for_each_cell():
    rho, power = pt.dscalars("rho", "power")
    dist = sw.SpatialError.dist(W, rho, MU, SIGMA**power, fixed_effects="both")
    density = pm.logp(dist, Y)
    graphs = [density, pm.logp(dist, np.stack([MU, Y])), *pytensor.grad(density, [rho, power])]
    function = pytensor.function([rho, power], graphs, mode="FAST_COMPILE")
    (value, batch, *gradient), *moved = (function(*at) for at in np.eye(3, 2, -1) * 1e-7 + [RHO, 1])
    np.testing.assert_allclose(batch[1], value)
    np.testing.assert_allclose(gradient, [(other[0] - value) / 1e-7 for other in moved], rtol=1e-4)


@pytest.mark.parametrize("effects", [None, "both"])
def test_draws_with_a_sigma_for_each_cell(effects):
    dist = sw.SpatialLag.dist(W, RHO, MU, SIGMA, fixed_effects=effects, shape=(3000, T, N))
    squares = ((pm.draw(dist, random_seed=1, mode="FAST_COMPILE") @ A.T - MU) / SIGMA) ** 2
    np.testing.assert_allclose(squares.mean(0), 1, atol=4 * np.sqrt(2 / 3000))


@pytest.mark.parametrize(("sigma", "y"), [(SIGMA[:, 0], Y), (SIGMA[1:], Y), (SIGMA, Y[0]), (SIGMA[None], Y)])
def test_a_sigma_of_another_shape_is_refused(sigma, y):
    with pm.Model(), pytest.raises(ValueError, match="their shapes are"):
        sw.SpatialLag("y", W, RHO, sigma=sigma, observed=y)


def built(family=sw.sar, **options):
    table = pd.DataFrame({"y": Y.ravel(), "x": MU.ravel()}, pd.MultiIndex.from_product([range(T), range(N)]))
    return family("y ~ x", table.rename_axis(["t", "i"]), W, unit="i", time="t", **options)


def assert_refused(model, cause):
    for check in (check_observed, pm.Model.logp):
        with pytest.raises(ValueError, match=cause):
            check(model)


@pytest.mark.parametrize(
    ("options", "change", "values", "cause"),
    [
        ({"time_lag": 2}, pm.observe, {"y": MU[2:]}, r"no longer y\[t - 2\]"),
        ({"fixed_effects": "time"}, pm.observe, {"y": MU}, "observes another"),
        ({}, pm.observe, {"y": np.where(np.eye(T, N, 1), np.nan, Y)}, r"missing or infinite at \[0, 1\]"),
        ({}, pm.observe, {"y": Y[:1]}, r"y has shape \(1, 4\)"),
        *[
            ({"fixed_effects": effects}, change, {name: np.zeros(n)}, "integrates the fixed effects out")
            for change in (pm.do, pm.observe)
            for effects, name, n in [
                ("unit", "unit_effect", N),
                ("both", "time_effect", T),
                ("both", "unit_effect_z", N),
            ]
        ],
    ],
)
def test_a_change_that_leaves_something_stale_is_refused(options, change, values, cause):
    assert_refused(change(built(**options).copy(), values), cause)


def test_copies_keep_the_density_and_the_time_lag():
    model = built(time_lag=1, fixed_effects="both")
    point = {"beta": np.ones(1), "sigma2_log__": np.array(0.0), "rho_interval__": np.array(0.3)}
    for copy in (model.copy(), pickle.loads(cloudpickle.dumps(model)), pm.observe(model, {"y": Y[1:]})):
        check_observed(copy)
        assert copy["y"].owner.op.form.time_lag == 1
        assert logp(copy, **point) == pytest.approx(logp(model, **point))


def test_effects_with_a_prior_can_be_set():
    model = built(fixed_effects="unit", priors={"unit_effect": pm.Normal.dist(0, 10)})
    values = {"unit_effect": LAGGED[0], "beta": np.ones(1), "sigma2": 1.0, "rho": RHO}
    exact = stats.norm.logpdf(Y @ A.T - MU - LAGGED[0]).sum() + T * np.linalg.slogdet(A)[1]
    assert logp(pm.do(model, values)) == pytest.approx(exact)


def test_new_data_must_keep_y_and_its_lag_together():
    with pm.Model() as model:
        y, earlier, whole = pm.Data("now", Y[2:]), pm.Data("earlier", Y[:-2]), pm.Data("whole", Y)
        apart = sw.SpatialLag("apart", W, RHO, lagged_y=earlier, observed=y)
        sw.SpatialLag("together", W, RHO, lagged_y=whole[:-2], observed=whole[2:])
        unrelated = sw.SpatialLag("unrelated", W, RHO, lagged_y=LAGGED, observed=Y)
    assert (apart.owner.op.form.time_lag, unrelated.owner.op.form.time_lag) == (2, 0)
    pm.set_data({"whole": MU, "now": MU[2:]}, model)
    assert_refused(model, "no longer")
    pm.set_data({"earlier": MU[:-2]}, model)
    exact = stats.norm.logpdf(np.vstack([MU[2:] - RHO * MU[:-2] @ W.T] * 2 + [Y - RHO * LAGGED @ W.T]))
    assert logp(model) == pytest.approx(exact.sum())
