"""GriddyGibbs and TunedMetropolis by hand, against quadrature over rho."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_sw as sw

data = sw.simulate("sar", n=20, periods=1, beta=(1.0,), random_seed=1)
y, x, W = data.data["y"].to_numpy(), data.data["x1"].to_numpy(), data.W.to_numpy()
with pm.Model() as model:
    rho = sw.FourParameterBeta("rho", 2, 2, lower=-1, upper=1)
    sw.SpatialLag("y", W=W, rho=rho, mu=x, sigma=0.7, observed=y)

grid = np.linspace(-0.999, 0.999, 1000)
A = np.eye(20) - grid[:, None, None] * W
logp = (
    stats.beta.logpdf(grid, 2, 2, -1, 2) + np.linalg.slogdet(A)[1] + stats.norm.logpdf(A @ y, x, 0.7).sum(1)
)
exact = special.softmax(logp) @ grid

for step in (sw.GriddyGibbs, sw.TunedMetropolis):
    with model:
        draws = pm.sample(
            2000, tune=300, chains=1, step=step([rho]), random_seed=1, progressbar=False
        ).posterior
    mean, error = float(draws["rho"].mean()), float(az.mcse(draws)["rho"])
    print(f"{step.__name__}: {mean:.4f} +- {error:.4f}; exact: {exact:.4f}")
    assert abs(mean - exact) < 5 * error
