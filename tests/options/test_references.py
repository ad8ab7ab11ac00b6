"""Real panels against other packages' maximum likelihood, with the default priors and chains.

With over a thousand observations the posterior is close to the normal around the maximum. So its means must
lie within a quarter of the reference's standard errors, and its sds within 20% of them.

The bias-corrected estimates are those of another estimator, which the posterior misses by up to 1.1 standard
errors. So the dynamic posterior is held to quadrature, and the tests trace the gap to its cause.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_sw as sw
from tests.stats import assert_moments

#: Estimates and standard errors from the vignette "spatial_model" of SDPDmod 0.0.6, with state effects.
STATIC = {"rho": (0.297576, 0.028444), "logp": (-0.5320053, 0.0254445), "logy": (-0.0007088, 0.0152139)}
UNCORRECTED = {
    "rho": (0.305592, 0.031396),
    "phi": (0.8697327, 0.0130098),
    "eta": (-0.2796636, 0.0336333),
    "logp": (-0.1147081, 0.0138649),
    "logy": (-0.0206479, 0.0079911),
}
CORRECTED = {"rho": (0.310875, 0.031508), "phi": (0.9287971, 0.0132188), "eta": (-0.3030634, 0.0350687)}
#: From the tests of spreg 1.9.0's Panel_RE_Lag and Panel_RE_Error. ``weight`` squared is
#: sigma2 / (T sigma2_unit + sigma2).
COUNTIES = {
    "sar": {
        "rho": (0.25846846, 0.04059565),
        "Intercept": (4.44421994, 0.29553498),
        "RD": (2.52821717, 0.22875438),
        "PS": (2.24768846, 0.24112368),
        "weight": (0.68426639, 0.02948021),
    },
    "sem": {
        "Intercept": (5.87893756, 0.22723545),
        "RD": (3.23269025, 0.23353024),
        "PS": (2.62996804, 0.24768493),
    },
}
#: spreg stops short of the error model's maximum, at 0.3404. This is the maximum, with spreg's error.
COUNTIES_ERROR_RHO = (0.34715, 0.01581518)
STATES = {"unit": "state", "time": "year", "fixed_effects": "unit"}


def weights(links, units):
    table = pd.crosstab(links["from"], links["to"]).reindex(index=units, columns=units, fill_value=0)
    return table.div(table.sum(axis=1), axis=0)


@pytest.fixture(scope="module")
def cigarettes(data_folder):
    data = pd.read_csv(data_folder / "cigar.csv").sort_values(["year", "state"])
    return data, weights(pd.read_csv(data_folder / "cigar_w.csv"), data["state"].unique())


def converged_draws(model):
    """With a variable for each slope."""
    idata = sw.sample(model, cores=1, random_seed=1, progressbar=False, log_likelihood=False)
    report = sw.diagnose(idata)
    assert report.ok and not report.cautions, report
    return dict(idata.posterior.data_vars) | dict(idata.posterior["beta"].to_dataset("regressor"))


def assert_agrees(draws, reference):
    for name, (estimate, error) in reference.items():
        assert float(draws[name].mean()) == pytest.approx(estimate, abs=error / 4), name
        assert float(draws[name].std()) == pytest.approx(error, rel=0.2), name


def test_cigarettes_static(cigarettes):
    assert_agrees(converged_draws(sw.sar("logc ~ logp + logy", *cigarettes, **STATES)), STATIC)


def test_lags_as_regressors_give_the_uncorrected_estimates(cigarettes):
    data, w = cigarettes
    y = data["logc"].to_numpy().reshape(-1, len(w))[:-1]
    later = data.iloc[len(w) :].assign(phi=y.ravel(), eta=(y @ w.to_numpy().T).ravel())
    assert_agrees(converged_draws(sw.sar("logc ~ phi + eta + logp + logy", later, w, **STATES)), UNCORRECTED)


class Dense:
    """The density of (rho, phi, eta), with flat slopes and state effects and 1 / sigma2 integrated out."""

    def __init__(self, data, w):
        y, *x = (data[name].to_numpy().reshape(-1, len(w)) for name in ("logc", "logp", "logy"))
        lag = y @ w.to_numpy().T
        columns = np.stack([y[1:], lag[1:], y[:-1], lag[:-1], x[0][1:], x[1][1:]], -1)
        columns = (columns - columns.mean(0)).reshape(-1, 6)
        self.gram = np.linalg.inv(np.linalg.inv(columns.T @ columns)[:4, :4])
        self.periods, self.eigenvalues = len(y) - 1, np.linalg.eigvals(w).real

    def likelihood(self, points):
        v = np.insert(-points, 0, 1, axis=-1)
        free = len(self.eigenvalues) * (self.periods - 1) - 2
        log_det = np.log(1 - points[..., :1] * self.eigenvalues).sum(-1)
        return (self.periods - 1) * log_det - free / 2 * np.log((v @ self.gram * v).sum(-1))

    def roots(self, points):
        rho, phi, eta = np.moveaxis(points[..., None], -2, 0)
        return (phi + eta * self.eigenvalues) / (1 - rho * self.eigenvalues)

    def short_panel(self, points):
        t = np.arange(self.periods - 1, 0, -1)
        return np.polyval([*((self.periods - t) / (t * self.periods)), 0], self.roots(points)).sum(-1)


@pytest.mark.parametrize("dynamic", ["both", pytest.param("own", marks=pytest.mark.slow)])
def test_cigarettes_dynamic(cigarettes, dynamic):
    """With the own lag alone, SDPDmod's rho + phi is 1.016, and the posterior lies against the limit of 1."""
    draws = converged_draws(sw.sar("logc ~ logp + logy", *cigarettes, **STATES, dynamic=dynamic))
    axes = [
        np.linspace(0.14, 0.44, 37),
        np.linspace(0.86, 1, 41)[:-1] + 0.00175,
        np.linspace(-0.46, -0.1, 43),
    ]
    if dynamic == "own":
        axes = [np.linspace(0, 0.15, 201), np.linspace(0.84, 0.99, 211), [0]]
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    rho, phi, eta = points.T
    points, dense = points[(phi + eta < 1 - rho) & (phi - eta < 1 + rho)], Dense(*cigarettes)
    logp = dense.likelihood(points) + dense.short_panel(points)
    for name, values in zip(CORRECTED, points.T, strict=True):
        if name in draws:
            moments = (np.average(values**k, weights=np.exp(logp - logp.max())) for k in (1, 2))
            assert_moments(draws[name], *moments, name)


