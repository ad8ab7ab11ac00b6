"""The library's models for the four-unit panels, with the priors that the enumeration assumes."""

import pymc as pm

import pymc_sw as sw
from tests import enumeration as en

#: Short runs are quicker interpreted than compiled.
INTERPRETED = {"mode": "FAST_COMPILE"}
QUIET = {"progressbar": False, "cores": 1, "compute_convergence_checks": False}


def build(family, data, fixed_effects=None, time_lag=0, priors=None, **prior):
    declared = {
        "beta": pm.Normal.dist(en.SLOPE_MEAN, en.SLOPE_SD),
        "sigma2": pm.InverseGamma.dist(en.SHAPE, en.RATE),
    }
    if family in ("sdm", "sdem", "slx"):
        declared["theta"] = declared["beta"]
    if family != "slx":
        declared["rho"] = sw.FourParameterBeta.dist(3, 3, 0, 1 if prior.get("standardize", True) else 1 / 3)
    options = {
        "unit": "unit",
        "time": "time",
        "fixed_effects": fixed_effects,
        "priors": declared | (priors or {}),
    }
    return getattr(sw, family)(
        "y ~ x", data, sw.UnknownW(**prior), **options, **({"time_lag": time_lag} if time_lag else {})
    )


def small_model(family="sar", n=8, periods=12, seed=0, W=None, **options):
    data = sw.simulate(family, n=n, periods=periods, neighbors=2, random_seed=seed)
    return getattr(sw, family)(
        data.formula, data.data, W or sw.UnknownW(), unit="unit", time="time", **options
    )
