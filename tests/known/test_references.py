"""Real data against outside answers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sw as sw
from tests.known.cases import FLAT_VARIANCE, sample
from tests.stats import assert_mean

#: Posterior means and sds by quadrature, under flat slopes, 1 / sigma2 and a uniform rho. The intercept of
#: the error families is left out: under these priors it has no moments.
COLUMBUS = {
    "sar": {
        "rho": ([0.387593], [0.132588]),
        "sigma2": ([112.611], [25.0492]),
        "beta": ([47.7297, -1.09467, -0.270156], [8.38899, 0.354561, 0.0957785]),
        "direct": ([-1.14434, -0.283893], [0.356213, 0.101057]),
        "total": ([-1.81346, -0.463973], [0.560989, 0.202928]),
    },
    "sdm": {
        "rho": ([0.342577], [0.179651]),
        "sigma2": ([113.088], [25.8679]),
        "beta": ([48.5613, -0.956734, -0.299115], [14.8695, 0.373218, 0.098588]),
        "theta": ([-0.69824, 0.262391], [0.651788, 0.197955]),
        "direct": ([-1.04598, -0.28514], [0.36063, 0.101407]),
        "total": ([-2.52412, -0.0524814], [0.831018, 0.345707]),
    },
    "sem": {
        "rho": ([0.527652], [0.16795]),
        "sigma2": ([112.065], [25.2794]),
        "beta": ([-1.00037, -0.306505], [0.397967, 0.0979265]),
        "direct": ([-1.00037, -0.306505], [0.397967, 0.0979265]),
        "total": ([-1.00037, -0.306505], [0.397967, 0.0979265]),
    },
    "sdem": {
        "rho": ([0.440539], [0.185556]),
        "sigma2": ([111.774], [25.3547]),
        "beta": ([-1.04115, -0.283484], [0.364861, 0.102178]),
        "theta": ([-1.11803, 0.128027], [0.68782, 0.23083]),
        "direct": ([-1.04115, -0.283484], [0.364861, 0.102178]),
        "total": ([-2.15918, -0.155457], [0.795577, 0.272085]),
    },
    "slx": {
        "sigma2": ([125.273], [28.012]),
        "beta": ([74.029, -1.10813, -0.29491], [6.87999, 0.38382, 0.103737]),
        "theta": ([-1.38345, 0.226154], [0.572338, 0.207385]),
        "direct": ([-1.10813, -0.29491], [0.38382, 0.103737]),
        "total": ([-2.49157, -0.0687557], [0.504417, 0.209786]),
    },
}
#: spreg 1.9.2 with unit effects: rho, the slopes, their standard errors, and sigma2 times T / (T - 1).
PRODUC = {
    "sar": (
        [0.274689, -0.0465819, 0.187433, 0.62509, -0.00448159],
        [0.0235164, 0.0254425, 0.0230442, 0.0297044, 0.000865304],
        0.00118084,
    ),
    "sem": (
        [0.557401, 0.00514384, 0.205303, 0.782254, -0.00223167],
        [0.0330749, 0.0250109, 0.0231427, 0.0278057, 0.00107091],
        0.00103752,
    ),
}


def flat_priors(family):
    names = ["beta", "theta"] if family in ("sdm", "sdem", "slx") else ["beta"]
    return {"sigma2": FLAT_VARIANCE} | {name: pm.Flat.dist() for name in names}


@pytest.mark.parametrize("family", COLUMBUS)
def test_columbus(family):
    data, w = sw.datasets.columbus(), sw.datasets.columbus_weights()
    model = getattr(sw, family)("CRIME ~ INC + HOVAL", data, w, priors=flat_priors(family))
    posterior = sample(model, 4000).posterior
    for name, (mean, sd) in COLUMBUS[family].items():
        draws = np.atleast_3d(posterior[name])[..., -len(mean) :]
        assert_mean(draws, mean, name)
        assert_mean((draws - mean) ** 2, np.square(sd), f"variance of {name}")


@pytest.mark.parametrize("family", PRODUC)
def test_produc(family, data_folder):
    """With 768 observations, the posterior is close to the normal around the maximum likelihood."""
    data, w = pd.read_csv(data_folder / "produc.csv"), pd.read_csv(data_folder / "usaww.csv", index_col=0)
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    posterior = sample(
        getattr(sw, family)(formula, data, w, unit="state", time="year", fixed_effects="unit")
    ).posterior
    draws = np.dstack([posterior["rho"], posterior["beta"]])
    estimate, error, sigma2 = PRODUC[family]
    assert np.abs((draws.mean((0, 1)) - estimate) / error).max() < 0.25
    # spreg counts T periods where there are T - 1, and uses the expected information.
    assert draws.std((0, 1)) == pytest.approx(np.sqrt(17 / 16) * np.array(error), rel=0.2)
    assert float(posterior["sigma2"].mean()) == pytest.approx(sigma2, rel=0.02)


def test_lucas_county():
    """rho by quadrature on sparse LU, and the direct effects at spatialreg's maximum likelihood."""
    data = sw.datasets.lucas_houses()
    w = sw.nearest_neighbors(data[["x", "y"]], 10)
    idata = sample(sw.sar("np.log(price) ~ np.log(TLA) + np.log(lotsize)", data, w))
    rho = idata.posterior["rho"]
    assert abs(rho.mean() - 0.79093) < 0.0033778 / 4
    assert_mean(rho, 0.79093)
    assert_mean((rho - 0.79093) ** 2, 0.0033778**2)
    direct = sw.effects(idata).xs("direct", level="kind")
    assert (abs(direct["mean"] - [0.489724, 0.062907]) < direct["sd"] / 4).all()
