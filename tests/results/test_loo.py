"""Each cell's density given the others, against the model's own logp normalised along that cell."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, sparse, stats
from scipy.special import logsumexp

import pymc_sw as sw
from pymc_sw._axes import shape_of
from pymc_sw._compat import from_groups
from pymc_sw._evaluation import Function
from pymc_sw.predictive.pointwise import is_cheap
from pymc_sw.predictive.student import student_conditionals

N, PERIODS = 6, 5
ROBUST = {"factors": 1, "variances": "unit", "errors": "student"}
CASES = [
    ("sar", "known", {"dynamic": "both", "fixed_effects": "both"}),
    ("sdem", "convex", {"dynamic": "both", "fixed_effects": "both", "variances": "unit"}),
    ("sem", "unknown", {"dynamic": "neighbors", "fixed_effects": "unit"}),
    ("slx", "known", {"dynamic": "own", "random_effects": "unit", "fixed_effects": "time"}),
    (
        "sdm",
        "unknown",
        {"fixed_effects": "both", "time_groups": "half", "case_weights": "size", "factors": 1},
    ),
    ("sar", "known", {"time_lag": 2, "errors": "student"}),
    ("sar", "unknown", {"dynamic": "both", "fixed_effects": "both", "case_weights": "size", **ROBUST}),
    ("sem", "convex", {"dynamic": "both", "fixed_effects": "both", **ROBUST}),
]


def built(family, kind, options, n=N, periods=PERIODS):
    """A model of data with one gross outlier."""
    rng, truth = np.random.default_rng(0), sw.simulate(n=n, periods=periods, neighbors=2, random_seed=1)
    table = truth.data.assign(half=truth.data["unit"] % 2, size=rng.uniform(0.3, 3, n * periods))
    table.loc[3 * n + 2, "y"] += 25
    other = sw.nearest_neighbors(rng.normal(size=(n, 2)), 3)
    kinds = {"known": truth.W, "convex": sw.ConvexW({"a": truth.W, "b": other}), "unknown": sw.UnknownW()}
    W = kinds.get(kind, 1 - np.eye(n))
    return getattr(sw, family)(truth.formula, table, W, unit="unit", time="time", **options)


def arbitrary_result(model, draws):
    """The conditionals hold at any values of the parameters."""
    rng, posterior = np.random.default_rng(1), xr.Dataset()
    for rv in model.free_RVs:
        values = rng.uniform(0.1, 0.3, (1, draws, *shape_of(rv, model)))
        values = {
            "omega": lambda v: (v < 0.18).astype(int) * (1 - np.eye(v.shape[-1], dtype=int)),
            "gamma": lambda v: v / v.sum(-1, keepdims=True),
            "nu": lambda v: 15 * v,
            "sigma2": lambda v: 5 * v,
        }.get(rv.name, lambda v: v)(values)
        posterior[rv.name] = ("chain", "draw", *model.named_vars_to_dims.get(rv.name, ())), values
    return from_groups({"posterior": posterior})


@pytest.mark.parametrize(("family", "kind", "options"), CASES)
def test_against_the_logp_along_a_cell(family, kind, options):
    model = built(family, kind, options)
    result, y = arbitrary_result(model, 2), model.rvs_to_values[model["y"]].data
    found = sw.log_likelihood(result, model).log_likelihood["y"].to_numpy()[0, 1]

    moved = pt.tensor("moved", shape=(None, *y.shape))
    logp = pm.logp(model["y"], moved, warn_rvs=False)
    logp = Function([logp.sum(tuple(range(1, logp.ndim)))], [moved, *model.free_RVs])
    point = {name: values.to_numpy()[0, 1] for name, values in result.posterior.data_vars.items()}
    u = np.arange(-600, 601) / 100
    for t, i in [(0, 0), (-3, 2), (-2, 2), (-2, 4), (-1, 2)]:
        panels = np.tile(y, (len(u), 1, 1))
        panels[:, t, i] += 10 * np.sinh(u)
        (heights,) = logp(point | {"moved": panels})
        exact = heights[600] - logsumexp(heights, b=0.1 * np.cosh(u))
        assert found[t, i] == pytest.approx(exact, abs=1e-4)


def at_first_cell(z, c, nu):
    """The conditional of a cell that enters the errors ``z`` with the slopes ``c``."""
    columns, e = np.eye(len(z)), np.reshape(z, (1, 1, -1))
    columns[0] = c
    return student_conditionals(e, np.ones(e.shape), [nu], sparse.csr_array(columns), 1)[0, 0, 0]


@pytest.mark.numerical
@pytest.mark.parametrize("nu", [0.5, 2.4, 8, 300])
def test_the_quadrature_beside_outliers(nu):
    for z in (0.0, 3.0, 1e8):
        assert at_first_cell([z], [2.0], nu) == pytest.approx(stats.t.logpdf(z / 2, nu, scale=0.5), abs=1e-4)
    rng = np.random.default_rng(0)
    for count, outlier in [(2, 0), (2, 40), (5, 8), (5, 40), (5, 3000), (40, 15)]:
        z, c = rng.normal(size=count), np.r_[1, -rng.uniform(0.05, 1.5, count - 1) / np.sqrt(count)]
        z[rng.integers(2)] += outlier
        # Geometric grids around every peak, fine enough to resolve them all at once.
        x = np.unique(np.add.outer(-z / c, np.sinh(np.linspace(-16, 16, 40_000 // count))))
        heights = -(nu + 1) / 2 * np.log1p((z + c * np.r_[0, x][:, None]) ** 2 / nu).sum(1)
        exact = (
            heights[0] - heights.max() - np.log(integrate.simpson(np.exp(heights - heights.max())[1:], x=x))
        )
        assert at_first_cell(z, c, nu) == pytest.approx(exact, abs=2e-4)


def test_student_errors_on_a_dense_w_are_not_stored_unasked():
    for kind, errors, cheap in [
        ("known", "student", True),
        ("dense", None, True),
        ("dense", "student", False),
    ]:
        model = built("sar", kind, {"errors": errors}, n=100, periods=5)
        assert is_cheap(arbitrary_result(model, 2000), model) == cheap