def test_the_corrected_phi_is_one_step_from_the_uncorrected_one(cigarettes):
    """That step takes the bias of a long panel at the biased estimate, where it is too small."""
    dense, steps = Dense(*cigarettes), 1e-4 * np.eye(3)

    def slope(function, point):
        return (function(point + steps) - function(point - steps)) / 2e-4

    peak = optimize.fmin(lambda p: -dense.likelihood(p), [0.3, 0.8, -0.3], xtol=1e-7, disp=False)
    curvature = [slope(dense.likelihood, peak - h) - slope(dense.likelihood, peak + h) for h in steps]
    information = np.array(curvature) / 2e-4 * dense.periods / (dense.periods - 1)
    step = np.linalg.solve(information, slope(lambda p: -np.log(1 - dense.roots(p)).sum(-1), peak))
    assert peak[1] + step[1] == pytest.approx(CORRECTED["phi"][0], abs=CORRECTED["phi"][1] / 4)


@pytest.mark.slow
@pytest.mark.parametrize("family", COUNTIES)
def test_counties_with_random_effects(family, data_folder):
    data = pd.read_csv(data_folder / "ncovr.csv.gz", dtype={"fips": str})
    data = data.query("year >= 1970 and state in ['Arkansas', 'Kansas', 'Missouri', 'Oklahoma']")
    w = weights(pd.read_csv(data_folder / "ncovr_w.csv", dtype=str), data["fips"].unique())
    draws = converged_draws(
        getattr(sw, family)("HR ~ RD + PS", data, w, unit="fips", time="year", random_effects="unit")
    )
    draws["weight"] = np.sqrt(draws["sigma2"] / (3 * draws["sigma2_unit"] + draws["sigma2"]))
    assert_agrees(draws, COUNTIES[family])
    if family == "sem":
        estimate, error = COUNTIES_ERROR_RHO
        assert float(draws["rho"].mean()) == pytest.approx(estimate, abs=error / 4)
