"""What PyMC users do with the public parts gives the density of a fresh model, or a clear refusal."""

import itertools
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import linalg, special, stats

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


@pytest.mark.parametrize(
    ("effects", "sigma"),
    [(None, "time"), (None, "cell"), *itertools.product([None, "unit", "time", "both"], ["one", "unit"])],
)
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


def test_gradient_and_batches_with_a_sigma_for_each_unit():
    rho, power = pt.dscalars("rho", "power")
    dist = sw.SpatialError.dist(W, rho, MU, SIGMA[0] ** power, fixed_effects="both")
    density = pm.logp(dist, Y)
    graphs = [density, pm.logp(dist, np.stack([MU, Y])), *pytensor.grad(density, [rho, power])]
    function = pytensor.function([rho, power], graphs, mode="FAST_COMPILE")
    (value, batch, *gradient), *moved = (function(*at) for at in np.eye(3, 2, -1) * 1e-7 + [RHO, 1])
    np.testing.assert_allclose(batch[1], value)
    np.testing.assert_allclose(gradient, [(other[0] - value) / 1e-7 for other in moved], rtol=1e-4)


def test_draws_with_a_sigma_for_each_cell():
    dist = sw.SpatialLag.dist(W, RHO, MU, SIGMA, shape=(3000, T, N))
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
        (
            {},
            pm.observe,
            {"y": np.where(np.eye(T, N, 1), np.nan, Y)},
            r"gaps are not those .* differ at \[0, 1\]",
        ),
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


def test_new_data_reach_a_tensor_w_and_the_link_probabilities():
    with pm.Model() as model:
        sw.Adjacency("omega", N, p=pm.Data("p", np.full((N, N), 0.5)), max_neighbors=N - 1)
        sw.SpatialLag("y", pm.Data("w", W.T), RHO, observed=Y)
    logp(model)
    fixed = np.eye(N, k=1)
    pm.set_data({"w": W, "p": fixed}, model)
    assert logp(model) == pytest.approx(stats.norm.logpdf(Y @ A.T).sum() + T * np.linalg.slogdet(A)[1])
    assert (model.initial_point()["omega"] == fixed).all()


def test_predictive_draws_can_be_observed_unless_they_leave_something_stale():
    for options in ({}, {"fixed_effects": "both"}, {"time_lag": 1}):
        model = built(**options)
        y = pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")
        check_observed(model)
        if options:
            assert_refused(pm.observe(model, {"y": y}), "uild the model again")
            continue
        point = {"beta": np.zeros(2), "sigma2_log__": np.array(0.0), "rho_interval__": np.array(0.0)}
        assert logp(pm.observe(model, {"y": y}), **point) == pytest.approx(stats.norm.logpdf(y).sum())


UNITS, YEARS, MIXED = list("abcd"), list(range(2001, 2001 + T)), list("cadb")
COORDS = {"time": YEARS, "unit": UNITS, "neighbor": UNITS, "other": MIXED, "year": YEARS[::-1]}
P = pd.DataFrame(W, UNITS, UNITS)


def frame(values):
    return pd.DataFrame(values, pd.Index(YEARS, name="time"), pd.Index(UNITS, name="unit"))


def shuffled(values):
    return frame(values).loc[YEARS[::-1], MIXED]


#: Ways to label a (time, unit) array, none in the order of y.
LABELLED = {
    "frame": lambda name, values: shuffled(values),
    "array": lambda name, values: xr.DataArray(shuffled(values)).T,
    "data": lambda name, values: pm.Data(name, shuffled(values), dims=("year", "other")),
    "dims": lambda name, values: pmd.Data(name, frame(values)[MIXED].to_numpy().T, dims=("other", "time")),
}
#: Ways to say what the axes of y are.
OBSERVED = {
    "frame": lambda: {"observed": frame(Y)},
    "array": lambda: {"observed": xr.DataArray(frame(Y))},
    "transposed": lambda: {"observed": xr.DataArray(frame(Y)).T, "dims": ("time", "unit")},
    "data": lambda: {"observed": pm.Data("given", Y, dims=("time", "unit"))},
    "pymc.dims": lambda: {"observed": pmd.Data("given", Y, dims=("time", "unit"))},
    "dims": lambda: {"observed": Y, "dims": ("time", "unit")},
}


@pytest.mark.parametrize(
    ("label", "observed"), list(zip([*LABELLED] * 2, [*OBSERVED, "dims", "frame"], strict=True))
)
def test_arguments_follow_the_labels_of_y(label, observed):
    parts = {"mu": MU, "lagged_mu": LAGGED, "sigma": SIGMA, "lagged_y": np.roll(Y, 1, 0)}
    with pm.Model(coords=COORDS) as model:
        given = {name: LABELLED[label](name, values) for name, values in parts.items()}
        w = pm.Data("w", P.loc[MIXED], dims=("other", "neighbor")) if label == "data" else P.loc[MIXED, MIXED]
        y = sw.SpatialLag(
            "y", xr.DataArray(w) if label == "array" else w, RHO, **given, **OBSERVED[observed]()
        )
    exact = stats.norm.logpdf(Y - MU - (LAGGED + RHO * parts["lagged_y"]) @ W.T, scale=SIGMA)
    assert logp(model) == pytest.approx(exact.sum())
    assert y.owner.op.form.time_lag == 1


