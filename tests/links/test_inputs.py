"""What the builders and the sampler do with the input that users bring."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.reading import read
from pymc_sw.sampling.starts import dispersed_starts
from tests.links.models import INTERPRETED, QUIET, small_model
from tests.stats import monte_carlo_error

DATA = sw.simulate("sdm", n=6, periods=25, neighbors=2, random_seed=0).data
NAMES = ["1", "2", "10", "Île", "$x^2$", "<b>"]
IDS = {"unit": "unit", "time": "time"}


def logp(model, **values):
    others = {
        "omega": np.eye(8, k=1, dtype=np.int8),
        "sigma2_log__": np.ones(()),
        "rho_interval__": np.ones(()),
    }
    return Function([model.logp()], model.value_vars)(others | values)[0]


def test_rows_and_matrices_are_aligned_by_label():
    rng, data = np.random.default_rng(0), DATA.assign(unit=DATA["unit"].map(dict(enumerate(NAMES))))
    p, distance = (pd.DataFrame(rng.uniform(0.1, 0.9, (6, 6)), NAMES, NAMES) for _ in range(2))
    p.loc["10", "Île"], p.loc["Île", "10"], results = 1, 0, []
    for _ in range(2):
        rows, columns = rng.permutation(NAMES), rng.permutation(NAMES)
        W = sw.UnknownW(p=p.loc[rows, columns], distance=distance.loc[columns, rows])
        model = sw.sar("y ~ x1", data.sample(frac=1, random_state=rng), W, **IDS)
        results.append(sw.sample(model, 10, 10, 1, random_seed=1, compile_kwargs=INTERPRETED, **QUIET))
    xr.testing.assert_equal(results[0].posterior, results[1].posterior)
    links = sw.links(results[0])
    assert set(links.index) == set(NAMES) and (links.loc["10", "Île"], links.loc["Île", "10"]) == (1, 0)


@pytest.mark.parametrize("fixed_effects", [None, "both"])
def test_units_and_origins_do_not_change_the_conclusions(fixed_effects):
    """A unit without neighbours is not shift invariant unless unit effects absorb the shift, so none is."""
    changed = DATA.assign(y=1e6 * (DATA["y"] + 10_000), x1=DATA["x1"] + 10_000, x2=1e6 * DATA["x2"])
    means, errors = [], []
    for data, scales in ((DATA, 1), (changed, np.array([1e6, 1]))):
        model = sw.sdm("y ~ x1 + x2", data, sw.UnknownW(min_neighbors=1), **IDS, fixed_effects=fixed_effects)
        draws = sw.sample(model, 800, 200, 1, random_seed=1, sweeps=4, **QUIET).posterior
        summary = np.dstack(
            [
                draws["rho"],
                draws["total"] / scales,
                draws["direct"] / scales,
                draws["omega"].sum(("unit", "neighbor")),
            ]
        )
        means.append(summary.mean((0, 1)))
        errors.append(monte_carlo_error(summary))
    assert (np.abs(means[0] - means[1]) < 5 * np.hypot(*errors)).all()


def test_effects_are_paired_by_name():
    model = sw.sdm("y ~ 0 + x1 + x2", DATA, sw.UnknownW(p=0.15), **IDS, lagged=["x2"])
    draws = sw.sample(model, 5, 5, 1, random_seed=1, compile_kwargs=INTERPRETED, **QUIET).posterior.isel(
        chain=0, draw=4
    )
    w = draws["omega"].to_numpy() / np.maximum(draws["omega"].to_numpy().sum(1, keepdims=True), 1)
    assert draws["lagged"].to_numpy().tolist() == ["x2"]
    for name, theta in (("x1", 0), ("x2", float(draws["theta"][0]))):
        s = np.linalg.solve(
            np.eye(6) - float(draws["rho"]) * w,
            float(draws["beta"].sel(regressor=name)) * np.eye(6) + theta * w,
        )
        np.testing.assert_allclose(
            [draws[kind].sel(effect=name) for kind in ("direct", "total")], [np.trace(s) / 6, s.sum() / 6]
        )


def test_period_dummies_are_not_lagged():
    data = DATA[DATA["time"] < 4]
    assert sw.sdm("y ~ x1 + C(time)", data, sw.UnknownW(), **IDS).coords["lagged"] == ("x1",)
    with pytest.raises(ValueError, match="cannot be identified"):
        sw.sdm("y ~ x1 + C(time)", data, sw.UnknownW(), **IDS, lagged=["C(time)"])


def test_a_formula_sees_the_callers_functions():
    def double(x):
        return 2 * x

    assert sw.linear("y ~ double(x1)", DATA, **IDS).coords["effect"] == ("double(x1)",)


def test_every_form_of_prior_declares_the_same_model():
    class Prior:
        def create_variable(self, name):
            return pm.Normal(name, 1, 2, shape=3)

    shared = pm.Normal.dist(1, 2)
    forms = [shared, shared, pm.Normal.dist([1, 1, 1], 2), pm.MvNormal.dist(np.ones(3), 4 * np.eye(3))]
    forms += [lambda name, dims: pm.Normal(name, 1, 2, dims=dims), Prior()]
    models = [small_model(priors={"beta": prior}) for prior in forms]
    values = [logp(model, beta=np.array([0.3, -1, 2])) for model in models]
    assert np.isfinite(values[0])
    np.testing.assert_allclose(values, values[0])
    assert all(tuple(model.named_vars_to_dims["beta"]) == ("regressor",) for model in models)


def test_effects_with_a_prior_of_their_own_are_ordinary_variables():
    model = small_model(fixed_effects="both", priors={"unit_effect": pm.Normal.dist(3, 1e-4)})
    draws = sw.sample(model, 20, 20, 1, random_seed=1, compile_kwargs=INTERPRETED, **QUIET).posterior
    np.testing.assert_allclose(draws["unit_effect"], 3, atol=1e-3)
    assert draws["time_effect"].dims == ("chain", "draw", "time")


ASYMMETRIC = np.triu(np.full((8, 8), 0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"rh0": pm.Beta.dist(1, 1)}}, "Did you mean 'rho'.*'beta', 'sigma2', 'rho'"),
        ({"priors": {"rho": pm.Normal.dist(0, 1)}}, r"rho is unbounded.*singular.*\(-1, 1\)"),
        ({"priors": {"rho": pm.Uniform.dist(0, 1.2)}}, r"spans \(0, 1.2\)"),
        (
            {"priors": {"rho": pm.Beta.dist(1, 1)}, "W": sw.UnknownW(standardize=False)},
            "0.1429.*max_neighbors",
        ),
        ({"priors": {"beta": pm.Normal.dist(shape=2)}}, r"shape \(2,\).*\(3,\).*Intercept"),
        ({"priors": {"beta": 3.0}}, "Give a distribution"),
        ({"priors": {"beta": {"x1": pm.Normal.dist()}}}, "vector of parameters"),
        ({"priors": {"sigma2": pm.Normal.dist()}}, "prior on the positive numbers"),
        ({"fixed_effects": "units"}, "Did you mean 'unit'"),
        ({"W": sw.UnknownW}, "W must be"),
        ({"W": sw.UnknownW(expected_neighbors=7)}, "below n - 1 = 7"),
        ({"W": sw.UnknownW(p=1.5)}, "between 0 and 1"),
        ({"W": sw.UnknownW(p=0)}, "no link at all"),
        ({"W": sw.UnknownW(p=ASYMMETRIC, symmetric=True)}, "must be symmetric.*row 0, column 1"),
        ({"W": sw.UnknownW(min_neighbors=4, max_neighbors=3)}, "No graph with links satisfies"),
        ({"W": sw.UnknownW(p=ASYMMETRIC, min_neighbors=2)}, "No graph satisfies.*units 6, 7"),
        ({"W": sw.UnknownW(neighbor_weights=[1, 2])}, "must be 8 finite"),
        ({"W": sw.UnknownW(neighbor_weights=[1, 0, 1, 0, 0, 0, 0, 0], symmetric=True)}, "no gaps"),
        ({"W": sw.UnknownW(min_neighbors=3, max_neighbors=3, symmetric=True), "n": 7}, "No symmetric graph"),
        ({"W": sw.UnknownW(p=ASYMMETRIC, identified=True)}, "identified=True"),
        ({"W": sw.UnknownW(distance=ASYMMETRIC)}, "positive and finite.*from 1 to 0"),
        ({"W": sw.UnknownW(distance=np.ones((8, 8)))}, "the same for all pairs"),
        (
            {"W": sw.UnknownW(distance=np.add.outer(*[np.arange(8.0)] * 2), symmetric=True, max_neighbors=3)},
            "normaliser",
        ),
        ({"n": 6000, "periods": 2}, "limited to 5,000 units.*GB.*candidates="),
    ],
)
def test_builders_refuse(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small_model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 3}, "Did you mean 'temperatures'"),
        ({"temperatures": "automatic"}, "not an option.*'auto'"),
        ({"temperatures": [1, 2]}, "fall from 1"),
        ({"draws": 10**10}, "GB of memory.*fewer draws"),
        ({"chains": 0}, "chains must be a whole number"),
        (
            {"initvals": {"omega": np.ones((8, 8))}, "temperatures": 1},
            "starting omega has no prior probability",
        ),
    ],
)
def test_sample_refuses(options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        sw.sample(small_model(), compile_kwargs=INTERPRETED, **QUIET, **options)


def test_one_cross_section_gets_a_warning():
    with pytest.warns(UserWarning, match="cannot be learned from one cross-section"):
        model = sw.sar("y ~ x1", DATA[DATA["time"] == 0], sw.UnknownW(), unit="unit")
    idata = sw.sample(model, 10, 10, 1, compile_kwargs=INTERPRETED, **QUIET)
    assert idata.observed_data["y"].dims == ("unit",)


def test_hand_written_models_are_checked_too():
    y = np.zeros((5, 4))
    with pm.Model():
        omega = sw.Adjacency("omega", 4)
        with pytest.raises(ValueError, match=r"axes must be \(time, unit\)"):
            sw.SpatialLag("y", omega, 0.5, observed=y.T)
        with pytest.raises(ValueError, match=r"infinite at \[1, 2\]"):
            sw.SpatialLag("y", omega, 0.5, observed=np.where(np.arange(20).reshape(5, 4) == 6, np.inf, y))
        sw.SpatialLag("y", omega, pm.Normal("rho"), observed=y)
        with pytest.raises(ValueError, match="rho is unbounded"):
            pm.sample(progressbar=False)


def test_a_narrow_default_for_rho_is_announced():
    with pytest.warns(UserWarning, match="below 1/11.*max_neighbors"):
        small_model(n=12, W=sw.UnknownW(standardize=False))


def test_starts_avoid_what_a_potential_forbids():
    model = small_model()
    with model:
        pm.Potential("cap", pm.math.switch(model["omega"].sum() > 20, -np.inf, 0))
    starts = dispersed_starts(read(model), 4, None, np.random.default_rng(0))
    assert all(start["omega"].sum() <= 20 for start in starts)


def test_data_that_say_nothing_get_a_warning():
    noise = DATA.assign(y=np.random.default_rng(1).normal(size=len(DATA)))
    model = sw.sar("y ~ x1", noise, sw.UnknownW(), **IDS)
    with pytest.warns(UserWarning, match="hardly moved the links"):
        idata = sw.sample(model, 300, 100, 2, cores=1, temperatures=1, random_seed=1, progressbar=False)
    assert sw.diagnose(idata).links_moved == 0
