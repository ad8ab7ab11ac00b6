"""Errors, Moran's I and each cell's density given the others, under every option, by dense formulas."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, sparse, stats
from scipy.special import logsumexp

import pymc_sw as sw
from pymc_sw._axes import shape_of
from pymc_sw._compat import from_groups
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.pointwise import is_cheap
from pymc_sw.predictive.student import student_conditionals
from pymc_sw.results.description import describe_likelihood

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
    ("sem", "known", {"fixed_effects": "both", "case_weights": "people"}),
    ("sdem", "unknown", {"fixed_effects": "time", "time_groups": "half", "random_effects": "unit"}),
    ("linear", "no", {"dynamic": "own", "fixed_effects": "unit", "errors": "student"}),
    ("sar", "known", {"time_lag": 2, "errors": "student"}),
    ("sar", "unknown", {"dynamic": "both", "fixed_effects": "both", "case_weights": "size", **ROBUST}),
    ("sem", "convex", {"dynamic": "both", "fixed_effects": "both", **ROBUST}),
]


def built(family, kind, options, n=N, periods=PERIODS):
    """A model of data with one gross outlier, its table, and the matrices that it was given."""
    rng, truth = np.random.default_rng(0), sw.simulate(n=n, periods=periods, neighbors=2, random_seed=1)
    table = truth.data.sort_values(["time", "unit"], ignore_index=True)
    table = table.assign(
        half=table["unit"] % 2, size=rng.uniform(0.3, 3, len(table)), people=1 + table["unit"]
    )
    table.loc[3 * n + 2, "y"] += 25
    matrices = [truth.W.to_numpy(), np.roll(np.eye(n), 1, 0)]
    kinds = {
        "no": [],
        "known": matrices[:1],
        "convex": [sw.ConvexW(dict(zip("ab", matrices, strict=True)))],
        "unknown": [sw.UnknownW()],
        "dense": [1 - np.eye(n)],
    }
    model = getattr(sw, family)(truth.formula, table, *kinds[kind], unit="unit", time="time", **options)
    return model, table, matrices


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


class Dense:
    """The last draw's equations, written out from the table and the posterior's names."""

    def __init__(self, family, options, table, matrices, result):
        self.draw = {name: values.to_numpy()[0, -1] for name, values in result.posterior.data_vars.items()}
        self.error, self.options = family in ("sem", "sdem"), options
        self.lag = options.get("time_lag", int("dynamic" in options))
        self.column = {name: table[name].to_numpy(float).reshape(-1, N) for name in table}
        if (omega := self.draw.get("omega")) is None:
            self.w = np.tensordot(self.draw.get("gamma", [1, 0]), matrices, 1)
        else:
            self.w = omega / np.maximum(omega.sum(1, keepdims=True), 1)
        self.a = np.eye(N) - self.draw.get("rho", 0) * self.w
        weights = self.column.get(options.get("case_weights"), np.ones((PERIODS, N)))[self.lag :]
        self.sigma = np.sqrt(self.draw["sigma2"] / weights)

    def errors(self, y):
        """For panels that include the initial periods. Integrated effects stay in."""
        value, w, lag = self.draw.get, self.w, self.lag
        x = np.stack([self.column["x1"], self.column["x2"]], -1)[lag:]
        now, before = y[..., lag:, :], y[..., : PERIODS - lag, :]
        mean = x @ value("beta")[-2:] + value("beta")[:-2].sum() + x @ value("theta", np.zeros(2)) @ w.T
        mean = mean + value("phi", 0) * before + value("eta", 0) * before @ w.T + value("unit_effect", 0)
        if "time_effect" in self.draw:
            by_group = value("time_effect").reshape(len(x), -1)
            mean = mean + by_group[:, np.arange(N) % by_group.shape[1]]
        if "initial_slope" in self.draw:
            first = np.column_stack([self.column["y"][0], w @ self.column["y"][0]])
            mean = mean + (first - first.mean(0)) @ value("initial_slope")
        shocks = value("factors") @ value("loadings").T if "factors" in self.draw else 0
        if self.error:
            return (now - mean) @ self.a.T - shocks - value("unit_effect_filtered", 0)
        return now - value("rho", 0) * (before if "time_lag" in self.options else now) @ w.T - mean - shocks

    def standardized(self, y):
        """(..., cell), less the least-squares fit of the effects that are integrated out."""
        z, periods = self.errors(y) / self.sigma, len(self.sigma)
        z = z.reshape(*z.shape[:-2], -1)
        dummies = {"unit": np.tile(np.eye(N), (periods, 1)), "time": np.repeat(np.eye(periods), N, 0)}
        if not (columns := [part for name, part in dummies.items() if f"{name}_effect_z" in self.draw]):
            return z
        spread = np.kron(np.eye(periods), self.a if self.error else np.eye(N))
        design = spread @ np.hstack(columns) / self.sigma.reshape(-1, 1)
        return z - z @ design @ np.linalg.pinv(design)

    def log_conditional(self, t, i):
        """The joint density, normalised along one cell."""
        u = np.arange(-600, 601) / 100
        panels = np.tile(self.column["y"], (len(u), 1, 1))
        panels[:, self.lag + t, i] += 10 * np.sinh(u)
        law = stats.t(self.draw["nu"]) if "nu" in self.draw else stats.norm()
        heights = law.logpdf(self.standardized(panels)).sum(1)
        return heights[600] - logsumexp(heights, b=0.1 * np.cosh(u))


@pytest.mark.parametrize(("family", "kind", "options"), CASES)
def test_against_dense_formulas(family, kind, options):
    model, table, matrices = built(family, kind, options)
    result = arbitrary_result(model, 2)
    dense = Dense(family, options, table, matrices, result)

    found = sw.log_likelihood(result, model).log_likelihood["y"].to_numpy()[0, -1]
    exact = [dense.log_conditional(t, i) for t, i in np.ndindex(found.shape)]
    np.testing.assert_allclose(found.ravel(), exact, atol=1e-4)

    equations = Equations(result, model, None)
    ((_, given),) = equations
    e, effects = equations.errors(given)[-1], np.broadcast_to(given.absorbed, (2, *found.shape))[-1]
    exact = dense.errors(dense.column["y"]) - (effects @ dense.a.T if dense.error else effects)
    np.testing.assert_allclose(e, exact, atol=1e-9)

    z = exact / dense.sigma - (exact / dense.sigma).mean(1, keepdims=True)
    moran = sw.moran(result, model, matrices[1])["observed"][0, -1]
    assert moran == pytest.approx(np.trace(z @ matrices[1] @ z.T) / (z**2).sum())


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"dynamic": "own"}, "dynamic=own"),
        ({"factors": 1}, "factors=1"),
        ({"variances": "unit"}, "unit variances"),
        ({"errors": "student"}, "student"),
        ({"case_weights": "size"}, "case weights"),
        ({"time_groups": "half"}, "time groups"),
        ({"random_effects": "unit"}, "random effects"),
    ],
)
def test_a_fit_with_an_option_does_not_pass_for_one_without(option, words):
    model, plain = (built("sar", "known", {"fixed_effects": "time"} | extra)[0] for extra in (option, {}))
    result = arbitrary_result(model, 2)
    result.posterior.attrs.update(describe_likelihood(model["y"]).attributes())
    assert sw.moran(result, model)["observed"].notnull().all()
    with pytest.raises(ValueError, match=f"{words}.*Pass the model that was fitted"):
        sw.check(result, plain)


def test_an_earlier_result_did_not_record_the_kind_of_sigma():
    model, *_ = built("sar", "known", {"variances": "unit", "case_weights": "people"})
    result = arbitrary_result(model, 2)
    expected = sw.moran(result, model)["observed"]
    result.posterior.attrs.update(likelihood="SAR, given W", spatial_error=0)
    xr.testing.assert_equal(sw.moran(result, model)["observed"], expected)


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
        model, *_ = built("sar", kind, {"errors": errors}, n=100, periods=5)
        assert is_cheap(arbitrary_result(model, 2000), model) == cheap