def test_vectors_and_shares_follow_their_labels():
    kind, shares = (
        sw.ConvexW({"near": P, "far": P.T}, standardize=False),
        pd.Series({"far": 0.3, "near": 0.7}),
    )
    with pm.Model(coords=COORDS) as model:
        mu, sigma = frame(MU).iloc[0][MIXED], xr.DataArray(shuffled(SIGMA)["a"])
        earlier = frame(LAGGED)[MIXED].rename(index=lambda year: year - 1)
        sw.SpatialLag("y", kind, RHO, mu, sigma, gamma=shares, lagged_y=earlier, observed=frame(Y))
    exact = stats.norm.logpdf(Y - MU[0] - RHO * LAGGED @ (0.7 * W + 0.3 * W.T).T, scale=SIGMA[:, :1])
    assert logp(model) == pytest.approx(exact.sum())


@pytest.mark.parametrize("options", [{"dims": ("unit", "neighbor")}, {"labels": UNITS}, {}])
@pytest.mark.parametrize(
    "prior",
    [
        lambda: {"p": P.loc[MIXED, MIXED[::-1]]},
        lambda: {"logit_p": xr.DataArray(special.logit(P.loc[MIXED, MIXED]))},
        lambda: {"p": pm.Data("p", P.loc[MIXED], dims=("other", "neighbor"))},
    ],
)
def test_link_probabilities_follow_the_labels(prior, options):
    with pm.Model(coords=COORDS) as model:
        omega = sw.Adjacency("omega", **prior(), **options)
        y = sw.SpatialLag("y", omega, RHO, observed=frame(Y))
    graph = np.tri(N, k=-1, dtype=np.int8)
    (found,) = Function([model.varlogp], model.value_vars)({"omega": graph})
    assert found == pytest.approx(stats.bernoulli.logpmf(graph, W).sum())
    assert y.owner.op.inputs(y.owner.inputs[2:]).w is omega


def used_before_the_likelihood():
    omega = sw.Adjacency("omega", p=P.loc[MIXED, MIXED])
    pm.Potential("first", omega[0].sum())
    sw.SpatialLag("y", omega, observed=frame(Y))


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: sw.SpatialLag("y", P, mu=frame(MU).rename(columns={"a": "z"}), observed=frame(Y)), "in mu"),
        (
            lambda: sw.SpatialLag(
                "y", P, sigma=frame(SIGMA).T.rename_axis(index=None, columns=None), observed=frame(Y)
            ),
            "in sigma",
        ),
        (lambda: sw.SpatialLag("y", P, mu=shuffled(MU), observed=Y), "y has none to follow"),
        (lambda: sw.SpatialLag("y", P, observed=shuffled(Y), dims=("time", "unit")), "Reorder the data"),
        (lambda: sw.SpatialLag("y", P, observed=frame(Y), labels=MIXED), "Reorder the data"),
        (lambda: sw.SpatialLag("y", sw.Adjacency("o", labels=MIXED), observed=frame(Y)), "same dims="),
        (used_before_the_likelihood, "same dims="),
        (lambda: sw.Adjacency("omega", dims=("unit", "other")), "in one order"),
        (lambda: sw.Adjacency("omega", p=P, labels=list("abcz")), "ids in p differ"),
    ],
)
def test_labels_that_cannot_be_followed_are_refused(declare, cause):
    with pm.Model(coords=COORDS), pytest.raises(ValueError, match=cause):
        declare()


def test_labelled_priors():
    def backwards(name, dims):
        pm.modelcontext(None).add_coord("backwards", ["x", "Intercept"])
        return pm.Normal(name, [5, 0], dims="backwards")

    fixed = built(priors={"beta": lambda name, dims: pd.Series({"x": 2.0, "Intercept": 1.0})})
    assert evaluate(fixed["beta"]).tolist() == [1, 2]
    assert built(priors={"beta": lambda name, dims: pmd.Normal(name, dims=dims)})["beta"].dims == (
        "regressor",
    )
    with pytest.raises(ValueError, match="prior for beta are in another order"):
        built(priors={"beta": backwards})


def test_a_builder_inside_a_named_model():
    with pm.Model("outer") as outer:
        built(
            time_lag=1, fixed_effects="unit", priors={"beta": lambda name, dims: pm.Normal(name, dims=dims)}
        )
    point = {"beta": np.ones(1), "sigma2_log__": np.array(0.0), "rho_interval__": np.array(0.3)}
    alone = logp(built(time_lag=1, fixed_effects="unit"), **point)
    nested = {value.name: point.get(value.name.rpartition("::")[2]) for value in outer.value_vars}
    assert logp(outer, **nested) == pytest.approx(alone)


@pytest.mark.parametrize("own_prior", [False, True])
def test_single_precision(own_prior):
    def density_and_gradient(dtype):
        with pytensor.config.change_flags(floatX=dtype):
            priors = {"rho": sw.FourParameterBeta.dist()} if own_prior else None
            model = built(sw.sdm, time_lag=1, fixed_effects="both", priors=priors)
            function = model.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")  # as NUTS does
            function.set_extra_values({})
            return function(np.linspace(0.1, 0.5, 4 + N + T - 1, dtype=dtype))

    for single, double in zip(density_and_gradient("float32"), density_and_gradient("float64"), strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-4)


def test_a_bare_import_loads_only_pymc_and_unpickled_models_find_the_steps():
    script = """
import logging, pickle, sys
import pymc_sw

logging.getLogger("pymc").setLevel(logging.ERROR)
assert not any(name.startswith(("formulaic", "pymc_sw.")) for name in sys.modules)
model = pickle.load(sys.stdin.buffer)
import pymc as pm

assert "ConjugateGibbs" in [step.__name__ for step in pm.step_methods.STEP_METHODS]
assert logging.getLogger("pymc").level == logging.ERROR
"""
    with pm.Model() as model:
        sw.SpatialLag("y", W, pm.Uniform("rho"), observed=Y)
    subprocess.run([sys.executable, "-c", script], input=cloudpickle.dumps(model), check=True)
