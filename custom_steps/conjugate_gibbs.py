"""ConjugateGibbs by hand, against the closed-form posterior of a regression with flat slopes."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_sw as sw

data = sw.simulate("sem", n=30, periods=1, random_seed=1)
y, X, W = data.data["y"].to_numpy(), data.data[["x1", "x2"]].to_numpy(), data.W.to_numpy()
with pm.Model():
    beta, sigma2 = pm.Flat("beta", shape=2), pm.InverseGamma("sigma2", 2, 1)
    sw.SpatialError("y", W=W, rho=0.5, mu=X @ beta, sigma=sigma2**0.5, observed=y)
    step = sw.ConjugateGibbs([beta, sigma2])
    draws = pm.sample(3000, tune=20, chains=1, step=step, random_seed=1, progressbar=False).posterior

A = np.eye(30) - 0.5 * W
slopes, (error,), _, _ = np.linalg.lstsq(A @ X, A @ y)
for name, exact in (("beta", slopes), ("sigma2", (1 + error / 2) / (2 + (30 - 2) / 2 - 1))):
    mean = draws[name].mean(("chain", "draw")).to_numpy()
    print(f"{name}: sampled {mean.round(3)}, exact {exact.round(3)}")
    assert np.all(np.abs(mean - exact) < 5 * az.mcse(draws)[name].to_numpy())
